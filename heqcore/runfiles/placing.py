"""Values of any kind, checked and laid on the grid."""

from collections.abc import Callable
from typing import Any

import numpy as np

from heqcore.datafiles.labelled import Arranged, arrange
from heqcore.datafiles.netcdf import FLOAT_FILL, UNWRITTEN, check_written
from heqcore.datafiles.reading import RESAMPLE, Warn, sides
from heqcore.errors import InputError
from heqcore.space import Grid
from heqcore.stores.variables import FAMILY

# Lays one field's values on the grid, as ``on_grid`` does.
Place = Callable[[Any, Grid, str, Warn], np.ndarray]


def on_grid(values: Any, grid: Grid, what: str, warn: Warn) -> np.ndarray:
    """``values`` as a float array of the grid's shape, which is finite unless the grid has a mask."""
    return with_shape(in_order(values, grid, what, warn).values, grid, what)


def in_order(values: Any, grid: Grid, what: str, warn: Warn, any_size: bool = False) -> Arranged:
    """Real numbers, with their axes in the grid's order."""
    found, gaps = Arranged(values), any_size or grid.mask is not None
    if (labelled := _as_data_array(values)) is not None:
        if labelled.size == grid.size or any_size:  # Any other is refused, and may be too large to load.
            labelled = check_written(labelled.compute(), what, warn, gaps)
        found = arrange(labelled, grid, what, warn, any_size)
    array = _as_array(found.values, what, gaps)
    if array.dtype.kind not in "biuf":
        kind = "complex numbers" if array.dtype.kind == "c" else f"values of type {array.dtype}"
        raise InputError(f"{what} must hold real numbers, but holds {kind}")
    return found._replace(values=array)


def with_shape(array: np.ndarray, grid: Grid, what: str, is_file: bool = False) -> np.ndarray:
    if sides(array.shape) != sides(grid.shape):
        hint = RESAMPLE * (is_file and len(sides(array.shape)) == len(sides(grid.shape)))
        hint = "; array axes are in the order x, y, z" if array.shape[::-1] == grid.shape else hint
        if array.ndim == 1 < len(grid.shape) and not is_file:
            hint = "; for a run with each value, list them under the key sweep and use `heq sweep`"
        raise InputError(f"{what} has shape {array.shape}, but the grid has shape {grid.shape}{hint}")
    array = np.array(array, dtype=float, order="C").reshape(grid.shape)
    if grid.mask is None:  # Otherwise only the material counts, which is not known yet.
        check_finite(array, grid, what)
    else:
        array[array == FLOAT_FILL] = np.nan
    return array


def check_finite(values: np.ndarray, grid: Grid, what: str, inside: np.ndarray | bool = True) -> None:
    """Refuse values on the grid that are missing where ``inside`` is true."""
    # The extremes are far quicker than a search.
    if values.min(initial=0) > -FLOAT_FILL and values.max(initial=0) < FLOAT_FILL:
        return
    if (wrong := ~np.isfinite(values) & inside).any():
        kind = "NaN" if np.isnan(values.flat[wrong.argmax()]) else "infinite"
        raise InputError(f"{what} is {kind} at {_cells(wrong, grid)} are not finite")
    if (unwritten := (values == FLOAT_FILL) & inside).any():
        raise InputError(f"{what} is {FLOAT_FILL:.3g} at {_cells(unwritten, grid)} are {UNWRITTEN}")


def members_on_grid(
    values: Any, count: int, grid: Grid, what: str, warn: Warn, place: Place = on_grid, any_size: bool = False
) -> np.ndarray:
    """The members of a family, which lie along the first axis or along a result's dimension for them."""
    if (array := _as_data_array(values)) is None:
        array = _as_array(values, what, grid.mask is not None)
    else:
        marked = [dim for dim in array.dims if FAMILY in array[dim].attrs or dim == f"{array.name}_index"]
        array = array.transpose(*marked, ...)
    if count == 1 and (any_size or array.size == grid.size):
        return place(array, grid, what, warn)[None]
    has_members = sides(array.shape)[:1] == [count] and len(sides(array.shape)) > len(sides(grid.shape))
    if not (has_members and any_size) and (
        array.size != count * grid.size or array.squeeze().shape[0] != count
    ):
        hint = "; for a map of grains, write {file: ..., labels: true}" if array.size == grid.size else ""
        if "snapshot" in getattr(array, "dims", ()):
            hint = "; for a result's last state, use .isel(snapshot=-1)"
        raise InputError(
            f"{what} has shape {array.shape}, but a family with count: {count} needs "
            f"{(count, *grid.shape)}, with its members first{hint}"
        )
    array = array.squeeze()
    members = np.empty((count, *grid.shape))
    first_doubts: list[str] = []
    for index in range(count):
        doubts: list[str] = []
        members[index] = place(array[index], grid, f"member {index + 1} of {what}", doubts.append)
        first_doubts = first_doubts or doubts  # The other members would repeat them.
    for doubt in first_doubts:
        warn(doubt)
    return members


def _as_array(values: Any, what: str, gaps: bool) -> np.ndarray:
    if np.ma.is_masked(values):
        if not gaps:
            raise InputError(f"{what} has masked values")
        return np.where(values.mask, np.nan, values.data)
    try:
        return np.asarray(values)
    except ValueError:
        raise InputError(f"{what} has rows of different lengths") from None


def _cells(chosen: np.ndarray, grid: Grid) -> str:
    """Where the first of the ``chosen`` cells is, and how many there are."""
    index = np.unravel_index(chosen.argmax(), grid.shape)
    axes = zip(grid.coordinates().items(), index, strict=True)
    place = ", ".join(f"{axis} = {points[at]:g}" for (axis, points), at in axes)
    return f"{place} (index {tuple(map(int, index))}); {chosen.sum()} of {chosen.size} values"


def _as_data_array(values: Any) -> Any:
    """Any array that names its dimensions as a DataArray, and None for others."""
    if not hasattr(values, "dims") and not hasattr(values, "dimensions"):
        return None
    import xarray as xr

    if isinstance(values, xr.DataArray | xr.Variable):
        return values if isinstance(values, xr.DataArray) else xr.DataArray(values)
    # A variable of netCDF4 or h5netcdf
    return xr.DataArray(values[...], dims=values.dimensions) if hasattr(values, "dimensions") else None
