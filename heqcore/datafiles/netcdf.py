"""NetCDF files, and the ways in which they mark a cell that holds no data."""

import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from heqcore.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

# What the NetCDF library leaves in a cell that was never written, unless the variable has a _FillValue.
FLOAT_FILL = 15 * 2.0**119
_DEFAULT_FILLS = {
    **{f"i{size}": 1 - 2 ** (8 * size - 1) for size in (1, 2, 4)},
    **{f"u{size}": 2 ** (8 * size) - 1 for size in (1, 2, 4)},
    "i8": 2 - 2**63,
    "u8": 2**64 - 2,
    "f4": FLOAT_FILL,
    "f8": FLOAT_FILL,
}
UNWRITTEN = "NetCDF's default fill value for cells that were never written"


def open_netcdf(path: Path, group: str | None = None) -> "xr.Dataset":
    import xarray as xr

    with path.open("rb") as file:
        signature = file.read(4)
    if signature != b"CDF\x05":
        # SciPy notices that a classic file is cut short, where the NetCDF library reads zeros.
        engine = "scipy" if signature[:3] == b"CDF" else None
        return xr.open_dataset(path, engine=engine, group=group, decode_times=False)
    if importlib.util.find_spec("netCDF4") is None:
        raise InputError(
            "it is in NetCDF's CDF-5 format (64-bit data), which only the package netCDF4 reads; "
            "run `pip install netCDF4`, or convert the file with `nccopy -k nc4`"
        )
    dataset = xr.open_dataset(path, engine="netcdf4", decode_times=False)
    if path.stat().st_size < sum(v.size * _stored_type(v).itemsize for v in dataset.variables.values()):
        dataset.close()
        raise InputError("it is cut short: the file is smaller than its variables")
    return dataset


def _stored_type(array: "xr.DataArray | xr.Variable") -> np.dtype:
    return np.dtype(array.encoding.get("dtype", array.dtype))


def check_written(
    array: "xr.DataArray", what: str, warn: Callable[[str], None], gaps: bool
) -> "xr.DataArray":
    """Refuse the marks of missing data that xarray leaves as numbers, and warn of what may be one.

    If the array may have ``gaps``, the marks become NaN instead.
    """
    values, encoding, kind = array.values, array.encoding, _stored_type(array)
    if values.dtype.kind not in "iuf":
        return array
    missing = np.zeros(values.shape, bool)
    # xarray drops the encoding at the first calculation, after which the attributes may no longer hold.
    as_in_file = "dtype" in encoding
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    stored = values if (scale, offset) == (1, 0) else (values.astype(float) - offset) / scale
    stored = np.rint(stored) if kind.kind in "iu" and stored.dtype.kind == "f" else stored
    wrap = 2 ** (8 * kind.itemsize) if kind.kind == "i" and encoding.get("_Unsigned") == "true" else 0

    def report(cells: np.ndarray, meaning: str, certain: bool) -> None:
        if not cells.any():
            return
        index = np.unravel_index(cells.argmax(), cells.shape)
        place = ", ".join(f"{dim} index {at}" for dim, at in zip(array.dims, index, strict=True))
        message = (
            f"{what} has missing values: {cells.sum()} of {cells.size} cells, first {values[index]:g} at "
            f"{place}, {meaning}"
        )
        if not certain:
            warn(message.replace("has missing", "may have missing") + "; they are taken as data")
        elif gaps:
            missing[cells] = True
        else:
            raise InputError(message)

    for key in ("_FillValue", "missing_value"):
        report(np.isin(values, _numbers(array.attrs.get(key))), f"hold its {key}", True)
    for key, sides in (("valid_range", (-1, 1)), ("valid_min", (-1,)), ("valid_max", (1,))):
        for side, limit in zip(sides, _numbers(array.attrs.get(key)), strict=False):
            # The limits of packed values are packed too, unless their type shows otherwise.
            compared = values if limit.dtype.kind == "f" and kind.kind != "f" else stored
            bound = limit.item() + (wrap if limit < 0 and compared is stored else 0)
            slack = 1e-6 * abs(bound) if limit.dtype.kind == "f" else 0
            outside = side * (compared.astype(float) - bound) > slack
            report(outside, f"lie outside its {key} of {array.attrs[key]}", as_in_file)
    declared = encoding.get("_FillValue", array.attrs.get("_FillValue")) is not None
    if as_in_file and not declared and (fill := _DEFAULT_FILLS.get(kind.str[1:])):
        if kind.kind == "f":
            report(np.isclose(stored, fill, rtol=1e-6), f"hold {UNWRITTEN}", True)
        elif (cells := stored == fill + wrap).any():
            meaning = f"hold {UNWRITTEN} (if that is data, give the variable another _FillValue)"
            report(cells, meaning, not _uses_whole_range(stored[~cells], kind))
    return array.copy(data=np.where(missing, np.nan, values)) if missing.any() else array


def _numbers(attribute: Any) -> np.ndarray:
    numbers = np.ravel(attribute)
    return numbers if numbers.dtype.kind in "iuf" else np.empty(0)


def _uses_whole_range(others: np.ndarray, kind: np.dtype) -> bool:
    """Whether the default fill, which is at one end of an integer type, fits among the ``others`` as data."""
    if not others.size or kind.itemsize > 2:
        return False
    top = np.iinfo(kind).max
    if kind.kind == "i":  # Values that were packed to fill the type reach both of its ends.
        return others.max() >= top - 1
    return others.max() == 0 or others.max() > top / 2  # White, in a mask or in a grey picture
