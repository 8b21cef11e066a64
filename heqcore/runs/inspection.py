"""Looking at a stored result by its path, with what this release knows of earlier ones."""

import os
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from heqcore import versions
from heqcore.runfiles import RunSpec
from heqcore.runs.mended_faults import screen
from heqcore.stores import Store, StoreState

if TYPE_CHECKING:
    pass


def inspect_store(
    path: str | os.PathLike[str], verify: bool = True, spec: RunSpec | None = None
) -> StoreState:
    """The state of the run at ``path``. Without ``verify``, files are checked only by their size.

    Given the run's ``spec``, it can tell a wrong run even if the store's own run file no longer resolves.
    """
    store = Store(path)
    return store.undisturbed(lambda: store.with_work(screen(store, store.examine(verify), spec)))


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
