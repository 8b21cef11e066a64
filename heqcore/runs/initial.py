"""Initial fields: from what the user wrote to arrays on the grid."""

import hashlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from heqcore.errors import InputError
from heqcore.expressions import canonical, check_names, evaluate, nearest, number
from heqcore.runs.data_files import DataFile
from heqcore.runs.document import Document
from heqcore.runs.machine import check_fit
from heqcore.runs.schema import FileBlock, parse_block
from heqcore.space import Grid

Source = str | float | np.ndarray | DataFile


def resolve_sources(
    initial: Any, fields: Sequence[str], parameters: Mapping[str, float], grid: Grid, document: Document
) -> dict[str, Source]:
    """Each field's source, in the order written, which is the order in which rand() draws."""
    if not isinstance(initial, Mapping) or ("file" in initial and "file" not in fields):
        if len(fields) > 1:
            raise InputError(f"give a mapping with an entry for each of {', '.join(fields)}", "initial")
        initial = {fields[0]: initial}
    elif hasattr(initial, "data_vars"):  # One snapshot of a result holds more than its fields.
        initial = {name: initial[name] for name in fields if name in initial}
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
        return _on_grid(values, grid, f"the function for {name}")
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        return _on_grid(value, grid, f"the array for {name}")
    return number(value)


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


def _on_grid(values: Any, grid: Grid, what: str) -> np.ndarray:
    """``values`` as a finite float array of the grid's shape."""
    if hasattr(values, "dims"):
        values = _in_axis_order(values, grid, what)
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
        index = np.unravel_index(finite.argmin(), grid.shape)
        axes = zip(grid.coordinates().items(), index, strict=True)
        place = ", ".join(f"{axis} = {points[at]:g}" for (axis, points), at in axes)
        raise InputError(
            f"{what} is {'NaN' if np.isnan(array[index]) else 'infinite'} at {place} (index "
            f"{tuple(map(int, index))}); {array.size - finite.sum()} of {array.size} values are not finite"
        )
    return array


def _in_axis_order(labelled: Any, grid: Grid, what: str) -> np.ndarray:
    """A DataArray's values, with the dimensions that are named as axes in the grid's order."""
    single = [dim for dim in labelled.dims if labelled.sizes[dim] == 1 and dim not in grid.axes]
    labelled = labelled.squeeze(single)
    names = {str(dim).lower(): dim for dim in labelled.dims}
    if set(names) == set(grid.axes):
        for axis in grid.axes:
            points = labelled[names[axis]].values
            if points.dtype.kind in "iuf" and points.size > 1 and (np.diff(points.astype(float)) < 0).all():
                labelled = labelled.isel({names[axis]: slice(None, None, -1)})
        return labelled.transpose(*(names[axis] for axis in grid.axes)).values
    if labelled.ndim > grid.ndim:
        hint = "; for a result's last state, use .isel(snapshot=-1)" if "snapshot" in names else ""
        raise InputError(
            f"{what} has dimensions {dict(labelled.sizes)}, but the grid has shape {grid.shape}{hint}"
        )
    return labelled.values


def build_field(
    name: str, source: Source, parameters: Mapping[str, float], grid: Grid, generator: np.random.Generator
) -> np.ndarray:
    if isinstance(source, DataFile):
        return _on_grid(source.read(grid.shape), grid, f"the array for {name} in {source.path.name}")
    if isinstance(source, str):
        values = evaluate(source, {**parameters, **grid.mesh()}, lambda: generator.random(grid.shape))
        return _on_grid(np.broadcast_to(values, grid.shape), grid, f"the expression for {name}")
    return np.broadcast_to(source, grid.shape)


def describe(source: Source) -> Any:
    """The source as the resolved run file shows it."""
    if isinstance(source, DataFile):
        choices = {"file": str(source.path), "variable": source.variable, "snapshot": source.snapshot}
        return {key: value for key, value in choices.items() if value is not None}
    if isinstance(source, np.ndarray):
        return {"array_sha256": hashlib.sha256(source.data).hexdigest()}
    return source


def fingerprint(source: Source) -> Any:
    """What decides the source's values: a file counts by its content, and spaces do not count."""
    if isinstance(source, DataFile):
        return {**describe(source), "file": source.digest()}
    return canonical(source) if isinstance(source, str) else describe(source)
