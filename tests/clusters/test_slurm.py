"""Sweeps and the workflow on a real Slurm, in namespaces where loopback is the only interface."""

import contextlib
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from fixtures.workflows import add_from_the_manual, check_quench

UNSHARE = ["unshare", "--net", "--uts", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin", "/sbin"])
CLUSTER = "system: slurm\njobs: {jobs}\ncores: {cores}\nmemory: 1GB\nwalltime: 00:10:00\n"


@pytest.fixture(scope="module")
def namespace(tmp_path_factory):
    """The process whose namespaces hold Slurm. Everything in them ends with it."""
    for program in ("slurmctld", "slurmd", "sbatch", "munged", "ip", "unshare", "nsenter"):
        if not shutil.which(program, path=PATH):
            pytest.skip(f"Slurm is absent: there is no {program}; .ci/install-slurm installs it")
    if os.geteuid() != 0:
        pytest.skip("Slurm cannot start without root")
    if (trial := subprocess.run([*UNSHARE, "true"], capture_output=True, text=True)).returncode:
        pytest.skip(f"Slurm cannot have namespaces of its own: {trial.stderr.strip()}")
    folder = tmp_path_factory.mktemp("slurm")
    with psutil.Popen(
        [*UNSHARE, "sh", Path(__file__).with_name("start-slurm"), folder],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, "PATH": PATH},
    ) as holder:
        assert holder.stdout.readline() == b"ready\n", f"Slurm did not start; its logs are in {folder}"
        yield holder.children()[0].pid


@pytest.fixture
def inside(namespace, tmp_path):
    """What to put before a command so that it runs beside Slurm."""
    enter = ["nsenter", f"--target={namespace}", "--net", "--uts", "--mount", "--pid"]
    return [*enter, "env", f"--chdir={tmp_path}", f"PATH={PATH}"]


