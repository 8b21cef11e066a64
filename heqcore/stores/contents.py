"""Which fields and optional variables a result has, and how they lie in the solver's rows."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from heqcore.stores.variables import FAMILY, SERIES, WORK, giving_way, long_names
from heqcore.stores.zarr_layout import chunk_name


@dataclass(frozen=True)
class Contents:
    """The declared fields, the size of each family among them, and whether work is put in.

    The solver has a row for each member of a family, and one for any other field. ``swept`` has the names
    of a sweep's dimensions.
    """

    field_names: tuple[str, ...]
    counts: Mapping[str, int] = field(default_factory=dict)
    driven: bool = False
    swept: tuple[str, ...] = ()

    @classmethod
    def union(cls, runs: Iterable["Contents"], swept: Sequence[str]) -> "Contents":
        """What holds all of these runs. A plain field counts as the first member of a family of its name."""
        names: dict[str, None] = {}
        counts: dict[str, int] = {}
        driven = False
        for run in runs:
            names |= dict.fromkeys(run.field_names)
            counts |= {name: max(count, counts.get(name, 0)) for name, count in run.counts.items()}
            driven |= run.driven
        return cls(tuple(names), counts, driven, tuple(swept))

    @property
    def n_rows(self) -> int:
        return sum(self.counts.get(name, 1) for name in self.field_names)

    @property
    def n_series(self) -> int:
        """The numbers recorded at each time: the fixed series, each row's mean, and then any work."""
        return len(SERIES) + self.n_rows + self.driven

    def rows(self, name: str) -> int | slice:
        """The index of a field among the rows. For a family it is a slice, which keeps the members' axis."""
        start = sum(self.counts.get(other, 1) for other in self.field_names[: self.field_names.index(name)])
        return slice(start, start + self.counts[name]) if name in self.counts else start

    def members(self, name: str) -> list[tuple[int, ...]]:
        """The index of each of a field's rows along ``member_dims``."""
        return [(member,) for member in range(self.counts[name])] if name in self.counts else [()]

    def member_dims(self, name: str) -> tuple[str, ...]:
        """The dimension of a family's members, or none for a plain field."""
        return (self._free_name(f"{name}_index"),) if name in self.counts else ()

    def member_attrs(self, name: str) -> dict[str, Any]:
        return {"long_name": f"member of {name}", FAMILY: name}

    @property
    def work_name(self) -> str:
        return self._free_name("work")

    def _free_name(self, name: str) -> str:
        return giving_way(name, [*long_names(self.field_names), *self.swept])

    def long_names(self) -> dict[str, str]:
        return long_names(self.field_names) | ({self.work_name: WORK} if self.driven else {})

    def snapshot_chunks(self, snapshot: int, ndim: int) -> list[str]:
        """The file in a run's store of each row of a snapshot on ``ndim`` axes."""
        return [
            chunk_name(name, 1 + len(member) + ndim, snapshot, *member)
            for name in self.field_names
            for member in self.members(name)
        ]
