"""``open_result``: any run or sweep by its path, finished or not.

Where a finished result has newer work beside it, an interrupted sweep's work opens only if it adds runs and
changes none. An unfinished result has what was recorded until about a second ago, or until the last step if
that took longer.
"""

import os
import warnings
from typing import TYPE_CHECKING

from heqcore.errors import HeqWarning
from heqcore.runs.forecast import log_notice
from heqcore.stores import Store
from heqcore.stores.partial import PARTIAL, PendingSweep, partial_run
from heqcore.stores.remote import Remote
from heqcore.urls import url_of

if TYPE_CHECKING:
    import xarray as xr

# A partial result up to this size is read at once, so that nothing the writer does later can affect it.
_LOADED_BYTES = 100_000_000


def open_result(path: str | os.PathLike[str], verify: bool = False) -> "xr.Dataset":
    """The run or the sweep at ``path``, which may be a URL, read lazily.

    Each chunk is checked as it is read, so the Dataset gives the values that the store has now, or raises.
    A small store is also checked whole at once, and with ``verify`` so is a large one.

    A run or a sweep that is running or interrupted gives what it has recorded so far, with a warning. The
    attribute ``partial`` then says how far it has got. Its writer is not disturbed.
    """
    if url := url_of(path):
        return Remote(url).open(verify)
    store = Store(path)
    result = store.undisturbed(lambda: _open(store, verify))
    if PARTIAL in result.attrs:
        warnings.warn(f"{path} is partial: {result.attrs[PARTIAL]}", HeqWarning, stacklevel=2)
    return result


def _open(store: Store, verify: bool) -> "xr.Dataset":
    if (result := _unfinished_sweep(store)) is None and (result := _unfinished_run(store)) is None:
        return store.open(verify)
    result.encoding["source"] = str(store.path.resolve())
    if result.nbytes <= _LOADED_BYTES:
        result.load(scheduler="synchronous")
    return result


def _unfinished_run(store: Store) -> "xr.Dataset | None":
    """The work so far, unless the path holds a finished run that has more to show."""
    if not (previews := store.previews()):
        return None
    preview, running, stored = previews[0], store.is_running(), store.examine(verify=False)
    if stored.state == "foreign":
        return None
    same = preview.trajectory == stored.trajectory
    if stored.finished and not (preview.t > stored.t if same else running):
        if preview.t < stored.t or not same:
            log_notice(f"{store} holds a finished run; the one to replace it is at t = {preview.t:g}")
        return None
    return partial_run(preview, running)


def _unfinished_sweep(store: Store) -> "xr.Dataset | None":
    """Likewise. An earlier output has more to show if it has other runs, and no command is replacing them."""
    if (pending := PendingSweep.into(store.path)) is None:
        return None
    if store.is_sweep() and not store.sweep_damage(verify=False):
        old = store.open()[["run_key", "status"]].compute(scheduler="synchronous")
        keys = set(old["run_key"].values[old["status"].isin(["completed", "diverged"]).values].flat)
        if keys == pending.keys:
            return None
        if not (keys < pending.keys or pending.running):
            log_notice(f"{store} holds an earlier sweep; the one to replace it is interrupted")
            return None
    elif store.examine(verify=False).state != "missing" and not store.is_sweep():
        return None
    return pending.to_dataset()
