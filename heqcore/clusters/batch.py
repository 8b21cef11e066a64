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
from typing import TYPE_CHECKING, Any

from heqcore.clusters.address import reachable_options
from heqcore.clusters.cluster_file import read_cluster_file
from heqcore.clusters.credentials import credentials_file, credentials_of
from heqcore.clusters.notices import Notices, one_line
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
from heqcore.clusters.queues import JobId, Phase, RefusedError, Status
from heqcore.errors import HeqError
from heqcore.files import disk_errors

if TYPE_CHECKING:
    from distributed import Client

_ASK_QUEUE_SECONDS = 10
_JOBS_ASKED_AT_ONCE = 4
_MOST_REFUSALS = 30
# How long a job may run without its workers before that is said, and before it is replaced.
_SLOW_START_SECONDS = 30
_FAILED_START_SECONDS = 1800
# The pause between jobs that keep failing, while there are others that work.
_BACK_OFF_SECONDS = 600
_NO_LOGS = ("-o /dev/null", "-e /dev/null")


@dataclass
class _Job:
    """``phase`` is the queue's latest answer, which it gave at ``asked`` and first gave at ``since``."""

    id: JobId
    description: Any
    connected: bool = False
    phase: Phase | None = None
    since: float = 0.0
    asked: float = 0.0


