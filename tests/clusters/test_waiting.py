"""A sweep that waits says why. The queues are stand-ins that print what the real commands do."""

import contextlib
from pathlib import Path
from types import SimpleNamespace

import pytest

import heqcore
from heqcore.clusters import batch, existing, pool
from heqcore.stores.locks import BusyError
from heqcore.sweeps import dispatch, progress, task

# For each system: its commands to submit, ask and cancel, and its answers to a new job and an unknown one.
SYSTEMS = {
    "slurm": ("sbatch", "squeue", "scancel", "Submitted batch job 7", "error: Invalid job id specified"),
    "pbs": ("qsub", "qstat", "qdel", "7.server", "qstat: Unknown Job Id 7.server"),
    "sge": ("qsub", "qstat", "qdel", 'Your job 7 ("heq") has been submitted', "Following jobs do not exist:"),
    "lsf": ("bsub", "bjobs", "bkill", "Job <7> is submitted to queue <normal>.", "Job <7> is not found"),
}


def job_id(system):
    return "7.server" if system == "pbs" else "7"


def pbs(state, more=""):
    return f"printf 'Job Id: 7.server\\n    Job_Name = heq\\n    job_state = {state}\\n    {more}\\n'"


def sge(state, details):
    row = f"      7 0.25000 heq        me         {state}   03/02/2026 03:07:02      1"
    return f"if [ \"$1\" = -j ]; then printf 'job_number:  7\\n{details}\\n'; else echo '{row}'; fi"


def lsf(state, details):
    long_form = f"Job <7>, User <me>\\n{details}\\n\\n MORE:\\n"
    return f"if [ \"$1\" = -l ]; then printf '{long_form}'; else echo {state}; fi"


@pytest.fixture
def queue(file, heq, command, cluster):
    """Sweeps on a queue that gives ``answer`` a dozen times, and then knows of no job, so that no test hangs.

    The outcome's ``jobs`` is the number of jobs that were submitted while the queue gave that answer.
    """

    def sweep(system, answer, on_submission=""):
        submit, ask, cancel, accepted, unknown = SYSTEMS[system]
        answering = "[ $(wc -l < asked) -le 12 ]"
        Path("asked").touch()
        command(
            submit, f"{on_submission}\n{answering} && echo >> jobs; echo '4 GB a core'; echo '{accepted}'"
        )
        command(ask, f"echo >> asked; if {answering}; then {answer}; else echo '{unknown}' >&2; exit 1; fi")
        command(cancel, 'echo "$@" >> cancelled')
        outcome = heq("sweep", file({"seed": [1]}), "--cluster", cluster(f"system: {system}\nmemory: 2GB"))
        outcome.jobs = Path("jobs").read_text().count("\n")
        return outcome

    return sweep


@pytest.mark.parametrize(
    ("system", "answer", "words"),
    [
        ("slurm", "echo 'PENDING (JobHeldAdmin) in short'", "JobHeldAdmin"),
        ("slurm", "echo 'PENDING (QOSMaxJobsPerUserLimit) in short'", "QOSMaxJobsPerUserLimit"),
        ("slurm", "echo 'PENDING (PartitionTimeLimit) in short,long'", "PartitionTimeLimit"),
        ("slurm", "echo 'squeue.real: command not found' >&2; exit 127", "not known: squeue: squeue.real"),
        ("pbs", pbs("Q", "comment = Not Running: Insufficient amo\\n\\tunt"), "Insufficient amount"),
        ("pbs", pbs("H"), "H (held)"),
        ("sge", sge("qw", "scheduling info:  it only offers 0 slots"), "only offers 0 slots"),
        ("sge", sge("S", "usage 1: cpu=0"), "suspended"),
        ("lsf", lsf("PEND", " PENDING REASONS:\\n Not enough job slot(s): 2 hosts;"), "Not enough job slot"),
        ("lsf", "echo 'LSF is down. Please wait ...' >&2; exit 255", "LSF is down"),
    ],
)
def test_a_job_that_may_yet_run_is_kept_and_its_reason_is_shown_once(queue, system, answer, words):
    outcome = queue(system, answer)
    assert outcome.jobs == 1 and outcome.err.count(words) == 1


@pytest.mark.parametrize(
    ("system", "answer", "words"),
    [
        ("slurm", "echo 'BOOT_FAIL (None) in short'", "BOOT_FAIL"),
        ("slurm", "echo 'PENDING (launch failed requeued held) in short'", "launch failed"),
        ("pbs", pbs("C", "exit_status = 127"), "C (completed); exit status 127"),
        ("pbs", "echo '7.server   heq   me   00:00:00 C batch'", "C (completed)"),
        ("pbs", pbs("H", "comment = job held, too many failed attempts to run"), "too many failed attempts"),
        ("sge", sge("Eqw", "error reason    1:  error: cannot chdir to /work"), "cannot chdir to /work"),
        ("lsf", lsf("EXIT", "Completed <exit>; TERM_MEMLIMIT: job killed"), "TERM_MEMLIMIT"),
    ],
)
def test_a_dead_job_is_replaced_a_few_times_and_its_reason_ends_the_sweep(queue, system, answer, words):
    outcome = queue(system, answer)
    assert outcome.status == 1 and words in outcome.err.partition("Error:")[2]
    assert outcome.jobs == 3 and Path("cancelled").read_text() == f"{job_id(system)}\n" * 3


