"""Initial fields: from what the user wrote to arrays on the grid."""

import hashlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from heqcore.datafiles.axis_signs import with_coordinates
from heqcore.datafiles.data_file import DataFile, Warn
from heqcore.datafiles.labelled import arrange
from heqcore.datafiles.netcdf import FLOAT_FILL, UNWRITTEN, check_written
from heqcore.errors import InputError
from heqcore.expressions import canonical, check_names, evaluate, nearest, number
from heqcore.machine import check_fit
from heqcore.runfiles.document import Document
from heqcore.runfiles.schema import FileBlock, parse_block
from heqcore.space import Grid

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class GivenArray:
    """Values from Python, copied onto the grid, and the reasons to doubt them."""

    values: np.ndarray
    warnings: tuple[str, ...]


Source = str | float | GivenArray | DataFile


def resolve_sources(
    initial: Any, fields: Sequence[str], parameters: Mapping[str, float], grid: Grid, document: Document
) -> dict[str, Source]:
    """Each field's source, in the order written, which is the order in which rand() draws."""
    if not isinstance(initial, Mapping) or ("file" in initial and "file" not in fields):
        if len(fields) > 1:
            raise InputError(f"give a mapping with an entry for each of {', '.join(fields)}", "initial")
        initial = {fields[0]: initial}
    elif hasattr(initial, "data_vars"):  # One snapshot of a result holds more than its fields.
        dataset = with_coordinates(cast("xr.Dataset", initial), keep=fields)
        initial = {name: dataset[name] for name in fields if name in dataset}
    for name in initial:
        if name not in fields:
            raise InputError(f"the model has no field {name!r}; {nearest(name, fields)}", f"initial.{name}")
    for name in fields:
        if initial.get(name) is None:
            raise InputError(f"the field {name!r} has no initial value", f"initial.{name}")
    sources: dict[str, Source] = {}
    for name, value in initial.items():
        with document.locating(f"initial.{name}"):
            sources[name] = _source(name, value, parameters, grid, document.directory)
    return sources


def _source(name: str, value: Any, parameters: Mapping[str, float], grid: Grid, directory: Path) -> Source:
    if isinstance(value, str):
        if value.lower().endswith((".npy", ".mat", ".nc", ".csv", ".zarr")):
            raise InputError(f"to read a file, write {{file: {value}}}")
        check_names(value, [*grid.axes, *parameters], ["rand"])
        return value
    if isinstance(value, Path):
        value = {"file": value}
    if isinstance(value, Mapping):
        block = parse_block(FileBlock, value, f"initial.{name}")
        path = block.file.expanduser() if block.file.parts[:1] == ("~",) else block.file
        return DataFile(name, directory / path, block.variable, block.snapshot)
    if callable(value):
        check_fit(8 * grid.size * (grid.ndim + 2), f"a grid of shape {grid.shape}")
        values = _call(value, grid)
        if np.ndim(values) == 0:
            values = np.full(grid.shape, values)
        return _given(values, grid, f"the function for {name}")
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        return _given(value, grid, f"the array for {name}")
    return number(value)


def _given(values: Any, grid: Grid, what: str) -> GivenArray:
    doubts: list[str] = []
    array = _on_grid(values, grid, what, doubts.append)
    return GivenArray(array, tuple(doubts))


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


def _on_grid(values: Any, grid: Grid, what: str, warn: Warn) -> np.ndarray:
    """``values`` as a finite float array of the grid's shape."""
    if (labelled := _as_data_array(values)) is not None:
        if labelled.size == grid.size:  # Any other is refused, and may be too large to load.
            labelled = labelled.compute()
            check_written(labelled, what, warn)
        values = arrange(labelled, grid, what, warn).values
    if np.ma.is_masked(values):
        raise InputError(f"{what} has masked values")
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{what} has rows of different lengths") from None
    if array.dtype.kind not in "biuf":
        kind = "complex numbers" if array.dtype.kind == "c" else f"values of type {array.dtype}"
        raise InputError(f"{what} must hold real numbers, but holds {kind}")
    # MATLAB and CSV have no one-dimensional arrays, so axes of length one do not count.
    if [size for size in array.shape if size != 1] != [size for size in grid.shape if size != 1]:
        hint = "; array axes are in the order x, y, z" if array.shape[::-1] == grid.shape else ""
        raise InputError(f"{what} has shape {array.shape}, but the grid has shape {grid.shape}{hint}")
    array = np.array(array, dtype=float, order="C").reshape(grid.shape)
    if not (finite := np.isfinite(array)).all():
        kind = "NaN" if np.isnan(array.flat[finite.argmin()]) else "infinite"
        raise InputError(f"{what} is {kind} at {_cells(~finite, grid)} are not finite")
    if (unwritten := array == FLOAT_FILL).any():
        raise InputError(f"{what} is {FLOAT_FILL:.3g} at {_cells(unwritten, grid)} are {UNWRITTEN}")
    return array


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


def build_field(
    name: str,
    source: Source,
    parameters: Mapping[str, float],
    grid: Grid,
    generator: np.random.Generator,
    warn: Warn,
) -> np.ndarray:
    if isinstance(source, DataFile):
        what = f"the array for {name} in {source.path.name}"
        return _on_grid(source.read(grid.shape, warn), grid, what, warn)
    if isinstance(source, str):
        values = evaluate(source, {**parameters, **grid.mesh()}, lambda: generator.random(grid.shape))
        return _on_grid(np.broadcast_to(values, grid.shape), grid, f"the expression for {name}", warn)
    if isinstance(source, GivenArray):
        for doubt in source.warnings:
            warn(doubt)
        return source.values
    return np.broadcast_to(source, grid.shape)


def describe(source: Source) -> Any:
    """The source as the resolved run file shows it."""
    if isinstance(source, DataFile):
        choices = {"file": str(source.path), "variable": source.variable, "snapshot": source.snapshot}
        return {key: value for key, value in choices.items() if value is not None}
    if isinstance(source, GivenArray):
        return {"array_sha256": hashlib.sha256(source.values.data).hexdigest()}
    return source


def fingerprint(source: Source) -> Any:
    """What decides the source's values: a file counts by its content, and spaces do not count."""
    if not isinstance(source, DataFile):
        return canonical(source) if isinstance(source, str) else describe(source)
    return {**describe(source), "file": source.digest()}


def is_rearranged(source: Source, grid: Grid) -> bool:
    """Whether it is a NetCDF variable that needs more than to order and reverse dimensions named x, y, z."""
    if not (isinstance(source, DataFile) and source.is_netcdf):
        return False
    what = f"the array for {source.field} in {source.path.name}"
    return not arrange(source.read(grid.shape), grid, what, lambda doubt: None).plain