class BatchPool(Pool):
    def __init__(self, file: str | os.PathLike[str]) -> None:
        self.file = read_cluster_file(file)
        self._processes: int = self.file.job_options["processes"]
        self._jobs: dict[str, _Job] = {}
        self._notices = Notices()
        prefix = f"heq-{uuid.uuid4().hex[:6]}"
        self._names = (f"{prefix}-{number}" for number in itertools.count())
        self._accepted = False
        self._false_starts = self._refusals = 0
        self._next_question = self._next_submission = 0.0

    def memory_limit(self) -> int:
        from dask.utils import parse_bytes

        return parse_bytes(self.file.job_options["memory"]) // self._processes

    def threads(self, total: int) -> int:
        return self.file.job_options["cores"] // self._processes

    @contextlib.contextmanager
    def open(self, work: Workload) -> Iterator["Client"]:
        scheduler_options = reachable_options(self.file.scheduler_options, self.file.system.nodes)
        self._options = self.file.completed_options()
        self._logs = work.folder / "logs"
        with disk_errors(self._logs):
            self._logs.mkdir(exist_ok=True)
        with contextlib.ExitStack() as stack:
            try:
                self._client = stack.enter_context(own_scheduler(**scheduler_options))
            except (RuntimeError, ValueError) as error:
                raise HeqError(
                    f"cannot listen as the cluster file's scheduler_options say: {error}"
                ) from None
            self._credentials = stack.enter_context(
                credentials_file(work.folder, credentials_of(self._client))
            )
            stack.callback(lambda: self._cancel(list(self._jobs)))
            yield self._client

    def tend(self, unfinished: int) -> int:
        present = {name: launch for name, launch in launches(self._client).items() if name in self._jobs}
        for name in present:
            if not self._jobs[name].connected:
                self._jobs[name].connected, self._false_starts = True, 0
        if lost := [name for name, job in self._jobs.items() if job.connected and name not in present]:
            self._replace(lost, self.file.system.status(self._jobs[lost[0]].id))
        if monotonic() > self._next_question:
            self._ask_queue(present)
            self._next_question = monotonic() + _ASK_QUEUE_SECONDS
        wanted = min(self.file.jobs, math.ceil(unfinished / self._processes))
        idle = [name for name in reversed(self._jobs) if name not in present or not present[name].busy]
        self._cancel(sorted(idle, key=present.__contains__)[: max(len(self._jobs) - wanted, 0)])
        while len(self._jobs) < wanted and monotonic() > self._next_submission:
            self._submit()
        return sum(launch.workers for name, launch in present.items() if name in self._jobs)

    def _make_job(self, name: str) -> Any:
        options = {"job_name": "heq", **self._options}
        prologue = [f"export {variable}={value}" for variable, value in ONE_THREAD.items()]
        directives = options.get("job_extra_directives", [])
        if "log_directory" not in options:
            # A directive cannot be quoted, so the path goes through the shell.
            prologue.insert(0, f"exec >>{shlex.quote(str(self._log(name)))} 2>&1")
            directives = [*_NO_LOGS, *directives]
        options.update(
            job_extra_directives=directives,
            job_script_prologue=[*prologue, *options.get("job_script_prologue", [])],
            # With exec, the job lasts until the worker has answered a signal with a checkpoint.
            python=f"exec {options.get('python') or shlex.quote(sys.executable)}",
            worker_command="heqcore.clusters.worker",
            worker_extra_args=[
                "--nworkers",
                self._processes,
                "--credentials",
                shlex.quote(str(self._credentials)),
            ],
        )
        return self.file.job(self._client.cluster.scheduler_address, name, options)

    def _submit(self) -> None:
        name = next(self._names)
        description = self._make_job(name)
        try:
            self._jobs[name] = _Job(self.file.system.submit(description), description)
        except RefusedError as error:
            # A queue that has taken our jobs before is probably only full, or away for a moment.
            self._refusals += not self._jobs
            if not (self._accepted or error.busy) or self._refusals > _MOST_REFUSALS:
                raise
            self._notices.tell(f"{error}; trying again")
            self._next_submission = monotonic() + _ASK_QUEUE_SECONDS
        else:
            self._accepted, self._refusals = True, 0

    def _ask_queue(self, present: dict[str, Launch]) -> None:
        """Ask about the jobs whose workers are missing or silent: a few at a time, to spare the queue."""
        doubtful = [
            name
            for name in self._jobs
            if name not in present or present[name].silent or present[name].workers < self._processes
        ]
        for name in sorted(doubtful, key=lambda name: self._jobs[name].asked)[:_JOBS_ASKED_AT_ONCE]:
            status = self.file.system.status(self._jobs[name].id)
            self._heed(name, status, present.get(name))
            if status.phase is Phase.UNKNOWN:  # Each question may take long, and runs wait meanwhile.
                break

    def _heed(self, name: str, status: Status, launch: Launch | None) -> None:
        job = self._jobs[name]
        repeated, job.phase, job.asked = status.phase is job.phase, status.phase, monotonic()
        if not repeated:
            job.since = job.asked
        seconds = job.asked - job.since
        match status.phase:
            case Phase.OVER:
                self._replace([name], status)
            case Phase.IMPOSSIBLE if repeated and not self._working():
                raise HeqError(
                    f"job {job.id} can never start; the queue says: {status.words}. Change what the cluster "
                    "file asks for, such as walltime, cores, memory, queue or account."
                )
            case Phase.WAITING | Phase.IMPOSSIBLE:
                self._notices.tell(f"waiting for job {job.id}; the queue says: {status.words}")
            case Phase.UNKNOWN:
                self._notices.tell(f"waiting for job {job.id}, whose state is not known: {status.words}")
            case Phase.RUNNING if not launch and seconds >= _FAILED_START_SECONDS:
                self._replace([name], Status(Phase.OVER, f"{status.words}, for {seconds / 60:.0f} min"))
            case Phase.RUNNING if seconds >= _SLOW_START_SECONDS:
                answering = launch.workers - launch.silent if launch else 0
                self._notices.tell(
                    f"job {job.id} is running, but {answering} of its {self._processes} workers are in touch "
                    f"with the scheduler at {self._client.cluster.scheduler_address}{self._evidence(name)}"
                )

    def _working(self) -> bool:
        return any(job.connected for job in self._jobs.values())

    def _replace(self, names: list[str], status: Status) -> None:
        """Give up dead jobs, so that others are submitted. ``status`` is that of the first."""
        job = self._jobs[names[0]]
        cause = f"the queue says: {status.words}{self._evidence(names[0])}"
        self._cancel(names)
        if job.connected:
            self._notices.tell(f"job {job.id} has lost its workers, and is replaced if work is left; {cause}")
            self._next_submission = 0.0
            return
        self._false_starts += 1
        if self._false_starts >= MOST_FALSE_STARTS * min(self.file.jobs, 2):
            if not self._working():
                raise HeqError(
                    f"{self._false_starts} jobs in a row ended before they reached the scheduler at "
                    f"{self._client.cluster.scheduler_address}. Of the last, job {job.id}, {cause}\n"
                    f"See their logs in {self._options.get('log_directory', self._logs)}. {SHARING_RULE}"
                )
            self._next_submission = monotonic() + _BACK_OFF_SECONDS
        self._notices.tell(f"job {job.id} did not reach the scheduler, and is replaced; {cause}")

    def _log(self, name: str) -> Path:
        return self._logs / f"{name}.log"

    def _evidence(self, name: str) -> str:
        """The last line of a job's log, apart from dask's routine ones, as the end of a sentence."""
        with contextlib.suppress(OSError), self._log(name).open("rb") as log:
            log.seek(max(log.seek(0, os.SEEK_END) - 10_000, 0))
            for line in reversed(log.read().decode(errors="replace").splitlines()):
                if line.strip() and " - INFO - " not in line:
                    return f"; its log says: {one_line(line)[:300]}"
        return ""

    def _cancel(self, names: list[str]) -> None:
        if jobs := [self._jobs.pop(name) for name in names]:
            with ThreadPoolExecutor(8) as threads:
                list(threads.map(lambda job: self.file.system.cancel(job.description, job.id), jobs))
