"""What a store's path holds."""

from dataclasses import dataclass

from heqcore.versions import Origin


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
