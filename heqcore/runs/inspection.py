"""Looking at a stored result by its path, with what this release knows of earlier ones."""

import os
import warnings
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from heqcore import versions
from heqcore.errors import HeqWarning
from heqcore.runfiles import RunSpec
from heqcore.runs.mended_faults import faults_in_sweep, screen
from heqcore.stores import Store, StoreState

if TYPE_CHECKING:
    import xarray as xr


def inspect_store(
    path: str | os.PathLike[str], verify: bool = True, spec: RunSpec | None = None
) -> StoreState:
    """The state of the run at ``path``. Without ``verify``, files are checked only by their size.

    Given the run's ``spec``, it can tell a wrong run even if the store's own run file no longer resolves.
    """
    store = Store(path)
    return store.with_work(screen(store, store.examine(verify), spec))


def open_result(path: str | os.PathLike[str], verify: bool = False) -> "xr.Dataset":
    """The run or the sweep at ``path``, read lazily. It warns if a fault since mended has made that wrong.

    Each chunk is checked as it is read, so the Dataset gives the values that the store has now, or raises.
    A small store is also checked whole at once, and with ``verify`` so is a large one.
    """
    store = Store(path)
    result = store.open(verify)
    if store.is_sweep():
        faults = [fault for fault in faults_in_sweep(result).flat if fault]
        problem = faults and f"{len(faults):,} of its runs cannot be trusted; in the first, {faults[0]}"
    else:
        stored = screen(store, store.examine(verify=False))
        problem = stored.message if stored.state == "wrong" else ""
    if problem:
        warnings.warn(
            f"{path}: {problem}. The command that made it computes that again.", HeqWarning, stacklevel=2
        )
    return result


def remove_store(path: Path) -> None:
    """Remove a run and any unfinished work on it."""
    Store(path).remove()


def outdated_note(states: Iterable[StoreState]) -> str:
    """How many of these runs are kept from an earlier revision of the numerics, or "" if none is."""
    counts = Counter(state.origin for state in states if state.outdated and state.state != "wrong")
    if not counts:
        return ""
    total = counts.total()
    origins = ", ".join(
        f"{count:,} from {origin}" if counts.keys() - {origin} else str(origin)
        for origin, count in counts.items()
    )
    runs, verb, them = ("1 run comes", "is", "it") if total == 1 else (f"{total:,} runs come", "are", "them")
    return (
        f"{runs} from an earlier revision of the numerics, and {verb} kept: {origins}. This is revision "
        f"{versions.NUMERICS_REVISION}; --recompute-outdated (recompute_outdated=True in Python) computes "
        f"{them} again."
    )
