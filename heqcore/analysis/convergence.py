"""Errors, and the orders and costs that go with them."""

import inspect
import re
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import brentq

from heqcore.analysis.families import member_dim
from heqcore.analysis.fields import Data, apply, measurable, named, over_runs, select_field, stop_times
from heqcore.analysis.interpolation import resample
from heqcore.analysis.layout import Layout, State, key_of, moves_points, required_axes
from heqcore.errors import InputError
from heqcore.expressions import check_names, evaluate

Norm = Callable[[State], float]
NORMS: dict[str, Norm] = {
    "l2": lambda gap: np.sqrt(gap.grid.cell_volume * np.sum(gap.material**2)),
    "rms": lambda gap: np.sqrt(np.mean(gap.material**2)),
    "max": lambda gap: np.abs(gap.material).max(),
}
COSTS = ("wall_seconds", "steps", "transforms")


def error(
    data: Data,
    reference: Data | str | Callable[..., Any] | None = None,
    *,
    field: str | None = None,
    norm: str = "l2",
    along: str = "dt",
) -> xr.DataArray:
    """The size of a field's difference from ``reference``, at each snapshot of each run.

    ``norm`` is ``l2`` for √(cell volume × Σ e²), ``rms`` or ``max``, each over the run's material.
    ``reference`` is one of:

    - another result or field. The snapshots that both have are compared. If its grid differs, its
      Fourier or cosine series is evaluated at each run's points, or inside a mask a linear interpolant.
    - an exact solution: an expression in x, y, z, t and the swept keys, or a function whose
      arguments have any of those names. For a family, i is the member's number.
    - None, for the run with the next smaller value of ``along`` that has the snapshot. That value is
      kept as the coordinate ``compared_with``.
    """
    if norm not in NORMS:
        raise InputError(f"unknown norm {norm!r}; use {', '.join(NORMS)}")
    values, measure = select_field(data, field), NORMS[norm]
    if reference is None:
        size = _against_finer(values, measure, along)
    elif isinstance(reference, str) or callable(reference):
        gap = values - _exact(reference, values)
        # Where the solution is undefined, its NaN must not pass for the outside of a mask.
        gap = gap.where(gap.notnull() | values.isnull(), np.inf)
        size = over_runs(measure, gap.rename("the difference from the exact solution"))
    else:
        known = isinstance(reference, xr.Dataset) and values.name in reference
        size = _against_run(values, select_field(reference, str(values.name) if known else field), measure)
    return named(size, "error", f"{'max' if norm == 'max' else norm.upper()} error")


def observed_order(errors: xr.DataArray, along: str = "dt") -> xr.DataArray:
    """The order p for which errors ∝ ``along``^p, from each run and the next coarser one.

    Missing runs are passed over, and the coarsest run has no order. Errors against the next finer
    step are taken as differences C (h^p − h′^p), so the steps need not have a constant ratio.
    """
    steps = _steps(errors, along)
    finer = errors.coords.get("compared_with", xr.zeros_like(errors[along], dtype=float))

    def orders(sizes: np.ndarray, compared: np.ndarray) -> np.ndarray:
        found = np.full(len(steps), np.nan)
        usable = [index for index in np.argsort(-steps) if 0 < sizes[index] < np.inf]
        for pair in pairwise(usable):
            both = list(pair)
            found[pair[1]] = _order(sizes[both], steps[both], compared[both])
        return found

    bare = [array.drop_vars("compared_with", errors="ignore") for array in (errors, finer)]
    order = apply(orders, bare, [[along], [along]], errors[along]).transpose(*errors.dims)
    return named(order, "order", "observed order")


def error_against_cost(result: xr.Dataset, errors: xr.DataArray) -> xr.Dataset:
    """``errors`` at the last snapshot, with the cost of each run as coordinates to plot them against.

    For a run that met its ``stop``, that is its own last snapshot.
    """
    runs = {dim: errors[dim].values for dim in result[COSTS[0]].dims if dim in errors.coords}
    costs = result[list(COSTS)].sel(runs)
    if "snapshot" in errors.dims:
        errors = _at_the_end(errors, stop_times(result).compute(), runs)
    return xr.Dataset({"error": errors}).assign_coords({name: costs[name].variable for name in COSTS})


def _at_the_end(errors: xr.DataArray, stops: xr.DataArray, runs: dict[Any, np.ndarray]) -> xr.DataArray:
    if stops.isnull().all():
        return errors.isel(snapshot=-1)
    times = errors["snapshot"]
    at_stop = abs(times - stops) <= 1e-12 * abs(stops)
    regular = times[~at_stop.any(stops.dims)].max() if not at_stop.any(stops.dims).all() else np.nan
    last = (at_stop | (stops.isnull() & (times == regular))).sel(runs)
    return errors.where(last).sum("snapshot", min_count=1, keep_attrs=True)


def _steps(values: xr.DataArray, along: str) -> np.ndarray:
    if along not in values.dims or values[along].dtype.kind not in "fiu":
        raise InputError(
            f"{along!r} is not a swept number here; set along= to a step size or tolerance among "
            f"{', '.join(map(str, values.dims))}, or compare with a reference"
        )
    return np.asarray(values[along], dtype=float)


