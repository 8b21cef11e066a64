"""The variables and attributes of a run's result."""

import json
from collections.abc import Iterator

import numpy as np

from heqcore.runfiles import RunSpec
from heqcore.runs.loop import Run
from heqcore.runs.record import Recording
from heqcore.stores.contents import Contents, Labelled
from heqcore.stores.result import Result
from heqcore.stores.variables import TALLIES, origin_entries
from heqcore.versions import FORMAT_VERSION, package_versions


def summarise(run: Run, finished: bool = True) -> Result:
    """A run that is not ``finished`` has only the times and the snapshots that it has reached."""
    spec, contents, recording, tally = run.spec, run.spec.contents, run.recording, run.integrator.tally
    times, snapshots, warnings = recording.times, recording.snapshots, list(spec.initial_warnings)
    if finished:
        status = "diverged" if run.divergence else "completed"
        warnings += run.integrator.warnings()
        warnings += _undefined_series(contents, recording)
        warnings += _beyond_single(contents, recording)
        warnings += run.stop.warnings() if run.stop else []
    else:
        status = "running"
        times, snapshots = times[: recording.times_done], snapshots[: recording.snapshots_done]
    scalars = {
        "status": np.array(status, object),
        "message": np.array(run.divergence, object),
        contents.stopped_name: np.array(recording.stopped_at if status == "completed" else np.nan),
        **{name: np.array(getattr(tally, name), kind) for name, (kind, _) in TALLIES.items()},
        "wall_seconds": np.array(recording.wall_seconds),
        contents.free_name("cpu_seconds"): np.array(recording.cpu_seconds),
        contents.free_name("space_error"): np.array(run.integrator.space_error),
        contents.free_name("computed_on"): np.array(run.integrator.computed_on, object),
    }
    labels = contents.attrs()
    variables: dict[str, Labelled] = {
        **contents.label_series(recording.series[: len(times)]),
        **{name: ((), value, labels[name]) for name, value in scalars.items()},
        "time": (("time",), times, labels["time"]),
        "snapshot": (("snapshot",), snapshots, labels["snapshot"]),
        **field_coordinates(spec),
    }
    attrs = {
        "format_version": FORMAT_VERSION,
        "kind": "run",
        "method": run.integrator.space,
        "device": run.integrator.device,
        "run_file": json.dumps(spec.run_file()),
        **origin_entries(recording.origin),
        "versions": json.dumps(package_versions()),
        "warnings": json.dumps(warnings),
    }
    return Result(variables, attrs, contents, ("snapshot", *spec.grid.axes))


def field_coordinates(spec: RunSpec) -> dict[str, Labelled]:
    """The axes of the grid, and the members of each family."""
    grid = spec.grid
    coordinates: dict[str, Labelled] = {
        axis: ((axis,), points, {"long_name": axis, **grid.axis_attrs(index)})
        for index, (axis, points) in enumerate(grid.coordinates().items())
    }
    if grid.mask is not None:  # Where the fields are NaN, their points no longer show it.
        for axis, spacing in zip(grid.axes, grid.spacing, strict=True):
            coordinates[axis][2]["spacing"] = spacing
    return coordinates | spec.contents.member_coordinates()


def _beyond_single(contents: Contents, recording: Recording) -> Iterator[str]:
    names = [name for name in contents.stored_names for _ in contents.members(name)]
    for name in dict.fromkeys(names[row] for row in sorted(recording.beyond_single)):
        yield f"a snapshot of {name} is too large or too small for float32; leave out output.dtype"


def _undefined_series(contents: Contents, recording: Recording) -> Iterator[str]:
    table = recording.series[: recording.times_done]
    for column, name in enumerate(contents.series, -len(contents.series)):
        for row in np.flatnonzero(np.isnan(table[:, column]))[:1]:
            yield (
                f"the series {name} is not a number at t = {recording.times[row]:.6g}, since its expression "
                "is undefined there"
            )
