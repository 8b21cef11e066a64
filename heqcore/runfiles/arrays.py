"""Values on the grid from a file, an array or a function, for an initial field or a parameter."""

import functools
import hashlib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from heqcore.datafiles.data_file import DataFile, Warn
from heqcore.datafiles.labelled import arrange
from heqcore.datafiles.netcdf import FLOAT_FILL, UNWRITTEN, check_written
from heqcore.errors import InputError
from heqcore.machine import check_fit
from heqcore.runfiles.file_block import FileBlock
from heqcore.runfiles.schema import parse_block
from heqcore.space import Grid
from heqcore.stores.variables import FAMILY


@dataclass(frozen=True)
class GivenArray:
    """Values from Python, copied onto the grid, and the reasons to doubt them."""

    values: np.ndarray
    warnings: tuple[str, ...]


ArraySource = GivenArray | DataFile


def refuse_file_name(text: str) -> None:
    """A file's name in place of an expression would give a puzzling error."""
    if text.lower().endswith((".npy", ".mat", ".nc", ".csv", ".zarr")):
        raise InputError(f"to read a file, write {{file: {text}}}")
    if text.lower().endswith((".png", ".tif", ".tiff")):
        raise InputError(f"to read a family's grains from an image, write {{file: {text}, labels: true}}")


def resolve_array(
    name: str, value: Any, key: str, grid: Grid, directory: Path, count: int | None = None
) -> ArraySource:
    """The source of a ``value`` that stands at ``key``. With a ``count``, it is for a family."""
    if isinstance(value, Path):
        value = {"file": value}
    if isinstance(value, Mapping):
        block = parse_block(FileBlock, value, key)
        if block.labels and count is None:
            raise InputError(f"a map of labels starts a family, but {name} has no count", f"{key}.labels")
        path = block.file.expanduser() if block.file.parts[:1] == ("~",) else block.file
        members = None if block.labels else count
        return DataFile(name, directory / path, block.variable, block.snapshot, block.labels, members)
    what = f"the {'function' if callable(value) else 'array'} for {name}"
    if callable(value):
        check_fit(8 * grid.size * (grid.ndim + 2 * (count or 1)), f"a grid of shape {grid.shape}")
        value = _function_values(value, grid, count)
    doubts: list[str] = []
    values = _placed(value, count, grid, what, doubts.append)
    return GivenArray(values, tuple(doubts))


def read_array(source: ArraySource, grid: Grid, warn: Warn) -> np.ndarray:
    """Finite floats of the grid's shape, after an axis for the members if they are a family's."""
    if isinstance(source, DataFile):
        what = f"the array for {source.field} in {source.path.name}"
        return _placed(source.read(grid.shape, warn), source.count, grid, what, warn)
    for doubt in source.warnings:
        warn(doubt)
    return source.values


def describe_array(source: ArraySource) -> dict[str, Any]:
    """The source as the resolved run file shows it."""
    if isinstance(source, GivenArray):
        return {"array_sha256": hashlib.sha256(source.values.data).hexdigest()}
    choices = {
        "file": str(source.path),
        "variable": source.variable,
        "snapshot": source.snapshot,
        "labels": source.labels or None,
    }
    return {key: value for key, value in choices.items() if value is not None}


def array_fingerprint(source: ArraySource) -> dict[str, Any]:
    """What decides the source's values: a file counts by its content."""
    return describe_array(source) | ({"file": source.digest()} if isinstance(source, DataFile) else {})


def _placed(values: Any, count: int | None, grid: Grid, what: str, warn: Warn) -> np.ndarray:
    if count is None:
        return on_grid(values, grid, what, warn)
    return _members_on_grid(values, count, grid, what, warn)


def _function_values(function: Callable[..., Any], grid: Grid, count: int | None) -> Any:
    """For a family, a function with an argument ``i`` is called for each member."""
    if count is not None and _takes_index(function):
        members = (functools.partial(function, i=index + 1) for index in range(count))
        return [_function_values(member, grid, None) for member in members]
    values = _call(function, grid)
    if np.ndim(values) == 0:
        values = np.full(grid.shape, values)
    return [values] * count if count is not None and np.shape(values) == grid.shape else values


