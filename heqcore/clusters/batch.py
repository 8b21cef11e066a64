"""Workers in the jobs of a batch queue.

The number of jobs is kept here, since dask-jobqueue's adaptive scaling goes by a guess of each task's
length, and never notices a job that ends before it connects.
"""

import contextlib
import itertools
import math
import os
import shlex
import sys
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from time import monotonic

from dask.utils import parse_bytes
from dask_jobqueue.core import Job
from distributed import Client

from heqcore.clusters.address import reachable_options
from heqcore.clusters.cluster_file import read_cluster_file
from heqcore.clusters.credentials import credentials_file, credentials_of
from heqcore.clusters.notices import Notices, one_line, show_notice
from heqcore.clusters.pool import (
    MOST_FALSE_STARTS,
    ONE_THREAD,
    SHARING_RULE,
    Launch,
    Pool,
    Workload,
    launches,
    own_scheduler,
)
from heqcore.clusters.queues.system import Phase, RefusedError
from heqcore.errors import HeqError, InputError
from heqcore.files import disk_errors
from heqcore.kernels import gpu_index

_ASK_QUEUE_SECONDS = 10
_JOBS_ASKED_AT_ONCE = 4
_MOST_REFUSALS = 30
# How long a job may run without its workers before that is said, and before it is replaced.
_SLOW_START_SECONDS = 30
_FAILED_START_SECONDS = 1800
# The pause between jobs that keep failing, while there are others that work.
_BACK_OFF_SECONDS = 600
_NO_LOGS = ("-o /dev/null", "-e /dev/null")


@dataclass(eq=False)
class _Job:
    name: str
    id: str
    # Its workers at the scheduler, from the time that the first has connected.
    launch: Launch | None = None
    # The queue's latest answer, which it gave at `asked` and first gave at `since`.
    phase: Phase | None = None
    asked: float = 0.0
    since: float = 0.0

    @property
    def answering(self) -> int:
        return self.launch.workers - self.launch.silent if self.launch else 0


