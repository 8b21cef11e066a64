"""A finished run as named arrays, ready to become a Dataset or a store."""

import json
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from heqcore.runs.record import Recording
from heqcore.runs.spec import RunSpec
from heqcore.runs.variables import FORMAT_VERSION, SERIES, TALLIES, long_names, package_versions
from heqcore.runs.zarr_layout import GROUP, array_metadata, chunk_name, encode, metadata_files
from heqcore.schemes import Integrator

if TYPE_CHECKING:
    import xarray as xr

Labelled = tuple[tuple[str, ...], np.ndarray, dict[str, Any]]


@dataclass(frozen=True)
class Result:
    """Everything but the snapshots' values, which may be on disk already."""

    variables: dict[str, Labelled]
    attrs: dict[str, Any]
    field_names: tuple[str, ...]
    field_dims: tuple[str, ...]

    def to_dataset(self, frames: np.ndarray) -> "xr.Dataset":
        """The Dataset, given ``frames`` with the axes field, snapshot, x, y, z."""
        import xarray as xr

        pairs = zip(self.field_names, frames, strict=True)
        fields = {name: (self.field_dims, values, {"long_name": name}) for name, values in pairs}
        return xr.Dataset({**fields, **self.variables}, attrs=self.attrs)

    def zarr_files(self, group: str) -> dict[str, bytes]:
        """Every file of a store but its snapshots. ``group`` is a folder for other things."""
        shape = tuple(len(self.variables[dim][1]) for dim in self.field_dims)
        nodes = {
            name: array_metadata(self.field_dims, shape, np.dtype(float), {"long_name": name})
            for name in self.field_names
        }
        chunks = {}
        for name, (dims, values, attrs) in self.variables.items():
            nodes[name] = array_metadata(dims, values.shape, values.dtype, attrs)
            if values.size:
                chunks[chunk_name(name, len(dims))] = encode(values)
        return chunks | dict(metadata_files(nodes | {group: GROUP}, self.attrs))


def summarise(spec: RunSpec, integrator: Integrator, recording: Recording, divergence: str) -> Result:
    grid, names = spec.grid, spec.field_names
    series = [*SERIES, *(f"mean_{name}" for name in names)]
    coordinates = {"time": recording.times, "snapshot": recording.snapshots, **grid.coordinates()}
    scalars = {
        "status": np.array("diverged" if divergence else "completed", dtype=object),
        "message": np.array(divergence, dtype=object),
        **{name: np.array(getattr(integrator.tally, name), kind) for name, (kind, _) in TALLIES.items()},
        "wall_seconds": np.array(recording.wall_seconds),
    }
    arrays: dict[str, tuple[tuple[str, ...], np.ndarray]] = {
        **{name: (("time",), values.copy()) for name, values in zip(series, recording.series.T, strict=True)},
        **{name: ((), value) for name, value in scalars.items()},
        **{name: ((name,), values) for name, values in coordinates.items()},
    }
    labels = long_names(names)
    variables: dict[str, Labelled] = {
        name: (dims, values, {"long_name": labels[name]}) for name, (dims, values) in arrays.items()
    }
    for axis, boundary, length in zip(grid.axes, grid.boundary, grid.length, strict=True):
        variables[axis][2].update(boundary=boundary, length=length)
    attrs = {
        "format_version": FORMAT_VERSION,
        "kind": "run",
        "run_file": json.dumps(spec.run_file()),
        "versions": json.dumps(package_versions()),
        "warnings": json.dumps([*spec.initial_warnings, *integrator.warnings()]),
    }
    return Result(variables, attrs, names, ("snapshot", *grid.axes))
