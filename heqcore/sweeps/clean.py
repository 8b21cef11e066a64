"""The removal of runs that no sweep uses."""

import contextlib
from pathlib import Path

from heqcore.errors import InputError
from heqcore.stores import Store
from heqcore.stores.locks import BusyError
from heqcore.sweeps.store import RunStore


def remove_unused(path: Path, dry_run: bool = False) -> dict[str, int]:
    """Remove the runs that no sweep uses from the run store at, or of, ``path``. Return the bytes of each."""
    store = RunStore.at(path)
    if not store.exists():
        store = RunStore.last_used_by(path) or store
    if not store.exists():
        raise InputError(f"{path} is neither a run store nor the result of a sweep that has one")
    used, removed = store.in_use(), {}
    for key, entries in store.entries().items():
        if key in used or Store(store.path(key)).state(verify=False).state == "running":
            continue
        with contextlib.suppress(BusyError, FileNotFoundError):
            files = [file for entry in entries for file in (entry, *entry.rglob("*")) if file.is_file()]
            size = sum(file.stat().st_size for file in files)
            if not dry_run:
                store.remove(key)
            removed[key] = size
    return removed
