"""The variables and attributes of a run's result."""

import json
from collections.abc import Iterator

import numpy as np

from heqcore.runfiles import RunSpec
from heqcore.runs.record import Recording
from heqcore.runs.stop import Stop
from heqcore.schemes import Integrator
from heqcore.stores.contents import Contents
from heqcore.stores.result import Labelled, Result
from heqcore.stores.variables import SERIES, TALLIES, origin_entries
from heqcore.versions import FORMAT_VERSION, package_versions

Arrays = dict[str, tuple[tuple[str, ...], np.ndarray]]


def summarise(
    spec: RunSpec, integrator: Integrator, recording: Recording, stop: Stop | None, divergence: str
) -> Result:
    ending = "diverged" if divergence else "completed", divergence
    warnings = [
        *integrator.warnings(),
        *_undefined_series(spec.contents, recording),
        *(stop.warnings() if stop else ()),
    ]
    return _summary(spec, integrator, recording, (None, None), ending, warnings)


def summarise_so_far(spec: RunSpec, integrator: Integrator, recording: Recording) -> Result:
    done = recording.times_done, recording.snapshots_done
    return _summary(spec, integrator, recording, done, ("running", ""), [])


def _summary(
    spec: RunSpec,
    integrator: Integrator,
    recording: Recording,
    lengths: tuple[int | None, int | None],
    ending: tuple[str, str],
    warnings: list[str],
) -> Result:
    """With the first so many times and snapshots, and this status and message."""
    contents, (rows, frames) = spec.contents, map(slice, lengths)
    scalars = {
        "status": np.array(ending[0], dtype=object),
        "message": np.array(ending[1], dtype=object),
        contents.stopped_name: np.array(recording.stopped_at if ending[0] == "completed" else np.nan),
        **{name: np.array(getattr(integrator.tally, name), kind) for name, (kind, _) in TALLIES.items()},
        "wall_seconds": np.array(recording.wall_seconds),
    }
    arrays: Arrays = {
        **series_arrays(recording.series[rows], contents),
        **{name: ((), value) for name, value in scalars.items()},
        "time": (("time",), recording.times[rows]),
        "snapshot": (("snapshot",), recording.snapshots[frames]),
    }
    labels = contents.attrs()
    variables = {name: (dims, values, labels[name]) for name, (dims, values) in arrays.items()}
    attrs = {
        "format_version": FORMAT_VERSION,
        "kind": "run",
        "method": integrator.space,
        "run_file": json.dumps(spec.run_file()),
        **origin_entries(recording.origin),
        "versions": json.dumps(package_versions()),
        "warnings": json.dumps([*spec.initial_warnings, *warnings]),
    }
    return Result(variables | field_coordinates(spec), attrs, contents, ("snapshot", *spec.grid.axes))


def field_coordinates(spec: RunSpec) -> dict[str, Labelled]:
    """The axes of the grid, and the members of each family."""
    grid, contents = spec.grid, spec.contents
    sides = zip(grid.coordinates().items(), grid.boundary, grid.length, strict=True)
    coordinates: dict[str, Labelled] = {
        axis: ((axis,), points, {"long_name": axis, "boundary": boundary, "length": length})
        for (axis, points), boundary, length in sides
    }
    if grid.mask is not None:  # Where the fields are NaN, their points no longer show it.
        for axis, spacing in zip(grid.axes, grid.spacing, strict=True):
            coordinates[axis][2]["spacing"] = spacing
    for name, count in contents.counts.items():
        (dim,) = contents.member_dims(name)
        coordinates[dim] = ((dim,), np.arange(1, count + 1), contents.member_attrs(name))
    return coordinates


def series_arrays(table: np.ndarray, contents: Contents) -> Arrays:
    """The dimensions and the values of each variable along time, from the recorded columns."""
    series: Arrays = {name: (("time",), table[:, column].copy()) for column, name in enumerate(SERIES)}
    means = table[:, len(SERIES) :]
    for name in contents.field_names:
        series[f"mean_{name}"] = (("time", *contents.member_dims(name)), means[:, contents.rows(name)].copy())
    for column, name in enumerate(
        [contents.work_name] * contents.driven + [*contents.series], contents.n_rows
    ):
        series[name] = (("time",), means[:, column].copy())
    return series


def _undefined_series(contents: Contents, recording: Recording) -> Iterator[str]:
    table = recording.series[: recording.times_done]
    for column, name in enumerate(contents.series, -len(contents.series)):
        for row in np.flatnonzero(np.isnan(table[:, column]))[:1]:
            yield (
                f"the series {name} is not a number at t = {recording.times[row]:.6g}, since its expression "
                "is undefined there"
            )
