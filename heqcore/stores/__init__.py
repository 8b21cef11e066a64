"""A result on disk. ``Store`` is the way to one; the other modules are its parts and its formats."""

from heqcore.stores.forks import renew_dask_threads_in_children
from heqcore.stores.state import StoreState
from heqcore.stores.store import Store

__all__ = ["Store", "StoreState"]

renew_dask_threads_in_children()
