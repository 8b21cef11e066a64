"""Which fields and optional variables a result has, and how they lie in the solver's rows."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from heqcore.stores.variables import (
    COMPUTED_ON,
    EXPRESSION,
    FAMILY,
    GRAINS,
    GRAINS_OF,
    LATER_NUMBERS,
    SERIES,
    STOPPED_AT,
    TIMED_MODEL,
    WORK,
    giving_way,
    long_names,
)
from heqcore.stores.zarr_layout import chunk_name

# A variable as xarray takes it: its dimensions, its values and its attributes.
Labelled = tuple[tuple[str, ...], np.ndarray, dict[str, Any]]


@dataclass(frozen=True)
class Contents:
    """The declared fields, the size of each family among them, and whether work is put in.

    The solver has a row for each member of a family, and one for any other field. ``series`` and ``derived``
    have the texts of a user's own outputs, and ``swept`` the names of a sweep's coordinates. A ``timed``
    model depends on t. ``dtype`` is that of the snapshots. ``grains`` has the name of the map of each family
    that keeps its grains apart.
    """

    field_names: tuple[str, ...]
    counts: Mapping[str, int] = field(default_factory=dict)
    driven: bool = False
    series: Mapping[str, str] = field(default_factory=dict)
    derived: Mapping[str, str] = field(default_factory=dict)
    swept: tuple[str, ...] = ()
    timed: bool = False
    dtype: str = "float64"
    grains: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def union(cls, runs: Iterable["Contents"], swept: Sequence[str]) -> "Contents":
        """What holds all of these runs. A plain field counts as the first member of a family of its name."""
        runs = list(runs)
        counts: dict[str, int] = {}
        for run in runs:
            counts |= {name: max(count, counts.get(name, 0)) for name, count in run.counts.items()}
        return cls(
            field_names=tuple(dict.fromkeys(name for run in runs for name in run.field_names)),
            counts=counts,
            driven=any(run.driven for run in runs),
            series=_joined(run.series for run in runs),
            derived=_joined(run.derived for run in runs),
            swept=tuple(swept),
            timed=any(run.timed for run in runs),
            dtype=max(run.dtype for run in runs),
            grains={family: name for run in runs for family, name in run.grains.items()},
        )

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "Contents":
        """The reverse of ``vars``, for one run."""
        parts = {name: data[name] for name in ("counts", "driven", "series", "derived")}
        return cls(
            tuple(data["field_names"]),
            **parts,
            timed=data.get("timed", False),
            dtype=data.get("dtype", "float64"),
            grains=data.get("grains", {}),
        )

    def with_grains(self, families: Iterable[str]) -> "Contents":
        return replace(self, grains={family: self.free_name(f"{family}_grain") for family in families})

    @property
    def stored_names(self) -> tuple[str, ...]:
        """The variables along ``snapshot``."""
        return *self.field_names, *self.grains.values(), *self.derived

    @property
    def n_stored(self) -> int:
        """The rows of a snapshot: the solver's, the maps of grains, and then the derived fields."""
        return self.first_derived + len(self.derived)

    @property
    def first_derived(self) -> int:
        return self.n_rows + len(self.grains)

    @property
    def n_rows(self) -> int:
        return sum(self.counts.get(name, 1) for name in self.field_names)

    @property
    def n_series(self) -> int:
        """The numbers recorded at each time: the fixed series, each row's mean, any work, and a user's."""
        return len(SERIES) + self.n_rows + self.driven + len(self.series)

    def rows(self, name: str) -> int | slice:
        """The index of a field among the rows. For a family it is a slice, which keeps the members' axis."""
        start = sum(self.counts.get(other, 1) for other in self.stored_names[: self.stored_names.index(name)])
        return slice(start, start + self.counts[name]) if name in self.counts else start

    def members(self, name: str) -> list[tuple[int, ...]]:
        """The index of each of a field's rows along ``member_dims``."""
        return [(member,) for member in range(self.counts[name])] if name in self.counts else [()]

    def member_dims(self, name: str) -> tuple[str, ...]:
        """The dimension of a family's members, or none for a plain field."""
        return (self.free_name(f"{name}_index"),) if name in self.counts else ()

    def member_coordinates(self) -> dict[str, Labelled]:
        coordinates: dict[str, Labelled] = {}
        for name, count in self.counts.items():
            (dim,) = self.member_dims(name)
            attrs = {"long_name": f"member of {name}", FAMILY: name}
            coordinates[dim] = (dim,), np.arange(1, count + 1), attrs
        return coordinates

    def label_fields(self, frames: Any, dims: tuple[str, ...]) -> dict[str, Labelled]:
        """The variables in ``frames``, which has the axes snapshot, row, x, y, z; ``dims`` leaves out row."""
        attrs = self.attrs()
        return {
            name: ((dims[0], *self.member_dims(name), *dims[1:]), frames[:, self.rows(name)], attrs[name])
            for name in self.stored_names
        }

    def label_series(self, table: np.ndarray) -> dict[str, Labelled]:
        """The variables in ``table``, which has ``n_series`` columns and a line for each time."""
        attrs, series = self.attrs(), {}

        def add(name: str, values: np.ndarray, *dims: str) -> None:
            series[name] = ("time", *dims), values.copy(), attrs[name]

        fixed, means, others = np.split(table, [len(SERIES), len(SERIES) + self.n_rows], axis=1)
        for name, values in zip(SERIES, fixed.T, strict=True):
            add(name, values)
        for name in self.field_names:
            add(f"mean_{name}", means[:, self.rows(name)], *self.member_dims(name))
        for name, values in zip([self.work_name] * self.driven + [*self.series], others.T, strict=True):
            add(name, values)
        return series

    @property
    def work_name(self) -> str:
        return self.free_name("work")

    @property
    def stopped_name(self) -> str:
        return self.free_name("stopped_at")

    def free_name(self, name: str) -> str:
        """What a built-in variable is called, which gives way to a user's own."""
        return giving_way(name, [*long_names(self.field_names), *self.series, *self.derived, *self.swept])

    def attrs(self) -> dict[str, dict[str, Any]]:
        """Of each variable, and of the coordinates of time and space."""
        labels = long_names(self.field_names) | {self.stopped_name: STOPPED_AT}
        labels |= {
            self.free_name(name): label
            for name, label in (LATER_NUMBERS | {"computed_on": COMPUTED_ON}).items()
        }
        labels |= {self.work_name: WORK} if self.driven else {}
        own = {
            name: {"long_name": name, EXPRESSION: text}
            for name, text in {**self.series, **self.derived}.items()
        }
        attrs: dict[str, dict[str, Any]] = {name: {"long_name": label} for name, label in labels.items()}
        attrs["snapshot"] |= {TIMED_MODEL: 1} if self.timed else {}
        for family, name in self.grains.items():
            attrs[family][GRAINS], attrs[name] = name, {"long_name": f"grain of {family}", GRAINS_OF: family}
        return attrs | own

    def snapshot_chunks(self, snapshot: int, ndim: int) -> list[str]:
        """The file in a run's store of each row of a snapshot on ``ndim`` axes."""
        return [
            chunk_name(name, 1 + len(member) + ndim, snapshot, *member)
            for name in self.stored_names
            for member in self.members(name)
        ]


def _joined(blocks: Iterable[Mapping[str, str]]) -> dict[str, str]:
    """Where runs give one name different texts, all of them, with semicolons between."""
    texts: dict[str, dict[str, None]] = {}
    for block in blocks:
        for name, text in block.items():
            texts.setdefault(name, {})[text] = None
    return {name: "; ".join(found) for name, found in texts.items()}
