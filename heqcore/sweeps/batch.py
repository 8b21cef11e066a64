"""Workers in the jobs of a batch queue.

dask-jobqueue writes, submits and cancels the jobs. Their number is kept here, since its adaptive
scaling goes by a guess of each task's length, and never notices a job that ends before it connects.
"""

import asyncio
import contextlib
import itertools
import math
import os
import re
import shlex
import subprocess
import sys
import time
import uuid
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from heqcore.errors import HeqError
from heqcore.files import disk_errors
from heqcore.sweeps.cluster_file import read_cluster_file
from heqcore.sweeps.plan import Run
from heqcore.sweeps.pools import MOST_FALSE_STARTS, ONE_THREAD, Pool, own_scheduler, workers_by_launch
from heqcore.sweeps.store import RunStore

if TYPE_CHECKING:
    from distributed import Client

_ASK_QUEUE_SECONDS = 10
_MOST_REFUSALS = 30
# How the four systems say that a job is over. Any other answer, or none, leaves it waiting.
_OVER = re.compile(
    r"(?i:invalid job id|unknown job|job has finished|do not exist|not found)"
    r"|^(COMPLETED|CANCELLED|FAILED|TIMEOUT|NODE_FAIL|OUT_OF_MEMORY|DONE|EXIT)\b"
)


class BatchPool(Pool):
    def __init__(self, file: str | os.PathLike[str]) -> None:
        self.file = read_cluster_file(file)
        self._processes: int = self.file.job_options["processes"]
        self._jobs: dict[str, Any] = {}
        self._connected: set[str] = set()
        prefix = f"heq-{uuid.uuid4().hex[:6]}"
        self._names = (f"{prefix}-{number}" for number in itertools.count())
        self._false_starts = self._refusals = 0
        self._next_question = self._next_submission = 0.0

    def memory_limit(self) -> int:
        from dask.utils import parse_bytes

        return parse_bytes(self.file.job_options["memory"]) // self._processes

    def threads(self, total: int) -> int:
        return self.file.job_options["cores"] // self._processes

    @contextlib.contextmanager
    def open(self, runs: Sequence[Run], store: RunStore) -> Iterator["Client"]:
        self._logs = store.folder / "logs"
        with disk_errors(self._logs):
            self._logs.mkdir(exist_ok=True)
        with contextlib.ExitStack() as stack:
            try:
                self._client = stack.enter_context(own_scheduler(**self.file.scheduler_options))
            except RuntimeError as error:
                raise HeqError(
                    f"cannot listen as the cluster file's scheduler_options say: {error}"
                ) from None
            stack.callback(lambda: self._cancel(list(self._jobs)))
            yield self._client

    def tend(self, unfinished: int) -> int:
        present = workers_by_launch(self._client)
        if present.keys() - self._connected:
            self._false_starts = 0
        self._connected.update(present)
        self._cancel([name for name in self._jobs if name in self._connected and name not in present])
        if time.monotonic() > self._next_question:
            self._drop_false_starts()
            self._next_question = time.monotonic() + _ASK_QUEUE_SECONDS
        wanted = min(self.file.jobs, math.ceil(unfinished / self._processes))
        idle = [name for name in reversed(self._jobs) if not any(present.get(name, ()))]
        self._cancel(sorted(idle, key=present.__contains__)[: max(len(self._jobs) - wanted, 0)])
        while len(self._jobs) < wanted and time.monotonic() > self._next_submission:
            self._submit()
        return sum(len(present.get(name, ())) for name in self._jobs)

    def _make_job(self, name: str) -> Any:
        options = {"job_name": "heq", **self.file.job_options}
        prologue = [f"export {variable}={value}" for variable, value in ONE_THREAD.items()]
        directives = options.get("job_extra_directives", [])
        if "log_directory" not in options:
            # A directive cannot be quoted, so the path goes through the shell.
            prologue.insert(0, f"exec >>{shlex.quote(str(self._logs / f'{name}.log'))} 2>&1")
            directives = [*self.file.system.no_logs, *directives]
        options.update(
            job_extra_directives=directives,
            job_script_prologue=[*prologue, *options.get("job_script_prologue", [])],
            # With exec, the job lasts until the worker has answered SIGTERM with a checkpoint.
            python=f"exec {options.get('python') or shlex.quote(sys.executable)}",
            worker_command="heqcore.sweeps.worker",
            worker_extra_args=["--nworkers", self._processes],
        )
        return self.file.job_class(self._client.cluster.scheduler_address, name=name, **options)

    def _submit(self) -> None:
        name = next(self._names)
        job = self._make_job(name)
        try:
            self._client.sync(job.start)
        except (RuntimeError, ValueError, OSError) as error:
            # A queue that has taken our jobs before is probably only full, or away for a moment.
            self._refusals += not self._jobs
            if not (self._jobs or self._connected) or self._refusals > _MOST_REFUSALS:
                raise HeqError(f"cannot submit a job with {job.submit_command}: {error}".strip()) from None
            self._next_submission = time.monotonic() + _ASK_QUEUE_SECONDS
        else:
            self._jobs[name], self._refusals = job, 0

    def _drop_false_starts(self) -> None:
        from heqcore.sweeps.task import SHARING_RULE

        # A few at a time, oldest first, so as not to burden the queue.
        for name in [name for name in self._jobs if name not in self._connected][:4]:
            if self._is_over(self._jobs[name].job_id):
                self._cancel([name])
                self._false_starts += 1
        if self._false_starts >= MOST_FALSE_STARTS * min(self.file.jobs, 2) and not workers_by_launch(
            self._client
        ):
            raise HeqError(
                f"{self._false_starts} jobs in a row ended before they reached the scheduler at "
                f"{self._client.cluster.scheduler_address}; see their logs in "
                f"{self.file.job_options.get('log_directory', self._logs)}. {SHARING_RULE}"
            )

    def _is_over(self, job_id: str) -> bool:
        command = [*self.file.system.status_command, job_id]
        try:
            answer = subprocess.run(command, capture_output=True, text=True, timeout=20, check=False)
        except (OSError, subprocess.TimeoutExpired):
            return False
        text = (answer.stdout + answer.stderr).strip()
        return bool(_OVER.search(text)) or (answer.returncode == 0 and not text)

    def _cancel(self, names: list[str]) -> None:
        async def close(jobs: list[Any]) -> None:
            await asyncio.gather(*(job.close() for job in jobs), return_exceptions=True)

        if names:
            self._client.sync(close, [self._jobs.pop(name) for name in names])
