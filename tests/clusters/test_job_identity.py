"""A job is asked about and cancelled where it was submitted. The queues are stand-ins."""

from pathlib import Path

import pytest


@pytest.fixture
def sweep(file, heq, cluster):
    return lambda system: heq(
        "sweep", file({"seed": [1]}), "--cluster", cluster(f"system: {system}\nmemory: 2GB")
    )


@pytest.mark.parametrize("answer", ["Submitted batch job 101 on cluster other", "101;other"])
def test_a_slurm_job_keeps_its_cluster(sweep, command, answer):
    command("sbatch", f"echo '4 GB a core'; echo '{answer}'")
    there = "printf 'CLUSTER: other\\nNODE_FAIL (None) in short\\n'"
    command("squeue", f'case "$*" in *--clusters=other*101) {there};; *) echo COMPLETED;; esac')
    command("scancel", 'echo "$@" >> cancelled')
    assert "job 101 on cluster other, the queue says: NODE_FAIL" in sweep("slurm").err
    assert Path("cancelled").read_text() == "--clusters=other 101\n" * 3


@pytest.mark.parametrize("name", ["101.other.example", "101[].other", "101.other@gate"])
def test_a_pbs_job_keeps_its_server(sweep, command, name):
    command("qsub", f"echo '4 GB a core'; echo '{name}'")
    command("qstat", f"[ \"$2\" = '{name}' ] && echo '101.oth*  heq  me  0 F batch' || echo Unknown Job Id")
    command("qdel", 'echo "$@" >> cancelled')
    assert "F (finished)" in sweep("pbs").err
    assert Path("cancelled").read_text() == f"{name}\n" * 3


@pytest.mark.parametrize(
    ("system", "submit", "ask", "cancel", "over"),
    [
        ("slurm", "sbatch", "squeue", "scancel", "FAILED"),
        ("sge", "qsub", "qstat", "qdel", "jobs do not exist"),
        ("lsf", "bsub", "bjobs", "bkill", "EXIT"),
    ],
)
def test_a_number_in_a_sites_greeting_is_no_job(sweep, command, system, submit, ask, cancel, over):
    command(submit, "echo '4 GB a core'; echo 101")
    command(ask, f"echo {over}")
    command(cancel, 'echo "$@" >> cancelled')
    sweep(system)
    assert Path("cancelled").read_text() == "101\n" * 3


def test_filters_reach_no_command_and_other_settings_do(sweep, command, monkeypatch):
    for name in ("SQUEUE_PARTITION", "SCANCEL_STATE", "SBATCH_ACCOUNT", "SLURM_CONF"):
        monkeypatch.setenv(name, name)
    command("sbatch", "echo $SBATCH_ACCOUNT >> seen; echo 7")
    command("squeue", "echo $SQUEUE_PARTITION $SLURM_CONF >> seen; echo FAILED")
    command("scancel", "echo $SCANCEL_STATE >> seen")
    sweep("slurm")
    assert set(Path("seen").read_text().split()) == {"SBATCH_ACCOUNT", "SLURM_CONF"}
