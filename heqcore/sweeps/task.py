"""A batch of runs, as a dask worker carries it out."""

import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from distributed import get_worker
from distributed.core import Status
from distributed.protocol import pickle

from heqcore.clusters.pool import COMPUTING, LEAVING, SHARING_RULE
from heqcore.errors import DeviceError, HeqError, InputError
from heqcore.kernels import choose_device
from heqcore.runfiles import RunSpec
from heqcore.runs import StoppedError, run_into
from heqcore.stores import StoreState
from heqcore.stores.locks import BusyError
from heqcore.sweeps.store import RunStore
from heqcore.versions import Origin, this_release

# Short runs share a task for about this long, since dask takes some milliseconds over each.
BATCH_SECONDS = 0.5


@dataclass(frozen=True)
class Site:
    """What a worker must see as the command sees it."""

    store: RunStore
    identity: str | None
    files: tuple[Path, ...]
    release: Origin
    device: str = "auto"

    def fault(self) -> str:
        if this_release() != self.release:
            return (
                f"a worker has another version of heqcore, {this_release()} in place of {self.release}; "
                "install the same one everywhere"
            )
        if self.store.identity() != self.identity:
            return f"a worker cannot see the run store {self.store.folder}. {SHARING_RULE}"
        for file in self.files:
            if not file.exists():
                return f"a worker cannot see the input file {file}. {SHARING_RULE}"
        try:
            choose_device(self.device)
        except InputError as error:
            return f"on a worker, {error}"
        return ""


class Job(NamedTuple):
    """A run, with the ``options`` for ``run_into``."""

    spec: RunSpec
    key: str
    options: Mapping[str, Any]


def carry_out(pickled_jobs: bytes, site: Site, topic: str) -> None:
    """Compute the runs in turn. Those that have not begun within ``BATCH_SECONDS`` are left for others."""
    deadline, fault = time.monotonic() + BATCH_SECONDS, site.fault()
    unsent: list[dict[str, Any]] = []
    for job in pickle.loads(pickled_jobs):
        if not _carry_out(job, site, topic, fault, unsent) or time.monotonic() > deadline:
            break
    get_worker().log_event(topic, unsent)


def _carry_out(job: Job, site: Site, topic: str, fault: str, unsent: list[dict[str, Any]]) -> bool:
    """Compute a run, and report on it in events under ``topic``. Returns whether to go on with the next.

    An event is a list. Each item has a run's ``key``, and its ``fraction`` done, a ``notice``, its final
    ``state`` and the ``seconds`` that it took, or why the whole sweep must stop: a ``fault`` of the set-up
    or a ``disk`` error. A state waits among the ``unsent`` for the next event. A return value would be lost
    with the worker.
    """
    spec, key, options = job
    worker, stop = get_worker(), threading.Event()
    task = worker.get_current_task()
    began = reported = time.monotonic()

    def report(**news: Any) -> None:
        worker.log_event(topic, [*unsent, {"key": key, **news}])
        unsent.clear()

    def watch(t: float) -> None:
        nonlocal reported
        # dask cannot interrupt a task, so this one looks whether anybody still wants it.
        wanted = getattr(worker.state.tasks.get(task), "state", None) not in (None, "cancelled")
        if LEAVING.is_set() or not wanted or worker.status in (Status.closing, Status.closed):
            stop.set()
        elif time.monotonic() > reported + 1:
            reported = time.monotonic()
            done, duration = spec.clock.elapsed(t), spec.clock.elapsed(spec.t_end)
            report(fraction=float(done / duration) if duration else 1.0)

    if fault or spec.key != key:
        changed = f"an input file has changed since the sweep began, or differs on a worker. {SHARING_RULE}"
        report(fault=fault or changed)
        return False
    COMPUTING.add(key)
    try:
        state = _attempt(
            spec, site.store, watch, {**options, "stop": stop, "notify": lambda text: report(notice=text)}
        )
        # An event cannot carry NumPy's scalars.
        plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in vars(state).items()}
        unsent.append({"key": key, "state": plain, "seconds": time.monotonic() - began})
        return not stop.is_set()
    except HeqError as error:
        report(disk=str(error))
        return False
    finally:
        COMPUTING.discard(key)


def _attempt(
    spec: RunSpec, store: RunStore, watch: Callable[[float], None], options: Mapping[str, Any]
) -> StoreState:
    if LEAVING.is_set():
        return StoreState("interrupted")
    try:
        store.prepare(spec.key)
        return run_into(spec, store.path(spec.key), progress=watch, packed=True, **options)
    except BusyError:
        return StoreState("running")
    except StoppedError:
        return StoreState("interrupted")
    except (InputError, DeviceError) as error:
        return StoreState("failed", message=str(error))
    except Exception as error:
        if isinstance(error, HeqError) and isinstance(error.__cause__, OSError):
            raise
        return StoreState("failed", message=f"{type(error).__name__}: {error}")
