"""What a store's path holds."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from heqcore import versions
from heqcore.stores.variables import origin_entries, read_origin
from heqcore.versions import FORMAT_VERSION, Origin

# What a manifest has of a StoreState under the same name. Earlier ones may lack "stopped".
_FACTS = ("t", "t_end", "message", "warnings", "trajectory", "extent", "stopped")


@dataclass(frozen=True)
class StoreState:
    """``state`` is completed, diverged, running, interrupted, damaged, missing or foreign.

    ``t`` is the time reached; ``computed`` says whether the call that returned this did any work. ``release``
    and ``revision`` are those that began the run. A completed run was ``stopped`` if a test or a callback
    ended it, at ``t``.
    """

    state: str
    t: float = 0.0
    t_end: float | None = None
    message: str = ""
    warnings: tuple[str, ...] = ()
    trajectory: str | None = None
    extent: str | None = None
    computed: bool = False
    release: str = ""
    revision: int | None = None
    stopped: bool = False

    @classmethod
    def from_manifest(cls, manifest: dict[str, Any], damage: str) -> "StoreState":
        if damage:
            identity = {name: manifest[name] for name in ("t_end", "trajectory", "extent")}
            return cls("damaged", message=damage, **identity)
        facts = {name: manifest[name] for name in _FACTS if name in manifest}
        facts["warnings"] = tuple(facts["warnings"])
        return cls(manifest["status"], **facts, **read_origin(manifest)._asdict())

    def to_manifest(self) -> dict[str, Any]:
        assert self.origin
        facts = {name: getattr(self, name) for name in _FACTS}
        return {
            "format_version": FORMAT_VERSION,
            "status": self.state,
            **facts,
            **origin_entries(self.origin),
        }

    @property
    def finished(self) -> bool:
        return self.state in ("completed", "diverged")

    @property
    def origin(self) -> Origin | None:
        return None if self.revision is None else Origin(self.release, self.revision)

    @property
    def outdated(self) -> bool:
        """Whether an earlier revision of the numerics computed any of it."""
        return self.origin is not None and self.origin.outdated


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