def _order(sizes: np.ndarray, steps: np.ndarray, finer: np.ndarray) -> float:
    plain = np.log(sizes[0] / sizes[1]) / np.log(steps[0] / steps[1])
    if not finer.any():
        return plain

    def mismatch(order: float) -> float:
        share = np.expm1(order * np.log(finer / steps))
        return order + np.log(share[0] / share[1]) / np.log(steps[0] / steps[1]) - plain

    # The ends are unequal so that the search never lands on zero, where the shares are 0/0.
    low, high = -40.0, 61.0
    return brentq(mismatch, low, high) if mismatch(low) * mismatch(high) < 0 else np.nan


def _exact(solution: str | Callable[..., Any], values: xr.DataArray) -> Any:
    known = {str(name): values[name].reset_coords(drop=True) for name in values.coords}
    if dim := member_dim(values):
        known.setdefault("i", known[dim])
    if "snapshot" in known:
        # A lazy time keeps the solution at every snapshot from being built at once.
        known["t"] = known.pop("snapshot") if values.chunks is None else known.pop("snapshot").chunk(1)
    if isinstance(solution, str):
        numeric = [name for name, coordinate in known.items() if coordinate.dtype.kind in "fiu"]
        check_names(solution, numeric)
        used = [name for name in numeric if name in re.findall(r"\w+", solution)]
        return xr.apply_ufunc(
            lambda *arrays: evaluate(solution, dict(zip(used, arrays, strict=True))),
            *(known[name] for name in used),
            dask="parallelized",
            output_dtypes=[float],
        )
    parameters = inspect.signature(solution).parameters
    for name, parameter in parameters.items():
        if name not in known and parameter.default is parameter.empty:
            raise InputError(f"the exact solution takes {name!r}, but the result has only {', '.join(known)}")
    return solution(**{name: known[name] for name in parameters if name in known})


def _against_finer(values: xr.DataArray, measure: Norm, along: str) -> xr.DataArray:
    steps = _steps(values, along)
    layout, same_points = Layout(values.isel({along: 0}, drop=True)), not moves_points(key_of(values[along]))

    def next_finer(present: np.ndarray) -> np.ndarray:
        found = np.full(len(steps), np.nan)
        for coarse, fine in pairwise(index for index in np.argsort(-steps) if present[index]):
            found[coarse] = steps[fine]
        return found

    def gaps(stack: np.ndarray, finer: np.ndarray, code: int) -> np.ndarray:
        found = np.full(len(steps), np.nan)
        for index in np.flatnonzero(np.isfinite(finer)):
            coarse, fine = stack[index], stack[np.argmax(steps == finer[index])]
            if same_points and (np.isnan(coarse) != np.isnan(fine)).any():
                raise InputError(f"the runs along {along} have different masks, so they cannot be compared")
            if gap := measurable(layout, coarse - fine, code, str(values.name)):
                found[index] = measure(gap)
        return found

    axes = required_axes(values)
    finer = apply(next_finer, [values.notnull().any(axes)], [[along]], values[along])
    size = apply(gaps, [values, finer, layout.codes()], [[along, *axes], [along], []], values[along])
    size = size.assign_coords(compared_with=named(finer, "compared_with", f"next finer {along}").variable)
    return size.transpose(*(dim for dim in values.dims if dim not in axes))


def _against_run(values: xr.DataArray, reference: xr.DataArray, measure: Norm) -> xr.DataArray:
    axes = required_axes(values)
    if required_axes(reference) != axes:
        raise InputError(f"the field has the axes {axes}, but the reference has {required_axes(reference)}")
    values, reference = _at_common_entries(values, reference, axes)
    layout, reference_layout = Layout(values), Layout(reference)
    if not all(map(np.array_equal, layout.points, reference_layout.points)):
        reference_layout.warn_of_lost_boundaries()

    def gap(ours: np.ndarray, code: int, theirs: np.ndarray, their_code: int) -> float:
        run = measurable(layout, ours, code, str(values.name))
        truth = measurable(reference_layout, theirs, their_code, "the reference")
        if run is None or truth is None:
            return np.nan
        difference = run.values - resample(truth, run)
        if missing := np.count_nonzero(np.isnan(difference) & run.inside):
            raise InputError(
                f"the masks differ: the reference has no material at {missing:,} of the run's points"
            )
        return measure(replace(run, values=difference))

    # Other names let the two grids differ, and a reference picked from the sweep must not relabel it.
    apart = {axis: f"reference_{axis}" for axis in axes}
    codes = reference_layout.codes()
    reference = reference.reset_coords(drop=True).rename(apart)
    return apply(gap, [values, layout.codes(), reference, codes], [axes, [], list(apart.values()), []])


def _at_common_entries(
    values: xr.DataArray, reference: xr.DataArray, axes: list[str]
) -> tuple[xr.DataArray, xr.DataArray]:
    if "snapshot" in values.coords and "snapshot" in reference.coords:
        ours, theirs = (np.atleast_1d(array["snapshot"]) for array in (values, reference))
        rows, columns = np.nonzero(np.isclose(ours[:, None], theirs, rtol=1e-12, atol=0))
        if not rows.size:
            raise InputError(f"the snapshots at {ours} share no time with the reference's at {theirs}")
        if "snapshot" in values.dims:
            values = values.isel(snapshot=rows)
        if "snapshot" in reference.dims:
            matched = reference.isel(snapshot=columns if "snapshot" in values.dims else columns[0])
            reference = matched.drop_vars("snapshot")
    # Where the result has been narrowed to one value of a key, so must the reference be.
    picked = {dim: values[dim] for dim in reference.dims if dim in values.coords and dim not in values.dims}
    reference = reference.sel({dim: label for dim, label in picked.items() if label.isin(reference[dim])})
    return xr.align(values, reference, join="left", exclude=axes, copy=False)
