"""One state of one variable, from a NetCDF file, an earlier result or one run of a sweep."""

import contextlib
import json
import math
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from heqcore.datafiles.labelled import axes_in_attributes, with_coordinates
from heqcore.datafiles.netcdf import open_netcdf
from heqcore.datafiles.reading import Reading, is_time, sides
from heqcore.errors import InputError
from heqcore.expressions import nearest, number
from heqcore.space import AXES
from heqcore.stores import Store
from heqcore.stores.finals import with_own_end

if TYPE_CHECKING:
    import xarray as xr

# A variable with more values than this and than the grid is not loaded to see if it is a coordinate.
_MAX_COORDINATE = 10**7
# The keys of a grid that do not move its points.
_SAME_POINTS = ("grid.mask", "grid.method", "grid.dealias")


def read_result(reading: Reading) -> "xr.DataArray":
    with Store(reading.path).open(verify=True) as dataset:
        return _read(dataset, reading)


def read_netcdf(reading: Reading) -> "xr.DataArray":
    group, _, variable = (reading.variable or "").rpartition("/")
    reading.variable = variable or reading.variable
    with contextlib.closing(open_netcdf(reading, group.strip("/") or None)) as dataset:
        if not dataset.data_vars:
            raise InputError("it holds no array; for one in a group, set 'variable' as in group/name")
        return _read(dataset, reading)


def _read(dataset: "xr.Dataset", reading: Reading) -> "xr.DataArray":
    if reading.variable in dataset.coords and reading.variable not in dataset.dims:  # As an export's mask is
        dataset = dataset.reset_coords(reading.variable)
    if "status" in dataset and dataset["status"].size == 1:
        dataset = with_own_end(dataset)
    arrays = {str(name): array for name, array in dataset.data_vars.items()}
    fields = [name for name, array in arrays.items() if "snapshot" in array.dims]
    large = [name for name in arrays if arrays[name].size > max(math.prod(reading.shape), _MAX_COORDINATE)]
    clocks = [name for name in arrays if is_time(name) and arrays[name].ndim == 1 and name != reading.wanted]
    located = with_coordinates(dataset.set_coords(clocks), keep=[reading.wanted, *fields, *large])
    data = [str(name) for name, array in located.data_vars.items() if array.ndim >= reading.ndim]
    # Beside a field's series, a file often has the series of single numbers, such as the energy.
    series = [name for name in data if arrays[name].ndim > 1 and reading.snapshot is not None]
    name = reading.choose(arrays, fields or series or data or arrays)
    array, runs = located[name], arrays.get("status") if name in fields else None
    is_sweep = runs is not None and runs.dtype.kind in "OUT" and set() < set(runs.dims) < set(array.dims)
    # A sweep whose runs together have the grid's shape may be meant as one array.
    state = sorted(size for dim, size in array.sizes.items() if dim != "snapshot" and size != 1)
    as_whole = not reading.select and (reading.grid is None or state == sorted(sides(reading.shape)))
    if runs is None or not is_sweep or as_whole:
        array = _one_time(_narrow(array, reading), reading)
    else:
        run = with_own_end(dataset.isel(_pick_run(array, runs, reading)))
        array = _narrow(run[name], reading)
        reading.check_memory(array.isel(snapshot=0, missing_dims="ignore").shape, 16)
        array = _own_points(_one_time(_recorded_times(array, reading), reading), dataset)
    if reading.has_extra_axis(array.shape):
        first = next(dim for dim, size in array.sizes.items() if size > 1)
        raise InputError(
            f"{name} has dimensions {dict(array.sizes)}, but the grid has shape {reading.shape}; choose "
            f"along the others, as in select: {{{first}: {array[first].values[0]}}}"
        )
    reading.check_size(array.shape)
    return array.load().assign_attrs({key: dataset.attrs[key] for key in dataset.attrs.keys() & {"run_file"}})


def _one_time(array: "xr.DataArray", reading: Reading) -> "xr.DataArray":
    if array.sizes.get("snapshot"):
        return array.isel(snapshot=reading.choose_time(array["snapshot"].values, is_result=True))
    if reading.snapshot is None and not (reading.resample or reading.has_extra_axis(array.shape)):
        return array
    for name, times in array.coords.items():
        is_said = is_time(times.attrs.get("long_name")) or " since " in str(times.attrs.get("units"))
        is_clock = is_time(name) or is_said or "t" in axes_in_attributes(times)
        if is_clock and times.ndim <= 1 and times.size and times.dtype.kind in "iuf":
            return array.isel(dict.fromkeys(times.dims, reading.choose_time(times.values.ravel())))
    for dim in (dim for dim in array.dims if is_time(dim) and array.sizes[dim] > 1):
        raise InputError(f"its dimension {dim} has no times; choose a place, as in select: {{{dim}: -1}}")
    reading.refuse_unused()
    return array


