"""Workers of a dask cluster that is already there."""

import contextlib
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING

from heqcore.clusters.notices import Notices, show_notice
from heqcore.clusters.pool import SHARING_RULE, SILENT_SECONDS, Pool, Workload
from heqcore.errors import HeqError, InputError

if TYPE_CHECKING:
    from distributed import Client


class ExistingPool(Pool):
    """The workers of a client, or of the scheduler at an address. They are left running."""

    def __init__(self, target: "Client | str", device: str = "auto") -> None:
        super().__init__(device)
        self._target = target
        self._notices = Notices()

    @contextlib.contextmanager
    def open(self, work: Workload) -> Iterator["Client"]:
        with self._connect() as self._client:
            text = "waiting for every worker to look for the run store"
            if_slow = threading.Timer(SILENT_SECONDS, show_notice, [text])
            if_slow.start()
            try:
                faults = self._client.run(work.check)
            except ImportError as error:
                raise InputError(f"a worker cannot import heqcore ({error}). {SHARING_RULE}") from None
            finally:
                if_slow.cancel()
            if fault := next(filter(None, faults.values()), None):
                raise InputError(fault)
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
        if not threads:
            address = self._client.scheduler.address
            self._notices.tell(f"waiting for workers: the dask scheduler at {address} has none")
        # A cluster that adapts grows only when it sees a backlog.
        return 2 * threads + 2
