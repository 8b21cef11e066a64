"""The benchmarks' cases are valid run files, and their command works. No time is judged."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from benchmarks import commit, models, timing
from benchmarks.__main__ import STUDIES, app
from benchmarks.cases import CASES, changed, names_for
from benchmarks.rivals.flow import Method, Outcome
from benchmarks.rivals.tuning import Search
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


QUICK_MODELS = ("amplitudes", "perforated")


def test_half_of_the_models_are_only_for_judging_and_each_has_a_larger_size():
    cases = [CASES[name] for name in names_for("models")]
    assert 2 * sum(case.studies["models"]["half"] == "judged" for case in cases) == len(cases) >= 16
    for case in cases:
        small, large = (resolve(read_document(models.sized(case, size))).grid for size in models.Size)
        assert large.size >= 4 * small.size
        assert large.spacing == pytest.approx(small.spacing, rel=0.01)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in QUICK_MODELS else pytest.mark.slow)
        for name in names_for("models")
    ],
)
def test_the_rivals_solve_the_same_discrete_problem_as_heqcore(name):
    run = models.sized(CASES[name], "small")
    run = changed(run, {"time.t_end": run["time"]["t_end"] / 500})
    initial, final = models.states(run, 1e-7)
    assert models.error_of(initial, final) > 1e-3
    rivals = models.rivals_for(run, initial, final)
    fixed = rivals.get("ETDRK4") or rivals["RK4"]
    compiled, plain = fixed.run(100, 0.45).fields, fixed.in_numpy(100, 0.45, np.inf).fields
    assert models.error_of(plain, compiled) < 1e-12
    if "RKC" in rivals:
        assert models.error_of(compiled, final) < 1e-6
        assert models.error_of(rivals["RKC"].run(1000, 0).fields, final) < 1e-6
        assert models.error_of(rivals["Euler"].run(1000, 0).fields, final) < 1e-3
    else:
        assert models.error_of(rivals["adaptive ETDRK4"].run(100, 0.45).fields, final) < 1e-6


def test_the_search_finds_the_best_stabiliser_and_extrapolates_in_the_rival_s_favour():
    def run(effort, stabiliser):
        return Outcome(np.array((1 + abs(stabiliser - 0.15)) * (10 / effort) ** 2), effort, effort / 1000)

    search = Search(Method(run, 4, 4, (0.0, 0.15, 0.3, 0.45, 0.6)), float, patience=1)
    loose, tight = search.least_works([1e-3, 1e-6])
    assert (loose.near.stabiliser, loose.extrapolated, tight.extrapolated) == (0.15, False, True)
    assert loose.work == pytest.approx(10 / 1e-3**0.5)
    assert 1000 < tight.work < 10 / 1e-6**0.5


def test_the_rows_of_the_models_are_kept_for_a_summary(monkeypatch, tmp_path):
    monkeypatch.setattr(models, "use_one_core", lambda pin: None)
    monkeypatch.setattr(models, "ROWS", tmp_path)
    monkeypatch.setattr(models, "REPEATS", 1)
    monkeypatch.setattr(timing, "FOLDER", tmp_path)
    done = benchmarks("models", "vortices", "--patience", "0.02")
    assert done.exit_code == 0, done.stderr
    assert done.stdout.count("| vortices | judged | 64×64 |") == 2
    summary = benchmarks("models", "--summary")
    assert summary.stdout == done.stdout
    assert "vortices_large" in summary.stderr
