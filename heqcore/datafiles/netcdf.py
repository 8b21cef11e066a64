"""NetCDF and HDF5 files: what they may not hold, and how they mark a cell that has no data.

Cells that are unwritten, hold _FillValue or missing_value, or violate valid_range, valid_min or valid_max
are gaps. In 8- and 16-bit data that uses its whole range, the value for unwritten cells only earns a
warning.
"""

import importlib.util
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from heqcore.datafiles.reading import Reading, Warn
from heqcore.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

# What the NetCDF library leaves in a cell that was never written, unless the variable has a _FillValue.
FLOAT_FILL = 15 * 2.0**119
_INTEGER_FILLS = {"i1": -127, "i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63}
_INTEGER_FILLS |= {"u1": 255, "u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2}
UNWRITTEN = "NetCDF's default fill value for cells that were never written"
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_LIMITS = {"valid_range": (-1, 1), "valid_min": (-1,), "valid_max": (1,)}


def hdf5_contents(file: Any) -> tuple[dict[str, Any], list[str]]:
    """The datasets by their paths, and the paths of those whose values are in other files."""
    import h5py

    links: dict[str, Any] = {}
    file.visititems_links(links.__setitem__)
    items = {name: file[name] for name, link in links.items() if isinstance(link, h5py.HardLink)}
    items = {name: item for name, item in items.items() if getattr(item, "shape", None) is not None}
    elsewhere = [name for name, link in links.items() if isinstance(link, h5py.ExternalLink)]
    elsewhere += [name for name, item in items.items() if item.is_virtual or item.external]
    return {name: item for name, item in items.items() if name not in elsewhere}, elsewhere


def check_hdf5(reading: Reading) -> None:
    """Look at what a library will follow or load as it opens the file, if that is an HDF5 file."""
    import h5py

    if h5py.is_hdf5(reading.path):
        with h5py.File(reading.path, "r") as file:
            datasets, elsewhere = hdf5_contents(file)
            for name in elsewhere[:1]:
                reading.warn(f"{name} is a link to another file, and a change to that will not be noticed")
            reading.check_memory([sum(item.size for item in datasets.values() if item.is_scale)], 32)


def open_netcdf(reading: Reading, group: str | None) -> "xr.Dataset":
    import xarray as xr

    check_hdf5(reading)
    with reading.path.open("rb") as file:
        signature = file.read(4)
    if signature == b"CDF\x05" and importlib.util.find_spec("netCDF4") is None:
        raise InputError("it is in NetCDF's CDF-5 format (64-bit data); run `pip install netCDF4`")
    # SciPy notices that a classic file is cut short, where the NetCDF library reads zeros.
    engine = {b"CDF\x01": "scipy", b"CDF\x02": "scipy", b"CDF\x05": "netcdf4"}.get(signature)
    dataset = xr.open_dataset(reading.path, engine=engine, group=group, decode_times=False)
    sizes = (variable.size * _stored_type(variable).itemsize for variable in dataset.variables.values())
    if engine == "netcdf4" and reading.path.stat().st_size < sum(sizes):
        dataset.close()
        raise InputError("it is cut short: the file is smaller than its variables")
    return dataset


def decoded(stored: Any, index: tuple[Any, ...], reading: Reading) -> np.ndarray:
    """A part of a stored array, with the meaning that its attributes give it by the CF conventions."""
    attrs = {key: stored.attrs[key] for key in (*_PACKING, *_LIMITS) if key in getattr(stored, "attrs", ())}
    if not attrs:
        return np.asarray(stored[index])
    import xarray as xr

    attrs = {key: value.decode() if isinstance(value, bytes) else value for key, value in attrs.items()}
    array = xr.decode_cf(xr.DataArray(stored[index], attrs=attrs).to_dataset(name="it"))["it"].load()
    array.encoding["_FillValue"] = np.nan  # NetCDF's default does not hold in other files.
    return check_written(array, "it", reading.warn, reading.masked or reading.resample).values


def _stored_type(array: "xr.DataArray | xr.Variable") -> np.dtype:
    return np.dtype(array.encoding.get("dtype", array.dtype))


def check_written(array: "xr.DataArray", what: str, warn: Warn, gaps: bool) -> "xr.DataArray":
    """Refuse the marks of missing data that xarray leaves as numbers. With ``gaps`` they become NaN."""
    if array.dtype.kind not in "iuf":
        return array
    for cells, meaning, is_certain in [mark for mark in _marks(array) if mark[0].any()]:
        index = np.unravel_index(cells.argmax(), cells.shape)
        place = ", ".join(f"{dim} index {at}" for dim, at in zip(array.dims, index, strict=True))
        found = f"missing values: {cells.sum()} of {cells.size} cells, first at {place}, {meaning}"
        if not is_certain:
            warn(f"{what} may have {found}; they are taken as data")
        elif gaps:
            array = array.copy(data=np.where(cells, np.nan, array))
        else:
            raise InputError(f"{what} has {found}")
    return array


def _marks(array: "xr.DataArray") -> Iterator[tuple[np.ndarray, str, bool]]:
    """For each kind of mark: the cells that have it, what it is, and whether it surely is one."""
    values, encoding, kind = array.values, array.encoding, _stored_type(array)
    # xarray drops the encoding at the first calculation, after which the attributes may no longer hold.
    as_in_file = "dtype" in encoding
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    stored = values if (scale, offset) == (1, 0) else (values.astype(float) - offset) / scale
    stored = np.rint(stored) if kind.kind in "iu" and stored.dtype.kind == "f" else stored
    wrap = 2 ** (8 * kind.itemsize) if kind.kind == "i" and encoding.get("_Unsigned") == "true" else 0
    said = {key: np.ravel(array.attrs[key]) for key in (*_PACKING, *_LIMITS) if key in array.attrs}
    said = {key: numbers for key, numbers in said.items() if numbers.dtype.kind in "iuf"}
    for key in sorted(said.keys() & {"_FillValue", "missing_value"}):
        yield np.isin(values, said[key]), f"hold its {key}", True
    for key, sides in _LIMITS.items():
        for side, limit in zip(sides, said.get(key, ()), strict=False):
            # The limits of packed values are packed too, unless their type shows otherwise.
            compared = values if limit.dtype.kind == "f" and kind.kind != "f" else stored
            bound = limit.item() + (wrap if limit < 0 and compared is stored else 0)
            slack = 1e-6 * abs(bound) if limit.dtype.kind == "f" else 0
            yield side * (compared.astype(float) - bound) > slack, f"lie outside its {key}", as_in_file
    if not as_in_file or encoding.get("_FillValue", array.attrs.get("_FillValue")) is not None:
        return
    if kind.kind == "f":
        yield np.isclose(stored.astype(float), FLOAT_FILL, rtol=1e-6), f"hold {UNWRITTEN}", True
    elif (cells := stored == _INTEGER_FILLS[kind.str[1:]] + wrap).any():
        # The fill may be data: packed values reach both ends of their type, and white is at its top.
        high, top = stored[~cells].max(initial=0), np.iinfo(kind).max
        fits = high >= top - 1 if kind.kind == "i" else high == 0 or high > top / 2
        is_certain = cells.all() or kind.itemsize > 2 or not fits
        yield cells, f"hold {UNWRITTEN} (if that is data, give the variable another _FillValue)", is_certain
