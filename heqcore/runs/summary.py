"""The variables and attributes of a run's result."""

import json

import numpy as np

from heqcore.runfiles import RunSpec
from heqcore.runs.record import Recording
from heqcore.schemes import Integrator
from heqcore.stores.contents import Contents
from heqcore.stores.result import Labelled, Result
from heqcore.stores.variables import SERIES, TALLIES, origin_entries
from heqcore.versions import FORMAT_VERSION, package_versions


def summarise(spec: RunSpec, integrator: Integrator, recording: Recording, divergence: str) -> Result:
    grid, contents = spec.grid, spec.contents
    coordinates = {"time": recording.times, "snapshot": recording.snapshots, **grid.coordinates()}
    scalars = {
        "status": np.array("diverged" if divergence else "completed", dtype=object),
        "message": np.array(divergence, dtype=object),
        **{name: np.array(getattr(integrator.tally, name), kind) for name, (kind, _) in TALLIES.items()},
        "wall_seconds": np.array(recording.wall_seconds),
    }
    arrays: dict[str, tuple[tuple[str, ...], np.ndarray]] = {
        **_series(recording.series, contents),
        **{name: ((), value) for name, value in scalars.items()},
        **{name: ((name,), values) for name, values in coordinates.items()},
    }
    labels = contents.long_names()
    variables: dict[str, Labelled] = {
        name: (dims, values, {"long_name": labels[name]}) for name, (dims, values) in arrays.items()
    }
    for axis, boundary, length in zip(grid.axes, grid.boundary, grid.length, strict=True):
        variables[axis][2].update(boundary=boundary, length=length)
    for name, count in contents.counts.items():
        (dim,) = contents.member_dims(name)
        variables[dim] = ((dim,), np.arange(1, count + 1), contents.member_attrs(name))
    attrs = {
        "format_version": FORMAT_VERSION,
        "kind": "run",
        "method": integrator.space,
        "run_file": json.dumps(spec.run_file()),
        **origin_entries(recording.origin),
        "versions": json.dumps(package_versions()),
        "warnings": json.dumps([*spec.initial_warnings, *integrator.warnings()]),
    }
    return Result(variables, attrs, contents, ("snapshot", *grid.axes))


def _series(table: np.ndarray, contents: Contents) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """The dimensions and the values of each variable along time, from the recorded columns."""
    series: dict[str, tuple[tuple[str, ...], np.ndarray]] = {
        name: (("time",), table[:, column].copy()) for column, name in enumerate(SERIES)
    }
    means = table[:, len(SERIES) :]
    for name in contents.field_names:
        series[f"mean_{name}"] = (("time", *contents.member_dims(name)), means[:, contents.rows(name)].copy())
    if contents.driven:
        series[contents.work_name] = (("time",), table[:, -1].copy())
    return series
