"""The benchmarks' cases are valid run files, and their command works. No time is judged."""

import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from benchmarks import commit
from benchmarks.__main__ import STUDIES, app
from benchmarks.cases import CASES
from heqcore.runfiles import read_document, resolve

ROOT = Path(__file__).parents[1]


def benchmarks(*arguments):
    return CliRunner().invoke(app, arguments)


@pytest.mark.parametrize("name", CASES)
def test_a_case_is_a_valid_run_file_of_known_studies(name):
    resolve(read_document(CASES[name].run))
    assert set(CASES[name].studies) <= set(STUDIES)


def test_the_help_names_every_study_and_the_list_every_case():
    command = [sys.executable, "-m", "benchmarks", "--help"]
    help_text, listed = subprocess.check_output(command, cwd=ROOT, text=True), benchmarks("list").stdout
    assert all(f"\n  {study} " in help_text for study in STUDIES)
    assert all(f"\n| {name} |" in listed for name in CASES)


def test_a_case_of_another_study_is_refused_with_the_choices():
    done = benchmarks("scaling", "disk")
    assert done.exit_code == 2
    assert "no case disk; choose from surface_diffusion, deep_quench" in done.stderr


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs a git checkout")
def test_a_commit_is_compared_with_no_tight_run(monkeypatch):
    monkeypatch.setattr(commit, "use_one_core", lambda: None)  # It would start pytest again.
    monkeypatch.setattr(commit, "MOST_TURNS", 2)
    monkeypatch.delattr(commit, "tight_run")
    done = benchmarks("commit", "small_mixture", "--against", "HEAD", "--no-errors")
    assert done.exit_code == 0, done.stderr
    name, *_, errors, steps, _ = (cell.strip() for cell in done.stdout.splitlines()[-1].split("|")[1:-1])
    assert (name, errors) == ("small_mixture", "")
    assert all(int(count) > 0 for count in steps.split(","))
