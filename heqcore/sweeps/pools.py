"""Where runs are computed: on local workers, or on a dask cluster that is already there."""

import contextlib
import itertools
import logging
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from heqcore.errors import HeqError, HeqWarning, InputError
from heqcore.runs import StoppedError, available_cores
from heqcore.runs.machine import allowed_cores, memory_limit, shared_memory_limit
from heqcore.sweeps.notices import Notices, notice_if_slow
from heqcore.sweeps.plan import Run
from heqcore.sweeps.store import RunStore

if TYPE_CHECKING:
    from distributed import Client

LOOPBACK = "127.0.0.1"
# Workers inherit these from Snakemake or a batch system, and N workers would start N threads each.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# No web pages, and none of the sampling that takes the GIL from a run a hundred times a second.
QUIET_DASK: dict[str, Any] = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
}
MOST_FALSE_STARTS = 3
# About what a worker's interpreter and libraries take, besides its run's arrays.
_WORKER_BYTES = 250_000_000
# A worker's heartbeat comes every 5 s at most.
_SILENT_SECONDS = 30
# How long a sweep goes without any worker before it says so.
_NO_WORKERS_SECONDS = 60
# Ctrl-C reaches the whole process group; it is the command that then ends its workers.
_START_WORKER = (
    "import logging, signal; signal.signal(signal.SIGINT, signal.SIG_IGN); logging.disable(); "
    "from heqcore.sweeps.worker import main; main()"
)


class Pool:
    """A source of dask workers. It starts nothing until it is opened."""

    local = False

    def memory_limit(self) -> int:
        """The bytes that one run may take."""
        return sys.maxsize

    def threads(self, total: int) -> int:
        """The threads of each run, in a sweep of ``total`` runs."""
        return 1

    def open(self, runs: Sequence[Run], store: RunStore) -> contextlib.AbstractContextManager["Client"]:
        """A client whose workers will compute ``runs``."""
        raise NotImplementedError

    def tend(self, unfinished: int) -> int:
        """Replace lost workers and let go of spare ones. Return how many runs to have submitted."""
        raise NotImplementedError


@contextlib.contextmanager
def own_scheduler(**options: Any) -> Iterator["Client"]:
    """A scheduler in this process with no workers, and a client of it."""
    import dask
    from distributed import Client, Scheduler, SpecCluster

    options = {"port": 0, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0", **options}
    scheduler = {"cls": Scheduler, "options": options}
    with (
        dask.config.set(QUIET_DASK),
        SpecCluster(scheduler=scheduler, silence_logs=logging.CRITICAL) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


class LocalPool(Pool):
    """Workers on this machine.

    They are plain subprocesses: dask's own would import the user's script again, which needs a
    ``__main__`` guard, and would outlive a command that is killed.
    """

    local = True

    def __init__(self, workers: int | None) -> None:
        self.cores = min(workers, allowed_cores()) if workers else available_cores()
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._names = (f"local-{number}" for number in itertools.count())
        self._connected: set[str] = set()
        self._false_starts = 0
        self._notices = Notices()

    def memory_limit(self) -> int:
        return memory_limit()

    def threads(self, total: int) -> int:
        # Not by the runs that are missing: a resumed run needs the same threads to give the same bits.
        return max(self.cores // total, 1)

    @contextlib.contextmanager
    def open(self, runs: Sequence[Run], store: RunStore) -> Iterator["Client"]:
        largest = sorted((run.memory_bytes + _WORKER_BYTES for run in runs), reverse=True)[: self.cores]
        memory = shared_memory_limit()
        self._most = max(sum(total <= memory for total in itertools.accumulate(largest)), 1)
        self._staffed = time.monotonic()
        try:
            # They import their libraries while this process starts the scheduler.
            for _ in range(self._most):
                self._start()
            with own_scheduler(host=LOOPBACK) as self._client:
                for process in self._processes.values():
                    self._introduce(process)
                try:
                    yield self._client
                finally:
                    self._stop(20 if isinstance(sys.exception(), StoppedError) else 2.5)
        finally:
            self._stop(0)

    def _start(self) -> "subprocess.Popen[bytes]":
        name = next(self._names)
        paths = os.pathsep.join(os.fspath(path) for path in sys.path if path)
        self._processes[name] = subprocess.Popen(
            [sys.executable, "-P", "-c", _START_WORKER, "-", "--name", name],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            bufsize=0,
            env={**os.environ, **ONE_THREAD, "PYTHONPATH": paths},
        )
        return self._processes[name]

    def _introduce(self, process: "subprocess.Popen[bytes]") -> None:
        assert process.stdin
        with contextlib.suppress(BrokenPipeError):
            process.stdin.write(f"{self._client.cluster.scheduler_address}\n".encode())

    def tend(self, unfinished: int) -> int:
        present = launches(self._client).keys() & self._processes.keys()
        if present - self._connected:
            self._false_starts = 0
        self._connected.update(present)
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


@dataclass
class Launch:
    """The number of workers of a process or a job, of those that have a run, and of those not heard from."""

    workers: int = 0
    busy: int = 0
    silent: int = 0


def launches(client: "Client") -> dict[str, Launch]:
    """Each process or job that has workers at our own scheduler, by its name."""
    from distributed.metrics import time as now

    async def look() -> dict[str, Launch]:
        found: dict[str, Launch] = {}
        for worker in client.cluster.scheduler.workers.values():
            launch = found.setdefault(str(worker.name).partition("/")[0], Launch())
            launch.workers += 1
            launch.busy += bool(worker.processing)
            launch.silent += now() > worker.last_seen + _SILENT_SECONDS
        return found

    return client.sync(look)


class ExistingPool(Pool):
    """The workers of a client, or of the scheduler at an address. They are left running."""

    def __init__(self, target: "Client | str") -> None:
        self._target = target
        self._quiet_until = 0.0
        self._notices = Notices()

    @contextlib.contextmanager
    def open(self, runs: Sequence[Run], store: RunStore) -> Iterator["Client"]:
        from heqcore.sweeps.task import SHARING_RULE, Site

        files = {file for run in runs for file in run.spec.input_files}
        with self._connect() as self._client:
            try:
                with notice_if_slow("waiting for every worker to look for the run store", _SILENT_SECONDS):
                    faults = self._client.run(Site(store, store.identity(), tuple(files)).fault)
            except ImportError as error:
                raise InputError(f"a worker cannot import heqcore ({error}). {SHARING_RULE}") from None
            if fault := next(filter(None, faults.values()), None):
                raise InputError(fault)
            if not faults and isinstance(self._target, str):
                warnings.warn(
                    f"{self._target} has no workers yet; waiting for some", HeqWarning, stacklevel=1
                )
                self._quiet_until = time.monotonic() + _NO_WORKERS_SECONDS
            yield self._client

    def _connect(self) -> contextlib.AbstractContextManager["Client"]:
        from distributed import Client

        if not isinstance(self._target, str):
            return contextlib.nullcontext(self._target)
        try:
            return Client(self._target, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            kind = HeqError if isinstance(error, OSError) else InputError
            raise kind(f"cannot reach a dask scheduler at {self._target}: {error}") from None

    def tend(self, unfinished: int) -> int:
        threads = sum(self._client.nthreads().values())
        if threads:
            self._quiet_until = 0.0
        elif time.monotonic() >= self._quiet_until:
            address = self._client.scheduler.address
            self._notices.tell(f"waiting for workers: the dask scheduler at {address} has none")
        # A cluster that adapts grows only when it sees a backlog.
        return 2 * threads + 2