@pytest.mark.parametrize(
    ("system", "answer", "words"),
    [
        ("slurm", "echo 'PENDING (QOSMaxWallDurationPerJobLimit) in short'", "QOSMaxWallDuration"),
        ("pbs", pbs("Q", "comment = Can Never Run: Insufficient amount of resource: ncpus"), "ncpus"),
    ],
)
def test_a_job_that_can_never_start_ends_the_sweep(queue, system, answer, words):
    outcome = queue(system, answer)
    error = outcome.err.partition("Error:")[2]
    assert outcome.status == 1 and "can never start" in error and words in error
    assert Path("cancelled").read_text() == f"{job_id(system)}\n"


@pytest.mark.parametrize(
    ("limit", "jobs", "words"),
    [
        ("_SLOW_START_SECONDS", 1, "0 of its 1 workers"),
        ("_FAILED_START_SECONDS", 3, "Error: 3 jobs in a row"),
    ],
)
def test_a_job_that_runs_and_never_connects_is_quoted_from_its_log(queue, monkeypatch, limit, jobs, words):
    monkeypatch.setattr(batch, limit, 0, raising=False)
    write_log = '(eval "$(grep \'^exec >>\' "$1")"; echo loading modules)'
    outcome = queue("slurm", "echo 'RUNNING (None) in short'", write_log)
    assert outcome.jobs == jobs
    assert any(words in line and "loading modules" in line for line in outcome.err.splitlines())


def test_a_submission_that_hangs_is_told_and_tried_again(queue, monkeypatch):
    monkeypatch.setattr("heqcore.clusters.queues.system._SUBMISSION_SECONDS", 1)
    hang_once = "[ -e hung ] || { touch hung; echo sleeping and retrying >&2; exec sleep 60; }"
    outcome = queue("slurm", "echo FAILED", hang_once)
    assert outcome.jobs == 3 and "sleeping and retrying (no answer in 1 s); trying again" in outcome.err


def test_a_scheduler_with_no_workers_is_named(spec, monkeypatch, capsys):
    tend, turns = existing.ExistingPool.tend, iter(range(2, -1, -1))

    def tend_twice(pool, unfinished):
        if not next(turns):
            raise KeyboardInterrupt
        return tend(pool, unfinished)

    monkeypatch.setattr(existing.ExistingPool, "tend", tend_twice)
    monkeypatch.setattr(progress, "_NO_NEWS_SECONDS", 0)
    with pool.own_scheduler(host="127.0.0.1") as client, contextlib.suppress(KeyboardInterrupt):
        address = client.scheduler.address
        heqcore.sweep(spec({"seed": [1]}), client)
    said = capsys.readouterr().err
    assert said.count(f"{address} has none") == 1 and "no run has finished a step" in said


def test_waiting_for_another_command_is_told(file, heq_sweep, monkeypatch):
    run_into, locked = task.run_into, iter([True])

    def locked_at_first(*arguments, **options):
        if next(locked, False):
            raise BusyError("in use")
        return run_into(*arguments, **options)

    monkeypatch.setattr(task, "run_into", locked_at_first)
    monkeypatch.setattr(progress, "_LOCKED_SECONDS", 0)
    outcome = heq_sweep(file({"seed": [1]}))
    assert outcome.status == 0 and "which another command" in outcome.err


def test_a_few_notices_of_runs_are_shown_with_their_labels(file, heq_sweep, monkeypatch):
    take = dispatch._Dispatcher._take

    def take_with_notices(dispatcher, news):
        if isinstance(news, dict):
            for _ in range(2):
                take(dispatcher, {"key": news["key"], "notice": "this will\x1b take days"})
        take(dispatcher, news)

    monkeypatch.setattr(dispatch._Dispatcher, "_take", take_with_notices)
    outcome = heq_sweep(file({"seed": list(range(7))}))
    *shown, last = outcome.err.splitlines()
    assert outcome.status == 0 and len(shown) == 4 and "not shown" in last
    assert set(shown) < {f"Note: seed={seed}: this will take days" for seed in range(7)}


def test_a_notice_is_repeated_ever_less_often(monkeypatch, capsys):
    from heqcore.clusters import notices

    clock, told = SimpleNamespace(minute=0), notices.Notices()
    monkeypatch.setattr(notices, "monotonic", lambda: 60 * clock.minute)
    for clock.minute in range(200):
        told.tell(f"waiting for {clock.minute}")
    minutes = [int(line.split()[-1]) for line in capsys.readouterr().err.splitlines()]
    assert minutes == [0, 2, 6, 14, 30, 62, 122, 182]