def _narrow(array: "xr.DataArray", reading: Reading) -> "xr.DataArray":
    """The array at the labels that ``select`` gives."""
    array = array.isel(_places(array, reading))
    for key in reading.select:
        raise InputError(f"it has no dimension {key!r}; {nearest(key, list(map(str, array.dims)))}")
    return array


def _pick_run(array: "xr.DataArray", status: "xr.DataArray", reading: Reading) -> dict[Hashable, Any]:
    """The place of one run of a sweep. Keys need no choosing once only one of their values was run."""
    places = _places(status, reading)
    for key in reading.select.keys() - set(array.dims):
        raise InputError(f"it has no swept key {key!r}; {nearest(key, list(map(str, status.dims)))}")
    left = status.compute().isel(places)
    asked = np.argwhere(left.values != "not_run")
    if not len(asked):
        raise InputError("the sweep has no run with those values")
    chosen = places | dict(zip(left.dims, asked[0], strict=True))
    if len(asked) > 1:
        example = ", ".join(f"{key}: {_label(status[key].values[at])}" for key, at in chosen.items())
        raise InputError(f"it is a sweep, and {len(asked)} runs match; pick one, as in select: {{{example}}}")
    if (state := str(status.isel(chosen).values)) == "diverged":
        reading.warn("that run diverged, so its last snapshot is from before its end")
    elif state != "completed":
        raise InputError(f"that run has no results: its status is {state}")
    return chosen


def _recorded_times(run: "xr.DataArray", reading: Reading) -> "xr.DataArray":
    """A run of a sweep, with no snapshot that only other runs have in place of the one that is wanted."""
    if "snapshot" not in run.dims:
        return run
    times = run["snapshot"].values
    for index in np.argsort(-times if reading.snapshot is None else abs(times - reading.snapshot)):
        if run.isel(snapshot=index).notnull().any():
            return run.isel(snapshot=[index])
    raise InputError(f"that run has no snapshot of {run.name}")


def _own_points(state: "xr.DataArray", sweep: "xr.Dataset") -> "xr.DataArray":
    """A state without the members and the points that only other runs of its sweep have."""
    keys = ",".join(str(each.attrs.get("key", "")) for each in sweep.coords.values()).split(",")
    keys = [key.strip() for key in keys]
    grid = json.loads(sweep.attrs.get("run_file", "{}")).get("grid", {})
    regridded = any(key.startswith("grid") and not key.startswith(_SAME_POINTS) for key in keys)
    regridded |= bool(grid) and "shape" not in grid  # Each run has then chosen its own.
    masked = "mask" in grid or any(key.startswith("grid.mask") for key in keys)
    present = (state := state.load()).notnull()
    for dim in state.dims:
        kept = present.any([other for other in state.dims if other != dim]).values
        if dim in AXES and regridded and masked and kept.sum() > 1:
            # A mask leaves whole planes empty too, but those are in step with the others.
            points = state[dim].values
            steps = (points - points[kept][0]) / np.diff(points[kept]).min()
            kept = abs(steps - steps.round()) < 1e-6
        if dim not in AXES or regridded:
            state = state.isel({dim: kept})
    return state


def _places(array: "xr.DataArray", reading: Reading) -> dict[Hashable, Any]:
    """The index along each dimension that ``select`` names, by its own name or by its swept key."""
    names = {str(array[dim].attrs.get("key")): dim for dim in array.dims} | {str(d): d for d in array.dims}
    places: dict[Hashable, Any] = {}
    for key in [key for key in reading.select if key in names]:
        if (dim := names[key]) in array.coords:
            places[dim] = _place(array[dim], reading.select.pop(key))
        else:
            places[dim] = reading.choose_index(key, array.sizes[dim])
    return places


def _place(coordinate: "xr.DataArray", wanted: float | str) -> int:
    labels = list(map(_label, coordinate.values))
    if coordinate.dtype.kind in "iuf" and wanted != "none":
        gaps = np.nan_to_num(abs(coordinate.values - number(wanted)), nan=np.inf)
        # The slack admits a value copied from a label, which has six digits.
        if gaps.min() <= (5e-6 * abs(number(wanted)) if coordinate.dtype.kind == "f" else 0):
            return int(gaps.argmin())
    else:
        for plain in (str, lambda word: word.lower().replace(" ", "")):
            if (word := plain(_label(wanted))) in (words := list(map(plain, labels))):
                return words.index(word)
    shown = labels if len(labels) <= 12 else [*labels[:6], "...", *labels[-3:]]
    raise InputError(f"it has no {coordinate.name} = {_label(wanted)}; it has {', '.join(shown)}")


def _label(value: Any) -> str:
    if not isinstance(value, float | np.floating):
        return str(value)
    return "none" if np.isnan(value) else f"{value:.6g}"
