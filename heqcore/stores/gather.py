"""The runs of a sweep as one set of arrays, filled a piece at a time, on disk or in memory.

A run with fewer axes is constant along the rest, and one that nothing drives has a ``work`` of 0. A series
is NaN in the runs that lack it. Where runs give it different texts, its attribute ``expression`` has them
all, with semicolons between.
"""

import functools
import json
import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from heqcore.space import AXES
from heqcore.stores.contents import Contents
from heqcore.stores.finals import TIME_DIMS
from heqcore.stores.json_layout import PackedRun
from heqcore.stores.preview import Preview
from heqcore.stores.shared_axes import SharedAxis
from heqcore.stores.state import StoreState
from heqcore.stores.sweep_layout import Label, Layout, Outline
from heqcore.stores.variables import EXTRA_VARIABLES, FINAL_OF, LATER_NUMBERS, ORIGIN, RECORD, SERIES, TALLIES
from heqcore.versions import FORMAT_VERSION, package_versions

StoredRun = PackedRun | Preview
_FILLS = {"b": False, "i": 0, "f": math.nan, "O": ""}
# The attributes of a run of which a sweep lists all the values, with those that older runs are taken to have.
_LISTED = {"method": "spectral", "device": "cpu"}
# What stands for the variables that older runs lack.
_LATER = dict.fromkeys(LATER_NUMBERS, math.nan) | {"computed_on": ""}


class Planned(Protocol):
    """What a run has asked for."""

    @property
    def times(self) -> np.ndarray: ...
    @property
    def snapshots(self) -> np.ndarray: ...
    def run_file(self) -> dict[str, Any]: ...


class Pieces(Protocol):
    def put(self, index: tuple[int, ...], values: Any, places: tuple[np.ndarray, ...] = ()) -> None:
        """Set the piece at ``index``, or only its ``places`` along each of the other axes.

        The ``values`` of a snapshot come as a function that reads them.
        """


Array = TypeVar("Array", bound=Pieces)


def outer_index(places: tuple[np.ndarray, ...]) -> tuple[Any, ...]:
    """The index of all combinations of these rising places. Slices are far quicker, where they will do."""
    if all(each[-1] - each[0] + 1 == len(each) for each in places):
        return tuple([slice(each[0], each[-1] + 1) for each in places])
    return np.ix_(*places)


def label_text(value: Any) -> str:
    if value is None:
        return "none"
    return value if isinstance(value, str) else json.dumps(value, default=str, ensure_ascii=False)


def label_array(labels: Sequence[Label]) -> np.ndarray:
    """Numbers if all are numbers, with NaN for a run that has no such key; otherwise text."""
    kinds = {type(value) for value in labels}
    if kinds == {bool}:
        return np.array(labels, bool)
    if all(type(value) is int and abs(value) < 2**63 for value in labels):
        return np.array(labels, np.int64)
    if all(value is None or (type(value) in (int, float) and float(value) == value) for value in labels):
        return np.array(labels, float)
    return np.array([label_text(value) for value in labels], object)


