"""Workers on this machine."""

import contextlib
import itertools
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

from heqcore.clusters.credentials import credentials_of
from heqcore.clusters.notices import Notices
from heqcore.clusters.pool import (
    MOST_FALSE_STARTS,
    ONE_THREAD,
    Pool,
    Workload,
    launches,
    own_gpu,
    own_scheduler,
)
from heqcore.errors import HeqError
from heqcore.kernels import gpu_index
from heqcore.machine import allowed_cores, available_cores, memory_limit, shared_memory_limit
from heqcore.runs import StoppedError

if TYPE_CHECKING:
    from distributed import Client

# About what a worker's interpreter and libraries take, besides its run's arrays.
_WORKER_BYTES = 250_000_000
# How long a sweep goes without any worker before it says so.
_NO_WORKERS_SECONDS = 60
# Ctrl-C reaches the whole process group; it is the command that then ends its workers.
_START_WORKER = (
    "import logging, signal; signal.signal(signal.SIGINT, signal.SIG_IGN); logging.disable(); "
    "from heqcore.clusters.worker import main; main()"
)


class LocalPool(Pool):
    """Its workers are plain subprocesses: dask's own would import the user's script again, which needs a
    ``__main__`` guard, and would outlive a command that is killed.
    """

    local = True

    def __init__(self, workers: int | None, device: str = "auto") -> None:
        super().__init__(device)
        self._workers = workers
        self._gpus: list[int] = []
        self._gpu_of: dict[str, int] = {}
        self.cores = min(workers, allowed_cores()) if workers else available_cores()
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._names = (f"local-{number}" for number in itertools.count())
        self._connected: set[str] = set()
        self._false_starts = 0
        self._notices = Notices()

    def check_device(self) -> None:
        """On GPUs there is one worker for each, which sees no other."""
        if (index := gpu_index(self.device)) is not None and not self._gpus:
            from heqcore.kernels.cuda import count_gpus

            count = count_gpus(index)
            self._gpus = [index] if ":" in self.device else list(range(count))[: self._workers]
            self.cores, self.device = len(self._gpus), "cuda"

    def memory_limit(self) -> int:
        return memory_limit()

    def threads(self, total: int) -> int:
        # Not by the runs that are missing: a resumed run needs the same threads to give the same bits.
        return max(self.cores // total, 1)

    @contextlib.contextmanager
    def open(self, work: Workload) -> Iterator["Client"]:
        largest = sorted((size + _WORKER_BYTES for size in work.memory_bytes), reverse=True)[: self.cores]
        memory = shared_memory_limit()
        self._most = max(sum(total <= memory for total in itertools.accumulate(largest)), 1)
        self._staffed = time.monotonic()
        try:
            # They import their libraries while this process starts the scheduler.
            for _ in range(self._most):
                self._start()
            with own_scheduler(host="127.0.0.1") as self._client:
                self._note_arrivals()
                for process in self._processes.values():
                    self._introduce(process)
                try:
                    yield self._client
                finally:
                    self._stop(20 if isinstance(sys.exception(), StoppedError) else 2.5)
        finally:
            self._stop(0)

    def _note_arrivals(self) -> None:
        """As they happen, since a run may kill a new worker before ``tend`` has seen it."""
        from distributed import Scheduler, SchedulerPlugin

        pool = self

        class Arrivals(SchedulerPlugin):
            def add_worker(self, scheduler: Scheduler, worker: str) -> None:
                pool._connected.add(str(scheduler.workers[worker].name).partition("/")[0])
                pool._false_starts = 0

        self._client.cluster.scheduler.add_plugin(Arrivals())

    def _start(self) -> "subprocess.Popen[bytes]":
        name = next(self._names)
        own = {}
        if free := set(self._gpus) - {self._gpu_of.get(other) for other in self._processes}:
            self._gpu_of[name] = min(free)
            own = own_gpu(min(free))
        paths = os.pathsep.join(os.fspath(path) for path in sys.path if path)
        self._processes[name] = subprocess.Popen(
            [sys.executable, "-P", "-c", _START_WORKER, "-", "--name", name],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            bufsize=0,
            env={**os.environ, **ONE_THREAD, **own, "PYTHONPATH": paths},
        )
        return self._processes[name]

    def _introduce(self, process: "subprocess.Popen[bytes]") -> None:
        assert process.stdin
        introduction = self._client.cluster.scheduler_address, credentials_of(self._client)
        with contextlib.suppress(BrokenPipeError):
            process.stdin.write(f"{json.dumps(introduction)}\n".encode())

    def tend(self, unfinished: int) -> int:
        present = launches(self._client).keys() & self._processes.keys()
        for name, process in list(self._processes.items()):
            if process.poll() is not None:
                self._processes.pop(name).communicate()
                if name not in self._connected:
                    self._note_false_start(process.returncode, working=len(present))
        while len(self._processes) < min(self._most, unfinished):
            self._introduce(self._start())
        if present:
            self._staffed = time.monotonic()
        elif time.monotonic() > self._staffed + _NO_WORKERS_SECONDS:
            self._notices.tell("waiting for the local workers, which have not finished starting")
        return len(present & self._processes.keys())

    def _note_false_start(self, code: int, working: int) -> None:
        self._false_starts += 1
        if self._false_starts < MOST_FALSE_STARTS:
            return
        cause = "their messages are above"
        if code < 0:
            cause = f"signal {-code} ends them, perhaps for lack of memory"
        if not working:
            raise HeqError(f"local workers fail as they start; {cause}")
        self._most, self._false_starts = working, 0
        self._notices.tell(f"going on with {working} local workers, as more fail to start; {cause}")

    def _stop(self, patience: float) -> None:
        """Give the workers ``patience`` seconds to write their checkpoints."""
        for process in self._processes.values():
            process.terminate()
        deadline = time.monotonic() + patience
        while self._processes:
            _, process = self._processes.popitem()
            try:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(max(deadline - time.monotonic(), 0))
            finally:
                process.kill()
                process.communicate()
