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
from heqcore.analysis.interpolation import interpolated
from heqcore.analysis.layout import Layout, State, key_of, required_axes
from heqcore.errors import InputError
from heqcore.expressions import check_names, evaluate
from heqcore.stores.variables import CPU_SECONDS

Norm = Callable[[State], float]
NORMS: dict[str, Norm] = {
    "l2": lambda gap: np.sqrt(gap.grid.cell_volume * np.sum(gap.weights * gap.material**2)),
    "rms": lambda gap: np.sqrt(gap.mean(gap.material**2)),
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

    ``norm`` is ``l2`` for √(Σ cell volume × e²), ``rms`` or ``max``, each over the run's material.
    ``reference`` is one of:

    - another result or field. The snapshots that both have are compared. If its grid differs, it is
      interpolated at each run's points: by its Fourier or cosine series, by a spline if it slopes at a wall,
      or inside a mask by local fits.
    - an exact solution: an expression in x, y, z, t and the swept keys, or a function whose
      arguments have any of those names. For a family, i is the member's number.
    - None, for the run with the next smaller value of ``along`` that has the snapshot; or along the grid's
      ``shape``, for the finest. That value is kept as the coordinate ``compared_with``.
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

    Along the grid's ``shape``, they are ∝ spacing^p.
    Missing runs are passed over, and the coarsest run has no order. Errors against a finer
    run are taken as differences C (h^p − h′^p), so the steps need not have a constant ratio.
    """
    sizes_of = step_of(errors, along)
    steps, (dim,) = sizes_of(errors[along].values), errors[along].dims
    finer = errors.coords.get("compared_with", xr.zeros_like(errors[along], dtype=float))

    def orders(sizes: np.ndarray, compared: np.ndarray) -> np.ndarray:
        found = np.full(len(steps), np.nan)
        usable = [index for index in np.argsort(-steps) if 0 < sizes[index] < np.inf]
        for both in map(list, pairwise(usable)):
            if steps[both[0]] > steps[both[1]]:
                others = sizes_of(compared[both]) if "compared_with" in errors.coords else np.zeros(2)
                found[both[1]] = _order(sizes[both], steps[both], others)
        return found

    bare = [array.drop_vars("compared_with", errors="ignore") for array in (errors, finer)]
    order = apply(orders, bare, [[str(dim)]] * 2, errors[dim]).transpose(*errors.dims)
    return named(order, "order", "observed order")


def error_against_cost(result: xr.Dataset, errors: xr.DataArray) -> xr.Dataset:
    """``errors`` at the last snapshot, with the cost of each run as coordinates to plot them against.

    For runs that meet a ``stop``, give the errors of ``final(result)``.
    """
    runs = {dim: errors[dim].values for dim in result[COSTS[0]].dims if dim in errors.coords}
    timed = [str(name) for name, each in result.items() if each.attrs.get("long_name") == CPU_SECONDS]
    costs = result[[*COSTS, *timed]].sel(runs)
    if "snapshot" in errors.dims:
        errors = _at_the_end(errors, stop_times(result).compute(), runs)
    return xr.Dataset({"error": errors}).assign_coords({name: costs[name].variable for name in costs})


def _at_the_end(errors: xr.DataArray, stops: xr.DataArray, runs: dict[Any, np.ndarray]) -> xr.DataArray:
    if stops.isnull().all():
        return errors.isel(snapshot=-1)
    times = errors["snapshot"]
    at_stop = abs(times - stops) <= 1e-12 * abs(stops)
    regular = times[~at_stop.any(stops.dims)].max() if not at_stop.any(stops.dims).all() else np.nan
    last = (at_stop | (stops.isnull() & (times == regular))).sel(runs)
    return errors.where(last).sum("snapshot", min_count=1, keep_attrs=True)


def _is_shape(coordinate: xr.DataArray) -> bool:
    return bool(re.fullmatch(r"grid\.shape(\.\d)?", key_of(coordinate)))


def step_of(values: xr.DataArray, along: str) -> Callable[[np.ndarray], np.ndarray]:
    """The function from labels ``along`` a sweep to the sizes of their steps, in time or in space."""
    coordinate = values[along] if along in values.coords or along in values.dims else xr.DataArray(0)
    if coordinate.ndim != 1 or not (coordinate.dtype.kind in "fiu" or _is_shape(coordinate)):
        raise InputError(
            f"{along!r} is not a swept number here; set along= to a step size, a tolerance or a shape among "
            f"{', '.join(map(str, values.dims))}, or compare with a reference"
        )
    if not _is_shape(coordinate):
        return lambda labels: labels.astype(float)

    def shapes(labels: np.ndarray) -> np.ndarray:
        sizes = [str(label).split("x") for label in labels]
        if len(set(map(len, sizes))) > 1:
            raise InputError(f"the runs along {along} have different numbers of axes; select those of one")
        return np.array(sizes, float)

    # A spacing is the geometric mean over the axes that are refined.
    refined = np.ptp(shapes(coordinate.values), axis=0) > 0
    return lambda labels: shapes(labels)[:, refined].prod(axis=1) ** (-1 / max(refined.sum(), 1))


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
    steps, name = step_of(values, along)(values[along].values), str(values.name)
    layout, dim, by_shape = Layout(values), str(values[along].dims[0]), _is_shape(values[along])
    moved = any(dim in coordinate.dims for coordinate in layout.swept)
    if moved:
        layout.warn_of_lost_boundaries()

    def partners(present: np.ndarray) -> np.ndarray:
        """The index of the run that each is compared with, or −1."""
        found, order = np.full(len(steps), -1), [index for index in np.argsort(-steps) if present[index]]
        order = [index for index in order if np.isfinite(steps[index])]
        found[order[:-1]] = order[-1:] if by_shape else order[1:]
        return found

    def gaps(stack: np.ndarray, finer: np.ndarray, codes: np.ndarray) -> np.ndarray:
        found = np.full(len(steps), np.nan)
        for own in np.flatnonzero(finer >= 0):
            coarse, fine = stack[own], stack[finer[own]]
            # Runs that were given no shape have each chosen their own.
            if moved or (np.isnan(coarse) != np.isnan(fine)).any():
                run, truth = (measurable(layout, stack[at], codes[at], name) for at in (own, finer[own]))
                if not moved and run and truth and run.grid.shape == truth.grid.shape:
                    raise InputError(
                        f"the runs along {along} have different masks, so they cannot be compared"
                    )
                found[own] = _distance(run, truth, measure)
            elif gap := measurable(layout, coarse - fine, codes[own], name):
                found[own] = measure(gap)
        return found

    axes, runs, labels = required_axes(values), values[dim], values[along].values
    finer = apply(partners, [values.notnull().any(axes)], [[dim]], runs, int)
    codes = layout.codes() + xr.DataArray(np.zeros(len(steps), int), dims=dim)
    size = apply(gaps, [values, finer, codes], [[dim, *axes], [dim], [dim]], runs)
    kind = float if labels.dtype.kind in "fiu" else object
    or_none = np.array([*labels.tolist(), np.nan if kind is float else "none"], kind)
    compared = apply(or_none.take, [finer], [[dim]], runs, kind)
    long_name = f"{'finest' if by_shape else 'next finer'} {along}"
    size = size.assign_coords(compared_with=named(compared, "compared_with", long_name).variable)
    return size.transpose(*(own for own in values.dims if own not in axes))


def _distance(run: State | None, truth: State | None, measure: Norm) -> float:
    """On the points of ``run``."""
    if run is None or truth is None:
        return np.nan
    difference = run.values - interpolated(truth, run)
    if missing := np.count_nonzero(np.isnan(difference) & run.inside):
        raise InputError(
            f"the masks differ: the reference has no material at {missing:,} of the run's points"
        )
    return measure(replace(run, values=difference))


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
        return _distance(run, measurable(reference_layout, theirs, their_code, "the reference"), measure)

    # Other names let the two grids differ, and a reference picked from the sweep must not relabel it.
    apart = {axis: f"reference_{axis}" for axis in axes}
    codes = reference_layout.codes()
    reference = reference.reset_coords(drop=True).rename(apart)
    return apply(gap, [values, layout.codes(), reference, codes], [axes, [], list(apart.values()), []])


def _at_common_entries(
    values: xr.DataArray, reference: xr.DataArray, axes: list[str]
) -> tuple[xr.DataArray, xr.DataArray]:
    # After `final`, each run has a time of its own, and ends are compared whenever they came.
    if all(
        "snapshot" in each.coords and {*each["snapshot"].dims} <= {"snapshot"} for each in (values, reference)
    ):
        ours, theirs = (np.atleast_1d(array["snapshot"]) for array in (values, reference))
        rows, columns = np.nonzero(np.isclose(ours[:, None], theirs, rtol=1e-12, atol=0))
        if not rows.size:
            raise InputError(f"the snapshots at {ours} share no time with the reference's at {theirs}")
        if "snapshot" in values.dims:
            values = values.isel(snapshot=rows)
        if "snapshot" in reference.dims:
            matched = reference.isel(snapshot=columns if "snapshot" in values.dims else columns[0])
            reference = matched.drop_vars("snapshot")
    elif "snapshot" in reference.dims and "snapshot" in values.coords:
        raise InputError("these runs end at times of their own; compare them with final(reference)")
    # Where the result has been narrowed to one value of a key, so must the reference be.
    picked = {dim: values[dim] for dim in reference.dims if dim in values.coords and dim not in values.dims}
    reference = reference.sel({dim: label for dim, label in picked.items() if label.isin(reference[dim])})
    return xr.align(values, reference, join="left", exclude=axes, copy=False)
