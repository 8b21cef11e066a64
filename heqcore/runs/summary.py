"""The variables and attributes of a run's result."""

import json

import numpy as np

from heqcore.runfiles import RunSpec
from heqcore.runs.record import Recording
from heqcore.schemes import Integrator
from heqcore.stores.result import Labelled, Result
from heqcore.stores.variables import SERIES, TALLIES, long_names, origin_entries
from heqcore.versions import FORMAT_VERSION, package_versions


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
        "method": integrator.space,
        "run_file": json.dumps(spec.run_file()),
        **origin_entries(recording.origin),
        "versions": json.dumps(package_versions()),
        "warnings": json.dumps([*spec.initial_warnings, *integrator.warnings()]),
    }
    return Result(variables, attrs, names, ("snapshot", *grid.axes))
