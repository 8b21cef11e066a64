"""The runs of a sweep gathered into one zarr store, a piece at a time."""

import json
import math
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from heqcore.errors import InputError
from heqcore.runs import FORMAT_VERSION, PackedRun, package_versions
from heqcore.space import AXES
from heqcore.stores import Store, StoreState
from heqcore.stores.contents import Contents
from heqcore.stores.manifest import seal, size_and_checksum
from heqcore.stores.sweep_output import CHECKSUM_FILE, CHECKSUM_GROUP, MARK, origin_names
from heqcore.stores.variables import ORIGIN, SERIES, TALLIES
from heqcore.stores.zarr_layout import GROUP, metadata_files
from heqcore.sweeps.chunks import ChunkedArray
from heqcore.sweeps.dimensions import coordinate
from heqcore.sweeps.plan import EXTRA_VARIABLES, Plan, Run
from heqcore.sweeps.shared_axes import SharedAxis
from heqcore.sweeps.store import RunStore

_FILLS = {"b": False, "i": 0, "f": math.nan, "O": ""}


def check_output(path: Path) -> None:
    """Refuse a path that holds anything but an earlier result of a sweep."""
    if path.exists() and not Store(path).is_sweep() and not (path.is_dir() and not any(path.iterdir())):
        raise InputError(
            f"{path} exists and is not the result of a sweep, so it is left as it is; choose another path"
        )


def collect(plan: Plan, store: RunStore, states: Mapping[str, StoreState], output: Path) -> None:
    """Replace ``output`` with the sweep's result, whole or not at all."""
    target = Store(output)
    with target.writing(wait=True):
        check_output(output)
        # Listing a folder makes a network file system forget that the new runs were absent.
        store.entries()
        with target.replacing() as folder:
            _Result(plan, store, states, folder).write()