def call(*command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_a_sweep_finishes_though_a_job_is_cancelled_mid_run(
    namespace, inside, file, start, until, reached, heq_sweep, assert_same_bits, tmp_path
):
    sweep = file({"seed": [1, 2]}, time={"scheme": "icn", "dt": 0.001, "t_end": 2})
    (tmp_path / "slurm.yaml").write_text(CLUSTER.format(jobs=1, cores=2))
    store = tmp_path / "it's a $(touch oops) store"
    # No checkpoint falls due, so any that there is must be the answer to Slurm's SIGTERM.
    options = ["--store", store, "--cluster", "slurm.yaml", "--checkpoint-seconds", 1000]
    command = start("sweep", sweep, "-o", "out.zarr", *options, prefix=inside)

    held = {}

    def hold_the_workers_mid_run():
        """However fast the runs are, they then wait for scancel, which wakes a job before it ends it."""
        for process in psutil.Process(namespace).children(recursive=True):
            with contextlib.suppress(psutil.NoSuchProcess):
                locks = [Path(file.path) for file in process.open_files() if file.path.endswith(".run.lock")]
                if any(list(lock.with_suffix(".partial").glob("*/field0-at-0.0*")) for lock in locks):
                    process.suspend()
                    held.setdefault(process.pid, time.monotonic())
        # Both runs may have gone to the first worker, which cannot hand one over once it is held.
        return len(held) == 2 or any(time.monotonic() > since + 15 for since in held.values())

    until(hold_the_workers_mid_run)
    (job,) = call(*inside, "squeue", "--noheader", "--format=%i").split()
    script = call(*inside, "scontrol", "write", "batch_script", job, "-")
    assert " tls://" in script and "PRIVATE KEY" not in script
    call(*inside, "scancel", job)
    until(lambda: sum(0 < t < 2 for t in reached(store)) >= len(held), seconds=60)

    assert command.wait(400) == 0, (tmp_path / "log").read_text()
    assert len(list((store / "logs").iterdir())) == 2
    until(lambda: not call(*inside, "squeue", "--noheader"))
    assert not list(tmp_path.rglob("oops")) and not list(tmp_path.glob("slurm-*"))
    assert heq_sweep(sweep, "-o", "undisturbed.zarr").status == 0
    assert_same_bits("out.zarr", "undisturbed.zarr")


def test_filters_in_the_environment_hide_no_job(inside, file, start, until, tmp_path):
    held = "job_extra_directives: [--hold]\n"
    (tmp_path / "slurm.yaml").write_text(CLUSTER.format(jobs=1, cores=1) + held)
    filters = ["SQUEUE_PARTITION=other", "SQUEUE_NAMES=other", "SCANCEL_NAME=other", "SINFO_PARTITION=other"]
    command = start("sweep", file({"seed": [1]}), "--cluster", "slurm.yaml", prefix=[*inside, *filters])
    until(lambda: "JobHeldUser" in (tmp_path / "log").read_text() or command.poll() is not None, pause=0.2)
    assert len(call(*inside, "squeue", "--noheader", "--format=%i").split()) == 1
    command.children()[0].terminate()
    assert command.wait(60) == 1
    until(lambda: not call(*inside, "squeue", "--noheader"), seconds=30)


@pytest.mark.slow
def test_a_job_beyond_the_partitions_limit_ends_the_sweep_with_slurms_reason(inside, file, start, tmp_path):
    call(*inside, "scontrol", "create", "PartitionName=brief", "Nodes=localhost", "MaxTime=1")
    (tmp_path / "slurm.yaml").write_text(CLUSTER.format(jobs=1, cores=1) + "queue: brief\n")
    command = start("sweep", file({"seed": [1]}), "--cluster", "slurm.yaml", prefix=inside)
    assert command.wait(120) == 1
    assert "can never start; the queue says: PENDING (PartitionTimeLimit)" in (tmp_path / "log").read_text()
    assert not call(*inside, "squeue", "--noheader")


@pytest.mark.slow
def test_the_slurm_profile_builds_a_figure(inside, heq, tmp_path):
    assert heq("init", "paper").status == 0
    figure = "results/tiny/figures/ac_disk.png"
    call(
        *inside,
        *("snakemake", "--profile", "workflow/profiles/slurm", figure, "--config", "preset=tiny"),
        *("--slurm-status-command", "squeue", "--slurm-no-account"),
        *("--slurm-init-seconds-before-status-checks", "1", "--seconds-between-status-checks", "1"),
    )
    assert (tmp_path / figure).read_bytes().startswith(b"\x89PNG")
    assert "COMPLETED" in call(*inside, "squeue", "--noheader", "--states=all", "--format=%T")


@pytest.mark.slow
def test_a_study_equilibrates_and_then_quenches_on_the_queue(inside, heq, tmp_path):
    assert heq("init", "study").status == 0
    add_from_the_manual(tmp_path, "equilibrate", "quench")
    (tmp_path / "config/slurm.yaml").write_text(CLUSTER.format(jobs=1, cores=1))
    listing = (*inside, "squeue", "--noheader", "--states=all", "--format=%i")
    before = set(call(*listing).split())
    call(*inside, "snakemake", "quench", "--cores", "1", "--config", "cluster=config/slurm.yaml")
    check_quench(tmp_path)
    assert len(set(call(*listing).split()) - before) == 2


@pytest.mark.slow
@pytest.mark.full_size
def test_a_run_outlasts_its_walltime(inside, file, start, until, reached, tmp_path):
    sweep = file({"seed": [1]}, time={"scheme": "icn", "dt": 0.001, "t_end": 10**6})
    (tmp_path / "slurm.yaml").write_text(CLUSTER.format(jobs=1, cores=1).replace("00:10:00", "00:01:00"))
    options = ["--cluster", "slurm.yaml", "--checkpoint-seconds", 1000]
    command = start("sweep", sweep, "-o", "out.zarr", *options, prefix=inside)
    first = until(lambda: max(reached(tmp_path / "out.runs"), default=0), seconds=300, pause=0.5)
    until(lambda: max(reached(tmp_path / "out.runs")) > 1.3 * first, seconds=300, pause=0.5)
    assert "TIMEOUT" in call(*inside, "squeue", "--noheader", "--states=all", "--format=%T")
    command.children()[0].terminate()
    assert command.wait(60) == 1
    until(lambda: not call(*inside, "squeue", "--noheader"))


@pytest.mark.slow
def test_jobs_follow_the_work_and_one_cancelled_in_the_queue_is_replaced(
    inside, file, start, until, tmp_path
):
    sweep = file({"time.t_end": [0.01, 10**6]}, time={"scheme": "icn", "dt": 0.001})
    held = "job_extra_directives: [--hold]\n"
    (tmp_path / "slurm.yaml").write_text(CLUSTER.format(jobs=5, cores=1) + held)
    command = start("sweep", sweep, "-o", "out.zarr", "--cluster", "slurm.yaml", prefix=inside)

    def jobs(count, without=None):
        queued = call(*inside, "squeue", "--noheader", "--format=%i").split()
        return len(queued) == count and without not in queued and queued

    cancelled, _ = until(lambda: jobs(2), pause=0.2)
    until(lambda: "JobHeldUser" in (tmp_path / "log").read_text(), pause=0.2)
    call(*inside, "scancel", cancelled)
    call(*inside, "scontrol", "release", ",".join(until(lambda: jobs(2, cancelled), pause=0.2)))
    until(lambda: list(tmp_path.glob("out.runs/[0-9a-f]*.run")) and jobs(1), pause=0.2)
    command.children()[0].terminate()
    assert command.wait(60) == 1
    until(lambda: not call(*inside, "squeue", "--noheader"))
