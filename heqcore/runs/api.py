"""``simulate`` and ``run``."""

import json
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from heqcore.errors import HeqError, HeqWarning, InputError
from heqcore.machine import available_cores, check_fit
from heqcore.models import GradientFlow
from heqcore.runfiles.document import read_document
from heqcore.runfiles.spec import RunSpec, resolve
from heqcore.runs.forecast import log_notice
from heqcore.runs.inspection import outdated_note
from heqcore.runs.loop import advance
from heqcore.runs.progress import Report, progress_bar, reporting
from heqcore.runs.record import Recording
from heqcore.runs.stored_run import run_into
from heqcore.runs.summary import summarise
from heqcore.space import Grid
from heqcore.stores import Store

if TYPE_CHECKING:
    import xarray as xr

Times = Sequence[float] | np.ndarray | Mapping[str, float]


def simulate(
    model: GradientFlow,
    grid: Grid,
    initial: Any,
    *,
    t_end: float | str,
    scheme: str | Mapping[str, Any] | None = None,
    dt: float | str | None = None,
    tolerance: float | str | None = None,
    times: Times | None = None,
    snapshots: Times | None = None,
    walls: Mapping[str, Mapping[str, Any]] | None = None,
    seed: int | None = 0,
    threads: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> "xr.Dataset":
    """Solve ``model`` on ``grid`` from t = 0 to ``t_end``.

    ``initial`` is an expression, a number, an array, a DataArray or a function of the coordinates;
    with several fields, a mapping from name to one of those. A family also takes an
    expression of ``i``, an array with its members first, ``{"voronoi": grains}`` or
    ``{"file": path, "labels": True}``. ``seed`` seeds ``rand()``, ``randn()``, Voronoi grains and noise.

    ``walls`` says what the sides ``x_low``, ..., ``z_high`` and the edge of the ``mask`` do, as in
    ``{"x_low": {"flux": {"c": 0.01}}}``. Each may have an ``energy``, a ``value``, a ``flux`` or a
    ``potential``.

    Steps are adaptive within ``tolerance``, unless ``dt`` fixes them. ``options`` are the other keys of
    a run file's ``time``: auxiliary, relaxation, predictor, predictor_sweeps, predictor_tolerance,
    solver_tolerance and max_dt.

    The energy and the means are recorded at ``times`` (by default a few hundred), and the fields at
    ``snapshots`` (by default the start and the end). Each is a list or ``{"every": interval}``.

    ``threads`` defaults to the cores that this process may use, and ``progress`` to a bar on a terminal
    or in a notebook. A run that diverges warns, and returns what came before and then NaN.
    """
    for name, value, kind in (("model", model, GradientFlow), ("grid", grid, Grid)):
        if not isinstance(value, kind):
            raise InputError(f"{name} must be a heq.{kind.__name__}, not a {type(value).__name__}", name)
    run_file = {
        "model": model.to_spec(),
        "grid": grid.to_spec(),
        "walls": walls,
        "initial": initial,
        "seed": seed,
        "time": {"t_end": t_end, "scheme": scheme, "dt": dt, "tolerance": tolerance, **options},
        "output": {"times": times, "snapshots": snapshots},
    }
    return _execute(resolve(read_document(run_file)), None, threads, progress)


def run(
    spec: str | os.PathLike[str] | Mapping[str, Any],
    output: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    recompute: bool = False,
    recompute_outdated: bool = False,
) -> "xr.Dataset":
    """Run a run file, given by its path or as a mapping, with ``overrides`` by dotted key.

    With ``output``, the run goes into that store as with ``heq run``: it writes checkpoints, resumes,
    and does nothing if the store is finished, unless ``recompute`` is set, or ``recompute_outdated`` is and
    an earlier revision of the numerics computed it. The Dataset then reads the store lazily, and
    raises an error if the values that it needs have been replaced or deleted since.
    """
    document = read_document(spec).override(overrides or {})
    return _execute(
        resolve(document),
        output,
        threads,
        progress,
        recompute=recompute,
        recompute_outdated=recompute_outdated,
    )


def _execute(
    spec: RunSpec,
    output: str | os.PathLike[str] | None,
    threads: int | None,
    progress: bool | None,
    **options: Any,
) -> "xr.Dataset":
    if threads is None:
        threads = available_cores()
    if not isinstance(threads, int | np.integer) or threads < 1:
        raise InputError(f"threads must be a positive whole number, not {threads!r}")
    with progress_bar(spec.t_end, progress) as report:
        if output is None:
            result = _in_memory(spec, int(threads), report)
        else:
            run_into(spec, output, threads=int(threads), progress=report, **options)
            store = Store(output)
            result, stored = store.open(), store.examine(verify=False)
            if (stored.trajectory, stored.extent) != (spec.trajectory, spec.extent):
                raise HeqError(f"another command replaced {output} as this run ended; give each its own path")
            if note := outdated_note([stored]):
                log_notice(note)
            result.update(result[[name for name in result if name not in spec.field_names]].compute())
    for message in (result["message"].values.item(), *json.loads(result.attrs["warnings"])):
        if message:
            warnings.warn(message, HeqWarning, stacklevel=3)
    return result


def _in_memory(spec: RunSpec, threads: int, report: Report | None) -> "xr.Dataset":
    snapshots = spec.snapshots
    spec.check_memory()
    with spec.document.locating("output.snapshots"):
        needed = spec.memory_bytes() + len(snapshots) * spec.state_bytes()
        check_fit(needed, f"{len(snapshots):,} snapshots", hint="; ask for fewer, or run into a store")
    integrator = spec.integrator(threads)
    frames = np.empty((spec.contents.n_rows, len(snapshots), *spec.grid.shape))
    recording = Recording(spec.times, snapshots, spec.contents, frames.swapaxes(0, 1).__setitem__)
    divergence = advance(integrator, recording, spec.t_end, [reporting(integrator, spec.t_end, report)])
    frames[:, recording.snapshots_done :] = np.nan
    if report:
        report(integrator.t)
    return summarise(spec, integrator, recording, divergence).to_dataset(frames)