class Gathering(Generic[Array]):
    """``open_run`` gives what there is of the run with a key, and ``planned`` what each has asked for.

    ``new_array`` takes a name, the sizes, the number of leading dimensions that index a piece, the fill
    value and the attributes.

    The axes have the times that were asked for. If any run has stopped at a time of its own, each variable
    along them gets a second one for the runs' last values.
    """

    def __init__(
        self,
        layout: Layout,
        states: Mapping[str, StoreState],
        open_run: Callable[[str], StoredRun | None],
        new_array: Callable[[str, dict[str, int], int, Any, dict[str, Any]], Array],
        planned: Mapping[str, Planned],
    ) -> None:
        self._layout, self._states, self._open, self._new_array = layout, states, open_run, new_array
        self._planned = planned
        swept = [coordinate.name for coordinate in layout.coordinates]
        self._contents = contents = Contents.union([run.contents for run in layout.outlines.values()], swept)
        self._origin, self._record = list(map(contents.free_name, ORIGIN)), contents.free_name("run_record")
        labels = EXTRA_VARIABLES | dict(zip(self._origin, ORIGIN.values(), strict=True))
        labels[self._record] = RECORD
        self._attrs = contents.attrs() | {name: {"long_name": label} for name, label in labels.items()}
        self._listed: dict[str, set[str]] = {name: set() for name in _LISTED}
        self._versions = ""
        # The runs whose last time is not on an axis, with the name of that
        self._off_axis: set[tuple[str, str]] = set()
        self._axes = self._shared_axes()
        self._space = [axis for axis in AXES if axis in self._axes]
        self.arrays: dict[str, Array] = {}
        self._finals: dict[str, Array] = {}

    def _times_asked_for(self, key: str, stored: StoredRun | None, dim: str) -> np.ndarray:
        if stored and not self._states[key].stopped:
            return stored.values[dim]
        plan = self._planned.get(key)
        asked = np.empty(0) if plan is None else plan.times if dim == "time" else plan.snapshots
        if not stored:
            return asked
        own = stored.values[dim]
        if own[-1] not in asked:
            self._off_axis.add((key, dim))
        return np.concatenate([own[:-1], asked[asked >= own[-1]]])

    def _shared_axes(self) -> dict[str, SharedAxis]:
        axes: dict[str, SharedAxis] = defaultdict(SharedAxis)
        for key in self._layout.outlines:
            stored = self._open(key)
            for dim in TIME_DIMS:
                axes[dim].add(self._times_asked_for(key, stored, dim), {})
        for grid in {repr(run.grid): run.grid for run in self._layout.outlines.values()}.values():
            for index, (axis, points) in enumerate(grid.coordinates().items()):
                axes[axis].add(points, grid.axis_attrs(index))
        for name, shared in axes.items():
            shared.merge(spatial=name in AXES)
        # Default times lie on each run's own steps. Their union would leave a coarse run's values apart
        # from each other, with NaN between, and a plot would show no line for it.
        if not self._layout.named_times:
            axes["time"].keep_common()
        return dict(axes)

    def fill(self) -> dict[str, Any]:
        """Make all the ``arrays``. Returns the result's attributes."""
        layout = self._layout
        self._declare_variables()
        for index, key in sorted(layout.cells.items()):
            self._copy(index, key)
        for name, key, dim, labels in layout.coordinates:
            self._coordinate(name, dim, label_array(labels), {"long_name": name, "key": key})
        for name, axis in self._axes.items():
            points = axis.decimals() if layout.spaced_times and name not in AXES else axis.points
            self._coordinate(name, name, points, self._attrs[name] | axis.attrs)
        for name, (_, members, attrs) in self._contents.member_coordinates().items():
            self._coordinate(name, name, members, attrs)
        joined = [coordinate.name for coordinate in layout.coordinates if coordinate.name != coordinate.dim]
        return {
            "format_version": FORMAT_VERSION,
            "kind": "sweep",
            **{name: " and ".join(sorted(found, reverse=True)) for name, found in self._listed.items()},
            "run_file": layout.run_file,
            "versions": self._versions or json.dumps(package_versions()),
            # By this attribute xarray knows them from variables.
            **({"coordinates": " ".join(joined)} if joined else {}),
        }

    def _declare_variables(self) -> None:
        contents, layout, swept = self._contents, self._layout, self._layout.sizes
        lengths = {name: len(axis.points) for name, axis in self._axes.items()}
        lengths |= {contents.member_dims(name)[0]: count for name, count in contents.counts.items()}
        # Counts stay whole numbers unless some cell needs a NaN.
        full = len(layout.cells) == math.prod(swept.values())
        whole = full and all(self._states[key].finished for key in layout.outlines)
        has_stops = any(self._states[key].stopped for key in layout.outlines)

        def new(name: str, fill: Any, dims: Sequence[str], attrs: dict[str, Any]) -> Array:
            sizes = swept | {dim: lengths[dim] for dim in dims}
            # A field comes one state of one member at a time, and anything else a run at a time.
            leading = len(sizes) - len(self._space) if self._space[0] in dims else len(swept)
            self.arrays[name] = self._new_array(name, sizes, leading, fill, attrs)
            return self.arrays[name]

        def declare_final(name: str, fill: Any, *dims: str) -> None:
            attrs = {"long_name": f"final {self._attrs[name]['long_name']}", FINAL_OF: name}
            self._finals[name] = new(contents.free_name(f"final_{name}"), fill, dims, attrs)

        def declare(name: str, fill: Any, *dims: str) -> None:
            new(name, fill, dims, self._attrs[name])
            if dims and has_stops:
                declare_final(name, fill, *dims[1:])

        for dim in TIME_DIMS if has_stops else ():
            declare_final(dim, math.nan)
        for name in contents.stored_names:
            declare(
                name,
                np.dtype(contents.dtype).type(math.nan),
                "snapshot",
                *contents.member_dims(name),
                *self._space,
            )
        for name, (dims, _, _) in contents.label_series(np.empty((0, contents.n_series))).items():
            declare(name, math.nan, *dims)
        declare("status", "not_run")
        for name in ("message", *EXTRA_VARIABLES, self._record):
            declare(name, "")
        declare(contents.stopped_name, math.nan)
        for name, (kind, _) in TALLIES.items():
            declare(name, 0 if kind is int and whole else math.nan)
        declare("wall_seconds", math.nan)
        for name, fill in _LATER.items():
            declare(contents.free_name(name), fill)
        declare(self._origin[0], "")
        declare(self._origin[1], 0 if whole else math.nan)

    def _copy(self, index: tuple[int, ...], key: str) -> None:
        state, own = self._states[key], self._layout.outlines[key].contents
        texts = {"status": state.state, "message": state.message, "warnings": "\n".join(state.warnings)}
        for name, text in (texts | {"run_key": key}).items():
            self.arrays[name].put(index, text)
        if (stored := self._open(key)) is None:
            if plan := self._planned.get(key):
                self.arrays[self._record].put(index, json.dumps({"run_file": json.dumps(plan.run_file())}))
            return
        values = stored.values
        self.arrays[self._record].put(index, json.dumps(stored.attrs))
        for name, found in self._listed.items():
            found.add(str(stored.attrs.get(name, _LISTED[name])))
        self._versions = self._versions or str(stored.attrs["versions"])
        for name, value in zip(self._origin, (state.release, state.revision), strict=True):
            self.arrays[name].put(index, value)
        for name in (*TALLIES, "wall_seconds"):
            self.arrays[name].put(index, values.get(name, math.nan))
        self.arrays[self._contents.stopped_name].put(index, values.get(own.stopped_name, math.nan))
        for name, fill in _LATER.items():
            value = np.asarray(values.get(own.free_name(name), fill)).item()
            self.arrays[self._contents.free_name(name)].put(index, value)

        shared = {dim: values[dim][: -1 if (key, dim) in self._off_axis else None] for dim in TIME_DIMS}
        ended = [dim for dim in TIME_DIMS if self._finals and state.state == "completed" and len(values[dim])]
        for dim in ended:
            self._finals[dim].put(index, values[dim][-1])
        frames = self._axes["snapshot"].places(shared["snapshot"]).tolist()
        self._copy_fields(index, stored, self._layout.outlines[key], frames, "snapshot" in ended)
        (rows,) = np.nonzero(self._axes["time"].holds(shared["time"]))
        places = self._axes["time"].places(shared["time"])
        for name, series in self._series(values, own).items():
            members = tuple(map(np.arange, series.shape[1:]))
            if len(rows):
                self.arrays[name].put(index, series[rows], (places, *members))
            if "time" in ended:
                self._finals[name].put(index, series[-1], members)

    def _copy_fields(
        self, index: tuple[int, ...], stored: StoredRun, outline: Outline, frames: list[int], final: bool
    ) -> None:
        """Put the first snapshots in the places ``frames``, and perhaps the last among the ``final`` ones."""
        own, last = outline.contents, len(stored.values["snapshot"]) - 1
        points = tuple(
            self._axes[axis].places(stored.values[axis])
            if axis in outline.grid.axes
            else np.arange(len(self._axes[axis].points))
            for axis in self._space
        )
        for name in own.stored_names:
            targets = [(self.arrays[name], (*index, at), frame) for frame, at in enumerate(frames)]
            targets += [(self._finals[name], index, last)] if final else []
            # A plain field is the first member of the family that other runs have under its name.
            members = list(zip(own.members(name), self._contents.members(name), strict=False))
            for array, place, frame in targets:
                for member, shared in members:
                    read = functools.partial(_snapshot, stored, (name, frame, *member), len(self._space))
                    array.put((*place, *shared), read, points)

    def _series(self, values: Mapping[str, np.ndarray], own: Contents) -> dict[str, np.ndarray]:
        """A run's variables along time, with the names and the dimensions that they have in the sweep."""
        series = {name: values[name] for name in (*SERIES, *own.series)}
        for name in own.field_names:
            means = values[f"mean_{name}"]
            series[f"mean_{name}"] = means.reshape(len(means), -1) if name in self._contents.counts else means
        if self._contents.driven:
            no_work = np.where(np.isnan(series["energy"]), np.nan, 0.0)
            series[self._contents.work_name] = values[own.work_name] if own.driven else no_work
        return series

    def _coordinate(self, name: str, dim: str, values: np.ndarray, attrs: dict[str, Any]) -> None:
        self.arrays[name] = self._new_array(name, {dim: len(values)}, 0, _FILLS[values.dtype.kind], attrs)
        if len(values):
            self.arrays[name].put((), values, (np.arange(len(values)),))


def _snapshot(stored: StoredRun, which: tuple[Any, ...], ndim: int) -> np.ndarray:
    """A run with fewer axes than the others is constant along those that it lacks."""
    values = stored.snapshot(*which)
    return values[(..., *[None] * (ndim - values.ndim))]