def _takes_index(function: Callable[..., Any]) -> bool:
    try:
        return "i" in inspect.signature(function).parameters
    except ValueError:
        return False


def _call(function: Callable[..., Any], grid: Grid) -> Any:
    """The function on full coordinate arrays: by name if its arguments are axes, otherwise in order."""
    mesh = {axis: np.broadcast_to(points, grid.shape).copy() for axis, points in grid.mesh().items()}
    try:
        signature = inspect.signature(function)
    except ValueError:
        return function(*mesh.values())
    arguments = signature.parameters.values()
    named = [argument.name for argument in arguments if argument.name in mesh]
    required = {argument.name for argument in arguments if argument.default is argument.empty}
    by_name = required <= set(named) and all(a.kind != a.POSITIONAL_ONLY for a in arguments)
    if by_name:
        return function(**{axis: mesh[axis] for axis in named})
    try:
        signature.bind(*mesh.values())
    except TypeError:
        raise InputError(f"the function must take the grid's coordinates ({', '.join(mesh)})") from None
    return function(*mesh.values())


def on_grid(values: Any, grid: Grid, what: str, warn: Warn) -> np.ndarray:
    """``values`` as a float array of the grid's shape, which is finite unless the grid has a mask."""
    if (labelled := _as_data_array(values)) is not None:
        if labelled.size == grid.size:  # Any other is refused, and may be too large to load.
            labelled = labelled.compute()
            check_written(labelled, what, warn)
        values = arrange(labelled, grid, what, warn).values
    array = _as_array(values, what)
    if array.dtype.kind not in "biuf":
        kind = "complex numbers" if array.dtype.kind == "c" else f"values of type {array.dtype}"
        raise InputError(f"{what} must hold real numbers, but holds {kind}")
    # MATLAB and CSV have no one-dimensional arrays, so axes of length one do not count.
    if [size for size in array.shape if size != 1] != [size for size in grid.shape if size != 1]:
        hint = "; array axes are in the order x, y, z" if array.shape[::-1] == grid.shape else ""
        raise InputError(f"{what} has shape {array.shape}, but the grid has shape {grid.shape}{hint}")
    array = np.array(array, dtype=float, order="C").reshape(grid.shape)
    if grid.mask is None:  # Otherwise only the material counts, which is not known yet.
        check_finite(array, grid, what)
    return array


def check_finite(values: np.ndarray, grid: Grid, what: str, inside: np.ndarray | bool = True) -> None:
    """Refuse values on the grid that are missing where ``inside`` is true."""
    if (wrong := ~np.isfinite(values) & inside).any():
        kind = "NaN" if np.isnan(values.flat[wrong.argmax()]) else "infinite"
        raise InputError(f"{what} is {kind} at {_cells(wrong, grid)} are not finite")
    if (unwritten := (values == FLOAT_FILL) & inside).any():
        raise InputError(f"{what} is {FLOAT_FILL:.3g} at {_cells(unwritten, grid)} are {UNWRITTEN}")


def read_mask(source: ArraySource, grid: Grid, warn: Warn) -> np.ndarray:
    """Whether each cell is material."""
    values = read_array(source, grid, warn)
    check_finite(values, grid, "the mask")
    return np.asarray(values != 0)


def _members_on_grid(values: Any, count: int, grid: Grid, what: str, warn: Warn) -> np.ndarray:
    """The members of a family, which lie along the first axis or along a result's dimension for them."""
    if (array := _as_data_array(values)) is None:
        array = _as_array(values, what)
    else:
        marked = [dim for dim in array.dims if FAMILY in array[dim].attrs or dim == f"{array.name}_index"]
        array = array.transpose(*marked, ...)
    if count == 1 and array.size == grid.size:
        return on_grid(array, grid, what, warn)[None]
    if array.size != count * grid.size or array.squeeze().shape[0] != count:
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
        members[index] = on_grid(array[index], grid, f"member {index + 1} of {what}", doubts.append)
        first_doubts = first_doubts or doubts  # The other members would repeat them.
    for doubt in first_doubts:
        warn(doubt)
    return members


def _as_array(values: Any, what: str) -> np.ndarray:
    if np.ma.is_masked(values):
        raise InputError(f"{what} has masked values")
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
