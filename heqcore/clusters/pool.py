"""What every source of dask workers provides, and the scheduler that our own pools share."""

import contextlib
import logging
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from heqcore.clusters.credentials import WithoutWebServer, mutual_tls, new_credentials
from heqcore.kernels import gpu_index

if TYPE_CHECKING:
    from distributed import Client

# Workers inherit these from Snakemake or a batch system, and N workers would start N threads each.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# No modules of web pages to import, and none of the sampling that keeps taking the GIL from a run.
QUIET_DASK: dict[str, Any] = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
}
# dask imports modules from its scratch folder, so each server gets one that no other account can write to.
SCRATCH_PREFIX = "heq-scratch-"
MOST_FALSE_STARTS = 3
# A worker's heartbeat comes every 5 s at most.
SILENT_SECONDS = 30
# Our own workers set LEAVING when they are told to end, and then wait for COMPUTING to be empty.
LEAVING = threading.Event()
COMPUTING: set[str] = set()

SHARING_RULE = (
    "The run store, the input files and the Python environment must be on a file system that every worker "
    "shares, at the same paths."
)


def own_gpu(slot: int) -> dict[str, str]:
    """The environment in which a worker sees only one of the GPUs that this process may use."""
    allowed = os.environ.get("CUDA_VISIBLE_DEVICES")
    own = str(slot) if allowed is None else "".join(allowed.split(",")[slot : slot + 1]).strip()
    return {"CUDA_VISIBLE_DEVICES": own}


@dataclass(frozen=True)
class Workload:
    """What a pool needs to know of the runs that it is opened for."""

    memory_bytes: Sequence[int]
    """Of each run."""
    folder: Path
    """The run store, which every worker sees."""
    check: Callable[[], str]
    """Called on a worker, it says why that one cannot do the work, or gives ""."""


class Pool:
    """A source of dask workers. It starts nothing until it is opened."""

    local = False

    def __init__(self, device: str) -> None:
        self.on_gpus = gpu_index(device) is not None
        self.device = device
        """The name of that on which the workers compute."""

    def check_device(self) -> None:
        """Refuse one that cannot be used, if that is known before any worker starts."""

    def memory_limit(self) -> int:
        """The bytes that one run may take."""
        return sys.maxsize

    def threads(self, total: int) -> int:
        """The threads of each run, in a sweep of ``total`` runs."""
        return 1

    def open(self, work: Workload) -> contextlib.AbstractContextManager["Client"]:
        """A client whose workers will do this work."""
        raise NotImplementedError

    def tend(self, unfinished: int) -> int:
        """Replace lost workers and let go of spare ones. Return how many runs to have submitted."""
        raise NotImplementedError


@contextlib.contextmanager
def own_scheduler(**options: Any) -> Iterator["Client"]:
    """A scheduler in this process with new credentials and no workers, and a client of it."""
    import dask
    from distributed import Client, Scheduler, SpecCluster

    class SweepScheduler(WithoutWebServer, Scheduler):
        def __init__(self, **options: Any) -> None:
            with dask.config.set(temporary_directory=scratch):
                super().__init__(**options)

    security = mutual_tls(new_credentials())
    options = {"port": 0, **options, "dashboard": False, "protocol": "tls", "security": security}
    scheduler = {"cls": SweepScheduler, "options": options}
    with (
        tempfile.TemporaryDirectory(prefix=SCRATCH_PREFIX, ignore_cleanup_errors=True) as scratch,
        dask.config.set(QUIET_DASK),
        SpecCluster(scheduler=scheduler, security=security, silence_logs=logging.CRITICAL) as cluster,
        Client(cluster, security=security, set_as_default=False) as client,
    ):
        yield client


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
            launch.silent += now() > worker.last_seen + SILENT_SECONDS
        return found

    return client.sync(look)
