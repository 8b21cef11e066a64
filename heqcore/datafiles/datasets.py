"""One state of one variable, from a NetCDF file or an earlier result."""

import contextlib
from typing import TYPE_CHECKING

from heqcore.datafiles.axis_signs import with_coordinates
from heqcore.datafiles.hdf5_checks import check_whole_file
from heqcore.datafiles.netcdf import open_netcdf
from heqcore.datafiles.reading import TIME_NAMES, Reading, sides
from heqcore.datafiles.selection import narrow, own_points, pick_run, recorded_times
from heqcore.errors import InputError
from heqcore.stores import Store

if TYPE_CHECKING:
    import xarray as xr

# A variable with more values than this and than the grid is not loaded to see if it is a coordinate.
_MAX_COORDINATE = 10**7


def read_result(reading: Reading) -> "xr.DataArray":
    with Store(reading.path).open(verify=True) as dataset:
        return _read(dataset, reading)


def read_netcdf(reading: Reading) -> "xr.DataArray":
    check_whole_file(reading.path, reading.warn, _coordinate_limit(reading))
    group, _, variable = (reading.variable or "").rpartition("/")
    if variable:
        reading.variable = variable
    with contextlib.closing(open_netcdf(reading.path, group.strip("/") or None)) as dataset:
        if not dataset.data_vars:
            raise InputError("it holds no array; for one in a group, set 'variable' as in group/name")
        return _read(dataset, reading)


def _coordinate_limit(reading: Reading) -> int:
    return max(reading.grid.size if reading.grid else 0, _MAX_COORDINATE)


def _read(dataset: "xr.Dataset", reading: Reading) -> "xr.DataArray":
    if reading.variable in dataset.coords and reading.variable not in dataset.dims:  # As an export's mask is
        dataset = dataset.reset_coords(reading.variable)
    arrays = {str(name): array for name, array in dataset.data_vars.items()}
    fields = [name for name, array in arrays.items() if "snapshot" in array.dims]
    shaped = [name for name in arrays if arrays[name].ndim]
    large = [name for name in shaped if arrays[name].size > _coordinate_limit(reading)]
    located = with_coordinates(dataset, keep=[reading.variable or reading.name, *fields, *large])
    data = [name for name in shaped if name in located.data_vars]
    clocks = [name for name in data if name.lower() in TIME_NAMES and arrays[name].ndim == 1]
    others = [name for name in data if name not in clocks]
    widest = [name for name in others if arrays[name].ndim > 1]
    # Beside a field's series, a file often has the series of single numbers, such as the energy.
    is_series = reading.snapshot is not None and bool(widest)
    name = reading.choose(arrays, fields or (widest if is_series else others) or data or shaped)
    array = located[name] if name in data else arrays[name]
    array = array.assign_coords(
        {key: arrays[key].variable for key in clocks if key != name and arrays[key].dims[0] in array.dims}
    )

    runs = arrays.get("status") if name in fields else None
    is_sweep = runs is not None and runs.dtype.kind in "OUT" and set() < set(runs.dims) < set(array.dims)
    # A sweep whose runs together have the grid's shape may be meant as one array.
    state = sorted(size for dim, size in array.sizes.items() if dim != "snapshot" and size != 1)
    as_whole = not reading.select and (reading.grid is None or state == sorted(sides(reading.shape)))
    if runs is None or not is_sweep or as_whole:
        array = _one_time(narrow(array, reading), reading)
    else:
        array = narrow(pick_run(array, runs, reading), reading)
        reading.check_memory(array.isel(snapshot=0, missing_dims="ignore").shape, 16)
        array = own_points(_one_time(recorded_times(array, reading), reading), dataset)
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
        if times.ndim <= 1 and times.size and times.dtype.kind in "iuf" and _is_time(str(name), times):
            index = reading.choose_time(times.values.ravel())
            return array.isel(dict.fromkeys(times.dims, index))
    for dim in array.dims:
        if str(dim).lower() in TIME_NAMES and array.sizes[dim] > 1:
            raise InputError(
                f"its dimension {dim} has no times; choose by the place, as in select: {{{dim}: -1}}"
            )
    reading.refuse_unused()
    return array


def _is_time(name: str, coordinate: "xr.DataArray") -> bool:
    said = (str(coordinate.attrs.get(key, "")).lower() for key in ("axis", "standard_name", "long_name"))
    return bool({name.lower(), *said} & {*TIME_NAMES}) or " since " in str(coordinate.attrs.get("units"))
