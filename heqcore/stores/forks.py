"""dask in a forked child, which has none of its parent's threads and would wait for them for ever."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor


def renew_dask_threads_in_children() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_renew)


def _renew() -> None:
    if threaded := sys.modules.get("dask.threaded"):  # Those on which results are read
        vars(threaded)["default_pool"] = None
        threaded.pools.clear()
    if utilities := sys.modules.get("distributed.utils"):  # That on which a scheduler unpacks its tasks
        vars(utilities)["_offload_executor"] = ThreadPoolExecutor(max_workers=1)
