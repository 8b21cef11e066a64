"""Cluster files, and the four batch systems with stand-ins for their commands."""

import os
import shlex
from pathlib import Path

import pytest

from heqcore.sweeps import batch

# For each system: its commands to submit, ask and cancel, its directive, and its word for a job that is over.
SYSTEMS = {
    "slurm": ("sbatch", "squeue", "scancel", "#SBATCH", "FAILED"),
    "pbs": ("qsub", "qstat", "qdel", "#PBS", "qstat: Unknown Job Id 7"),
    "sge": ("qsub", "qstat", "qdel", "#$", "Following jobs do not exist: 7"),
    "lsf": ("bsub", "bjobs", "bkill", "#BSUB", "EXIT"),
}


@pytest.fixture
def command(tmp_path, monkeypatch):
    (tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")

    def make(name, body):
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / "bin" / name).chmod(0o755)

    return make


def cluster(text):
    Path("cluster.yaml").write_text(f"{text}\nscheduler_options: {{host: 127.0.0.1}}\n")
    return "cluster.yaml"


@pytest.mark.parametrize("system", SYSTEMS)
def test_jobs_that_never_connect_are_replaced_and_then_reported(file, heq, command, monkeypatch, system):
    submit, ask, cancel, directive, over = SYSTEMS[system]
    command(submit, 'cat "$@" > script; echo >> submitted; echo 7')
    command(ask, f"echo {over}")
    command(cancel, "true")
    monkeypatch.setattr(batch, "_ASK_QUEUE_SECONDS", 0)
    sweep = file({"initial.phi": ["0.123*sin(x)"]})
    options = f"system: {system}\nmemory: 2GB\nqueue: short\nwalltime: 01:00:00\njobs: 5"
    outcome = heq("sweep", sweep, "--store", "a b;c", "--cluster", cluster(options))
    assert outcome.status == 1 and "ended before they reached the scheduler" in outcome.err
    assert Path("submitted").read_text() == "\n" * 6

    lines = Path("script").read_text().splitlines()
    assert any(line.startswith(directive) and "short" in line for line in lines)
    assert any(line.startswith(directive) and "01:00:00" in line for line in lines)
    assert not any("0.123" in line for line in lines)
    (logging,) = [line for line in lines if "a b;c" in line]
    assert Path(shlex.split(logging)[1].removeprefix(">>")).parent == Path("a b;c/logs").resolve()


def test_a_queue_that_refuses_the_job_is_quoted(file, heq, command):
    command("sbatch", "echo invalid partition >&2; exit 1")
    outcome = heq("sweep", file({"seed": [1]}), "--cluster", cluster("system: slurm\nmemory: 2GB"))
    assert outcome.status == 1 and "invalid partition" in outcome.err


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("memory: 2GB", "one of slurm, pbs, sge, lsf"),
        ("system: slurm", "memory: this key is required"),
        ("system: slurm\nmemory: lots", "line 2: memory: expected an amount"),
        ("system: slurm\nmemory: 2GB\nwaltime: 1:00", "line 3: waltime: unknown key 'waltime'; did you mean"),
        ("system: slurm\nmemory: 2GB\njobs: 0", "jobs: expected a whole number"),
        ("system: slurm\nmemory: 2GB\ncores: 3\nprocesses: 2", "multiple"),
        ('system: slurm\nmemory: 2GB\nqueue: "a\\nb"', "one line"),
        ("system: slurm\nmemory: 2GB\njob_script_prologue: module load python", "a list of lines"),
        ("system: slurm\nmemory: 2MB", "will not fit in memory"),
    ],
)
def test_a_bad_cluster_file_exits_2(file, heq, text, words):
    sweep = file({"grid.shape": [[512, 512]]})
    outcome = heq("sweep", sweep, "--cluster", cluster(text))
    assert outcome.status == 2 and words in outcome.err
