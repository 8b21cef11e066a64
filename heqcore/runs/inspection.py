"""Looking at a stored result by its path."""

import os
from collections import Counter
from collections.abc import Iterable

from heqcore import versions
from heqcore.stores import Store, StoreState


def inspect_store(path: str | os.PathLike[str], verify: bool = True) -> StoreState:
    """The state of the run at ``path``. Without ``verify``, files are checked only by their size."""
    store = Store(path)
    return store.undisturbed(lambda: store.with_work(store.examine(verify)))


def outdated_note(states: Iterable[StoreState]) -> str:
    """How many of these runs are kept from an earlier revision of the numerics, or "" if none is."""
    counts = Counter(state.origin for state in states if state.outdated)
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
