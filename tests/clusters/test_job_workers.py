"""The workers of a batch job, under a stand-in for LSF that runs the job's script on this machine."""

import contextlib
import os
import signal
from pathlib import Path

import psutil
import pytest

ENDLESS = {"scheme": "icn", "dt": 0.001, "t_end": 10**6}


@pytest.fixture
def job(file, start, command, cluster, until):
    """The first process of a sweep's one job, which has two workers for two endless runs.

    No checkpoint falls due, so any that there is must be the answer to a signal.
    """
    launch = "setsid -f sh -c 'echo $$ > pid; exec bash script' >/dev/null 2>&1"
    command("bsub", f"[ -e script ] && exit 1; cat > script; {launch}; echo 'Job <7> is submitted'")
    command("bjobs", "echo RUN")
    command("bkill", "true")
    options = ["--cluster", cluster("system: lsf\ncores: 2\nmemory: 2GB"), "--checkpoint-seconds", 1000]
    start("sweep", file({"seed": [1, 2]}, time=ENDLESS), "-o", "out.zarr", *options)
    pid = int(until(lambda: Path("pid").exists() and Path("pid").read_text()))
    yield psutil.Process(pid)
    with contextlib.suppress(ProcessLookupError):
        os.killpg(pid, signal.SIGKILL)


@pytest.fixture
def computing(job, until):
    """Waits until two workers, apart from one that is ``gone``, each hold a run that has begun."""

    def holds_a_run(process):
        with contextlib.suppress(psutil.Error):
            locks = [Path(file.path) for file in process.open_files() if file.path.endswith(".run.lock")]
            return any(list(lock.with_suffix(".partial").glob("*/field0-at-0.0*")) for lock in locks)

    def both(gone):
        workers = [process for process in (job, *job.children()) if process != gone and holds_a_run(process)]
        return len(workers) == 2 and workers

    return lambda gone=None: until(lambda: both(gone), seconds=60, pause=0.05)


def test_a_killed_worker_is_replaced_within_its_job(job, computing, until):
    _, victim = computing()
    victim.kill()
    workers = computing(gone=victim)

    job.kill()
    until(lambda: not any(w.is_running() and w.status() != psutil.STATUS_ZOMBIE for w in workers), seconds=60)


@pytest.mark.parametrize(
    "name",
    ["SIGUSR2", *(pytest.param(name, marks=pytest.mark.slow) for name in ("SIGUSR1", "SIGXCPU", "SIGINT"))],
)
def test_a_queues_warning_leaves_checkpoints(job, computing, until, reached, tmp_path, name):
    computing()
    os.killpg(job.pid, getattr(signal, name))
    until(lambda: not job.is_running() or job.status() == psutil.STATUS_ZOMBIE, seconds=60)
    assert [t > 0 for t in reached(tmp_path / "out.runs")] == [True, True]
    until(lambda: f"ending on {name}" in (tmp_path / "log").read_text(), seconds=60)