class _Result:
    def __init__(self, plan: Plan, store: RunStore, states: Mapping[str, StoreState], folder: Path) -> None:
        self.plan, self.store, self.states, self.folder = plan, store, states, folder
        swept = [dimension.name for dimension in plan.dimensions]
        self.contents = Contents.union((run.spec.contents for run in plan.cells.values()), swept)
        self.origin = origin_names([*plan.field_names, *swept])
        self.labels = self.contents.long_names() | EXTRA_VARIABLES
        self.labels |= zip(self.origin, ORIGIN.values(), strict=True)
        self.axes = self._shared_axes()
        self.space = [axis for axis in AXES if axis in self.axes]
        self.arrays: dict[str, ChunkedArray] = {}

    def _open(self, run: Run) -> PackedRun | None:
        return PackedRun(self.store.path(run.key)) if self.states[run.key].finished else None

    def _shared_axes(self) -> dict[str, SharedAxis]:
        axes: dict[str, SharedAxis] = defaultdict(SharedAxis)
        for run in self.plan.runs.values():
            stored, grid = self._open(run), run.spec.grid
            axes["time"].add(stored.values["time"] if stored else run.spec.times, {})
            axes["snapshot"].add(stored.values["snapshot"] if stored else run.spec.snapshots, {})
            for index, (axis, points) in enumerate(grid.coordinates().items()):
                axes[axis].add(points, {"boundary": grid.boundary[index], "length": grid.length[index]})
        for name, shared in axes.items():
            shared.merge(spatial=name in AXES)
        # Default times lie on each run's own steps. Their union would leave a coarse run's values apart
        # from each other, with NaN between, and a plot would show no line for it.
        if not any("times" in run.spec.output for run in self.plan.runs.values()):
            axes["time"].keep_common()
        return dict(axes)

    def write(self) -> None:
        self._declare_variables()
        for index, run in sorted(self.plan.cells.items()):
            self._copy(index, run)
        for dimension in self.plan.dimensions:
            attrs = {"long_name": dimension.name, "key": dimension.key}
            self._coordinate(dimension.name, coordinate(dimension.labels), attrs)
        for name, axis in self.axes.items():
            self._coordinate(name, axis.points, {"long_name": self.labels[name], **axis.attrs})
        for name, count in self.contents.counts.items():
            (dim,) = self.contents.member_dims(name)
            self._coordinate(dim, np.arange(1, count + 1), self.contents.member_attrs(name))
        self._finish()

    def _finish(self) -> None:
        """Write the last chunks, the metadata, and the checksums of all."""
        files: dict[str, tuple[int, int]] = {}
        for array in self.arrays.values():
            array.flush()
            files |= array.checksums
        nodes = {name: array.metadata for name, array in self.arrays.items()} | {CHECKSUM_GROUP: GROUP}
        (self.folder / CHECKSUM_GROUP).mkdir()
        for name, data in (*metadata_files(nodes, self._attributes()), (MARK, b"")):
            (self.folder / name).write_bytes(data)
            files[name] = size_and_checksum(data)
        (self.folder / CHECKSUM_FILE).write_bytes(seal({"format_version": FORMAT_VERSION, "files": files}))

    def _declare_variables(self) -> None:
        contents = self.contents
        lengths = {name: len(axis.points) for name, axis in self.axes.items()}
        lengths |= {contents.member_dims(name)[0]: count for name, count in contents.counts.items()}
        swept = {dimension.name: len(dimension.labels) for dimension in self.plan.dimensions}
        # Counts stay whole numbers unless some cell needs a NaN.
        full = len(self.plan.cells) == math.prod(self.plan.shape)
        whole = full and all(self.states[key].finished for key in self.plan.runs)

        def declare(name: str, fill: Any, *dims: str) -> None:
            sizes = swept | {dim: lengths[dim] for dim in dims}
            # A field comes one state of one member at a time, and anything else a run at a time.
            leading = len(sizes) - len(self.space) if "snapshot" in dims else len(swept)
            attrs = {"long_name": self.labels[name]}
            self.arrays[name] = ChunkedArray(self.folder / name, sizes, leading, fill, attrs)

        for name in contents.field_names:
            declare(name, math.nan, "snapshot", *contents.member_dims(name), *self.space)
        for name in SERIES:
            declare(name, math.nan, "time")
        for name in contents.field_names:
            declare(f"mean_{name}", math.nan, "time", *contents.member_dims(name))
        if contents.driven:
            declare(contents.work_name, math.nan, "time")
        declare("status", "not_run")
        for name in ("message", *EXTRA_VARIABLES):
            declare(name, "")
        for name, (kind, _) in TALLIES.items():
            declare(name, 0 if kind is int and whole else math.nan)
        declare("wall_seconds", math.nan)
        declare(self.origin[0], "")
        declare(self.origin[1], 0 if whole else math.nan)

    def _copy(self, index: tuple[int, ...], run: Run) -> None:
        state = self.states[run.key]
        texts = {"status": state.state, "message": state.message, "warnings": "\n".join(state.warnings)}
        for name, text in (texts | {"run_key": run.key}).items():
            self.arrays[name].put(index, text)
        if (stored := self._open(run)) is None:
            return
        for name, value in zip(self.origin, (state.release, state.revision), strict=True):
            self.arrays[name].put(index, value)
        places = {
            name: axis.places(stored.values[name]) if name in stored.values else np.arange(len(axis.points))
            for name, axis in self.axes.items()
        }
        # A run with fewer axes than the others is constant along those that it lacks.
        spread = (..., *[None] * (len(self.space) - run.spec.grid.ndim))
        points = tuple(places[axis] for axis in self.space)
        for name in run.spec.field_names:
            # A plain field is the first member of the family that other runs have under its name.
            members = list(zip(run.spec.contents.members(name), self.contents.members(name), strict=False))
            for frame, at in enumerate(places["snapshot"].tolist()):
                for own, shared in members:
                    values = stored.snapshot(name, frame, *own)[spread]
                    self.arrays[name].put((*index, at, *shared), values, points)
        for name in (*TALLIES, "wall_seconds"):
            self.arrays[name].put(index, stored.values[name])
        if (held := self.axes["time"].holds(stored.values["time"])).any():
            for name, values in self._series(stored, run.spec.contents).items():
                self.arrays[name].put(
                    index, values[held], (places["time"], *map(np.arange, values.shape[1:]))
                )

    def _series(self, stored: PackedRun, own: Contents) -> dict[str, np.ndarray]:
        """A run's variables along time, with the names and the dimensions that they have in the sweep."""
        series = {name: stored.values[name] for name in SERIES}
        for name in own.field_names:
            means = stored.values[f"mean_{name}"]
            series[f"mean_{name}"] = means.reshape(len(means), -1) if name in self.contents.counts else means
        if self.contents.driven:
            no_work = np.where(np.isnan(series["energy"]), np.nan, 0.0)
            series[self.contents.work_name] = stored.values[own.work_name] if own.driven else no_work
        return series

    def _coordinate(self, name: str, values: np.ndarray, attrs: dict[str, Any]) -> None:
        array = ChunkedArray(self.folder / name, {name: len(values)}, 0, _FILLS[values.dtype.kind], attrs)
        if len(values):
            array.put((), values, (np.arange(len(values)),))
        self.arrays[name] = array

    def _attributes(self) -> dict[str, Any]:
        first = next(iter(self.plan.cells.values()))
        stored = next(filter(None, map(self._open, self.plan.runs.values())), None)
        runs = filter(None, map(self._open, self.plan.runs.values()))
        methods = sorted({run.attrs.get("method", "spectral") for run in runs}, reverse=True)
        run_file = {**first.spec.run_file(), "sweep": self.plan.document.data["sweep"]}
        return {
            "format_version": FORMAT_VERSION,
            "kind": "sweep",
            "method": " and ".join(methods),
            "run_file": json.dumps(run_file, default=_plain),
            "versions": stored.attrs["versions"] if stored else json.dumps(package_versions()),
        }


def _plain(value: Any) -> Any:
    """What JSON can hold of a value that was swept from Python."""
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, range) or (hasattr(value, "__array__") and np.ndim(value) < 2):
        return np.asarray(value).tolist()
    return str(value) if isinstance(value, Path) else f"<{type(value).__name__}>"
