"""Workers of a dask cluster that is already there."""

import contextlib
import time
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

from heqcore.clusters.notices import Notices, notice_if_slow
from heqcore.clusters.pool import NO_WORKERS_SECONDS, SHARING_RULE, SILENT_SECONDS, Pool, Workload
from heqcore.errors import HeqError, HeqWarning, InputError

if TYPE_CHECKING:
    from distributed import Client


class ExistingPool(Pool):
    """The workers of a client, or of the scheduler at an address. They are left running."""

    def __init__(self, target: "Client | str") -> None:
        self._target = target
        self._quiet_until = 0.0
        self._notices = Notices()

    @contextlib.contextmanager
    def open(self, work: Workload) -> Iterator["Client"]:
        with self._connect() as self._client:
            try:
                with notice_if_slow("waiting for every worker to look for the run store", SILENT_SECONDS):
                    faults = self._client.run(work.check)
            except ImportError as error:
                raise InputError(f"a worker cannot import heqcore ({error}). {SHARING_RULE}") from None
            if fault := next(filter(None, faults.values()), None):
                raise InputError(fault)
            if not faults and isinstance(self._target, str):
                warnings.warn(
                    f"{self._target} has no workers yet; waiting for some", HeqWarning, stacklevel=1
                )
                self._quiet_until = time.monotonic() + NO_WORKERS_SECONDS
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
