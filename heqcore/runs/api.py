"""``simulate`` and ``run``."""

import json
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from heqcore.errors import HeqError, HeqWarning, InputError
from heqcore.machine import available_cores, check_fit
from heqcore.models import GradientFlow
from heqcore.runfiles import RunSpec, read_document, resolve
from heqcore.runs.callback import Callback, witness_for
from heqcore.runs.forecast import log_notice
from heqcore.runs.loop import Run
from heqcore.runs.progress import Report, progress_bar, reporting
from heqcore.runs.stored_run import run_to
from heqcore.runs.summary import summarise
from heqcore.space import Grid
from heqcore.stores import Store, StoreState
from heqcore.stores.remote import Remote, store_at
from heqcore.stores.state import outdated_note

if TYPE_CHECKING:
    import xarray as xr

Times = Sequence[Any] | np.ndarray | Mapping[str, Any]


def simulate(
    model: GradientFlow,
    grid: Grid,
    initial: Any,
    *,
    t_end: float | str,
    t_start: float | str | None = None,
    scheme: str | Mapping[str, Any] | None = None,
    dt: float | str | None = None,
    tolerance: float | str | None = None,
    times: Times | None = None,
    snapshots: Times | None = None,
    series: Mapping[str, str] | None = None,
    derived: Mapping[str, str] | None = None,
    dtype: str | None = None,
    stop: str | None = None,
    callback: Callback | None = None,
    walls: Mapping[str, Mapping[str, Any]] | None = None,
    seed: int | None = 0,
    threads: int | None = None,
    device: str = "auto",
    progress: bool | None = None,
    **options: Any,
) -> "xr.Dataset":
    """Solve ``model`` on ``grid`` from ``t_start``, by default 0, to ``t_end``.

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
    ``snapshots`` (by default the start and the end). Each is a list, ``{"every": interval}``, or a ``range``,
    ``linspace`` or ``geomspace`` as in ``{"geomspace": [0.1, 100, 31]}``. ``series`` names more numbers for
    the times, as in ``{"area": "integral(phi > 0)"}``, and ``derived`` more fields for the snapshots.
    With ``dtype="float32"`` the snapshots are kept in single precision.

    The run ends early where the test ``stop`` first holds, as in ``"area < 100"`` or ``"steady"``. At each
    output time ``callback`` gets the state as a Dataset, and ends the run by returning True.

    ``threads`` defaults to the cores that this process may use, and ``progress`` to a bar on a terminal
    or in a notebook. ``device`` is ``cpu``, ``cuda``, ``cuda:N`` or ``auto``, which for now is the CPU.
    A run that diverges warns, and returns what came before and then NaN.
    """
    for name, value, kind in (("model", model, GradientFlow), ("grid", grid, Grid)):
        if not isinstance(value, kind):
            raise InputError(f"{name} must be a heq.{kind.__name__}, not a {type(value).__name__}", name)
    stepping = {"scheme": scheme, "dt": dt, "tolerance": tolerance, **options}
    run_file = {
        "model": model.to_spec(),
        "grid": grid.to_spec(),
        "walls": walls,
        "initial": initial,
        "seed": seed,
        "time": {"t_start": t_start, "t_end": t_end, "stop": stop, **stepping},
        "output": {
            "times": times,
            "snapshots": snapshots,
            "series": series,
            "derived": derived,
            "dtype": dtype,
        },
    }
    spec, threads = resolve(read_document(run_file)), _checked_threads(threads)
    with progress_bar(spec, progress) as report:
        result = _in_memory(spec, threads, device, report, callback)
    return _with_warnings(result)


def run(
    spec: str | os.PathLike[str] | Mapping[str, Any],
    output: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    threads: int | None = None,
    device: str = "auto",
    progress: bool | None = None,
    recompute: bool = False,
    recompute_outdated: bool = False,
    callback: Callback | None = None,
) -> "xr.Dataset":
    """Run a run file, given by its path or as a mapping, with ``overrides`` by dotted key.

    With ``output``, a path or a URL, the run goes there as with ``heq run``: it writes checkpoints, resumes,
    and does nothing if the store is finished, unless ``recompute`` is set, or ``recompute_outdated`` is and
    an earlier revision of the numerics computed it. The Dataset then reads the store lazily, and
    raises an error if the values that it needs have been replaced or deleted since.

    ``device`` and ``callback`` are as in ``simulate``. The callback sees the times that this call computes.
    """
    if output is not None:
        output = Path(output).expanduser()
    resolved, threads = resolve(read_document(spec).override(overrides or {})), _checked_threads(threads)
    with progress_bar(resolved, progress) as report:
        if output is None:
            result = _in_memory(resolved, threads, device, report, callback)
        else:
            state = run_to(
                resolved,
                output,
                threads=threads,
                device=device,
                progress=report,
                recompute=recompute,
                recompute_outdated=recompute_outdated,
                callback=callback,
            )
            result = _read_back(store_at(output), state, resolved)
    return _with_warnings(result)


def _checked_threads(threads: int | None) -> int:
    if threads is None:
        return available_cores()
    if not isinstance(threads, int | np.integer) or threads < 1:
        raise InputError(f"threads must be a positive whole number, not {threads!r}")
    return int(threads)


def _read_back(store: Store | Remote, state: StoreState, spec: RunSpec) -> "xr.Dataset":
    """The run that has just ended in this ``state``. Only its snapshots stay on disk."""
    result, stored = store.open(), store.examine(verify=False)
    if (stored.trajectory, stored.extent) != (state.trajectory, state.extent):
        raise HeqError(f"another command replaced {store} as this run ended; give each its own path")
    if note := outdated_note([stored]):
        log_notice(note)
    small = [name for name in result if name not in spec.contents.stored_names]
    result.update(result[small].compute(scheduler="synchronous"))
    return result


def _with_warnings(result: "xr.Dataset") -> "xr.Dataset":
    for message in (result["message"].values.item(), *json.loads(result.attrs["warnings"])):
        if message:
            warnings.warn(message, HeqWarning, stacklevel=3)
    return result


def _in_memory(
    spec: RunSpec, threads: int, device: str, report: Report | None, callback: Callback | None
) -> "xr.Dataset":
    snapshots, witness = spec.snapshots, witness_for(callback, spec)
    spec.check_memory()
    with spec.document.locating("output.snapshots"):
        needed = spec.memory_bytes() + len(snapshots) * spec.snapshot_bytes()
        check_fit(needed, f"{len(snapshots):,} snapshots", hint="; ask for fewer, or run into a store")
    integrator = spec.integrator(threads, device)
    room = len(snapshots) + bool(spec.observables.stop or witness)  # A stop may add one snapshot.
    # Each field's snapshots lie together in memory.
    frames = np.empty((spec.contents.n_stored, room, *spec.grid.shape), spec.contents.dtype).swapaxes(0, 1)
    run = Run(spec, integrator, frames.__setitem__, witness)
    run.advance([reporting(run, report)])
    frames = frames[: len(run.recording.snapshots)]
    frames[run.recording.snapshots_done :] = np.nan
    if report:
        report(run.t)
    return summarise(run).to_dataset(frames)