class BatchPool(Pool):
    def __init__(self, file: str | os.PathLike[str], device: str = "auto") -> None:
        super().__init__(device)
        self._system, self._most_jobs, self._scheduler_options = read_cluster_file(file)
        self._processes: int = self._system.options["processes"]
        self._jobs: list[_Job] = []
        self._notices = Notices()
        prefix = f"heq-{uuid.uuid4().hex[:6]}"
        self._names = (f"{prefix}-{number}" for number in itertools.count())
        self._accepted = False
        self._false_starts = self._refusals = 0
        self._next_question = self._next_submission = 0.0

    def check_device(self) -> None:
        if self._system.gpus and not self.on_gpus:
            show_notice("the jobs ask for GPUs, but the runs use them only with the device cuda")
        elif self._system.gpus and gpu_index(self.device):
            raise InputError(f"each worker sees only its own GPU, so give the device cuda, not {self.device}")

    def memory_limit(self) -> int:
        return parse_bytes(self._system.options["memory"]) // self._processes

    def threads(self, total: int) -> int:
        return self._system.options["cores"] // self._processes

    @contextlib.contextmanager
    def open(self, work: Workload) -> Iterator[Client]:
        scheduler_options = reachable_options(self._scheduler_options, self._system.nodes)
        self._system.complete_options()
        self._logs = work.folder / "logs"
        with disk_errors(self._logs):
            self._logs.mkdir(exist_ok=True)
        with contextlib.ExitStack() as stack:
            try:
                self._client = client = stack.enter_context(own_scheduler(**scheduler_options))
            except (RuntimeError, ValueError) as error:
                raise HeqError(
                    f"cannot listen as the cluster file's scheduler_options say: {error}"
                ) from None
            self._address = client.cluster.scheduler_address
            self._credentials = stack.enter_context(credentials_file(work.folder, credentials_of(client)))
            stack.callback(lambda: self._cancel(self._jobs))
            yield client

    def tend(self, unfinished: int) -> int:
        present = launches(self._client)
        if lost := [job for job in self._jobs if job.launch and job.name not in present]:
            self._replace(lost, self._system.status(lost[0].id).words)
        for job in self._jobs:
            if job.name in present and not job.launch:
                self._false_starts = 0
            job.launch = present.get(job.name)
        if monotonic() > self._next_question:
            self._ask_queue()
            self._next_question = monotonic() + _ASK_QUEUE_SECONDS
        wanted = min(self._most_jobs, math.ceil(unfinished / self._processes))
        waiting = [job for job in reversed(self._jobs) if not job.launch]
        idle = [job for job in reversed(self._jobs) if job.launch and not job.launch.busy]
        self._cancel([*waiting, *idle][: max(len(self._jobs) - wanted, 0)])
        while len(self._jobs) < wanted and monotonic() > self._next_submission:
            self._submit()
        return sum(job.launch.workers for job in self._jobs if job.launch)

    def _describe(self, name: str) -> Job:
        options = self._system.options
        prologue = [f"export {variable}={value}" for variable, value in ONE_THREAD.items()]
        directives = options["job_extra_directives"]
        if "log_directory" not in options:
            # A directive cannot be quoted, so the path goes through the shell.
            prologue.insert(0, f"exec >>{shlex.quote(str(self._log(name)))} 2>&1")
            directives = [*_NO_LOGS, *directives]
        credentials = shlex.quote(str(self._credentials))
        gpus = ["--gpus"] if self._system.gpus else []
        return self._system.job(
            self._address,
            name,
            job_name=options.get("job_name", "heq"),
            job_extra_directives=directives,
            job_script_prologue=[*prologue, *options.get("job_script_prologue", [])],
            # With exec, the job lasts until the worker has answered a signal with a checkpoint.
            python=f"exec {options.get('python') or shlex.quote(sys.executable)}",
            worker_command="heqcore.clusters.worker",
            worker_extra_args=["--nworkers", self._processes, "--credentials", credentials, *gpus],
        )

    def _submit(self) -> None:
        name = next(self._names)
        try:
            self._jobs.append(_Job(name, self._system.submit(self._describe(name))))
        except RefusedError as error:
            # A queue that has taken our jobs before is probably only full, or away for a moment.
            self._refusals += not self._jobs
            if not (self._accepted or error.busy) or self._refusals > _MOST_REFUSALS:
                raise
            self._notices.tell(f"{error}; trying again")
            self._next_submission = monotonic() + _ASK_QUEUE_SECONDS
        else:
            self._accepted, self._refusals = True, 0

    def _ask_queue(self) -> None:
        """Ask about the jobs whose workers are missing or silent: a few at a time, to spare the queue."""
        doubtful = [job for job in self._jobs if job.answering < self._processes]
        for job in sorted(doubtful, key=lambda job: job.asked)[:_JOBS_ASKED_AT_ONCE]:
            self._heed(job, *self._system.status(job.id))
            if job.phase is Phase.UNKNOWN:  # Each question may take long, and runs wait meanwhile.
                break

    def _heed(self, job: _Job, phase: Phase, words: str) -> None:
        repeated = phase is job.phase
        job.phase, job.asked = phase, monotonic()
        if not repeated:
            job.since = job.asked
        seconds = job.asked - job.since
        match phase:
            case Phase.OVER:
                self._replace([job], words)
            case Phase.IMPOSSIBLE if repeated and not self._working():
                raise HeqError(
                    f"job {job.id} can never start; the queue says: {words}. Change what the cluster "
                    "file asks for, such as walltime, cores, memory, queue or account."
                )
            case Phase.WAITING | Phase.IMPOSSIBLE:
                self._notices.tell(f"waiting for job {job.id}; the queue says: {words}")
            case Phase.UNKNOWN:
                self._notices.tell(f"waiting for job {job.id}, whose state is not known: {words}")
            case Phase.RUNNING if not job.launch and seconds >= _FAILED_START_SECONDS:
                self._replace([job], f"{words}, for {seconds / 60:.0f} min")
            case Phase.RUNNING if seconds >= _SLOW_START_SECONDS:
                self._notices.tell(
                    f"job {job.id} is running, but {job.answering} of its {self._processes} workers are in "
                    f"touch with the scheduler at {self._address}{self._evidence(job)}"
                )

    def _working(self) -> bool:
        return any(job.launch for job in self._jobs)

    def _replace(self, jobs: list[_Job], words: str) -> None:
        """Give up dead jobs, so that others are submitted. ``words`` are the queue's about the first."""
        job = jobs[0]
        cause = f"the queue says: {words}{self._evidence(job)}"
        self._cancel(jobs)
        if job.launch:
            self._notices.tell(f"job {job.id} has lost its workers, and is replaced if work is left; {cause}")
            self._next_submission = 0.0
            return
        self._false_starts += 1
        if self._false_starts >= MOST_FALSE_STARTS * min(self._most_jobs, 2):
            if not self._working():
                logs = self._system.options.get("log_directory", self._logs)
                raise HeqError(
                    f"{self._false_starts} jobs in a row ended before they reached the scheduler at "
                    f"{self._address}. Of the last, job {job.id}, {cause}\n"
                    f"See their logs in {logs}. {SHARING_RULE}"
                )
            self._next_submission = monotonic() + _BACK_OFF_SECONDS
        self._notices.tell(f"job {job.id} did not reach the scheduler, and is replaced; {cause}")

    def _log(self, name: str) -> Path:
        return self._logs / f"{name}.log"

    def _evidence(self, job: _Job) -> str:
        """The last line of a job's log, apart from dask's routine ones, as the end of a sentence."""
        with contextlib.suppress(OSError), self._log(job.name).open("rb") as log:
            log.seek(max(log.seek(0, os.SEEK_END) - 10_000, 0))
            for line in reversed(log.read().decode(errors="replace").splitlines()):
                if line.strip() and " - INFO - " not in line:
                    return f"; its log says: {one_line(line)[:300]}"
        return ""

    def _cancel(self, jobs: list[_Job]) -> None:
        self._jobs = [job for job in self._jobs if job not in jobs]
        with ThreadPoolExecutor(8) as threads:
            list(threads.map(self._system.cancel, [job.id for job in jobs]))
