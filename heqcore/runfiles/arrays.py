"""Values on the grid from a file, an array or a function, for an initial field, a parameter or a mask."""

import functools
import hashlib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from heqcore.datafiles.data_file import SUFFIXES, DataFile
from heqcore.datafiles.images import IMAGE_SUFFIXES
from heqcore.datafiles.levels import AS_STORED, Levels, Picture, material
from heqcore.datafiles.reading import Warn
from heqcore.errors import InputError
from heqcore.machine import check_fit
from heqcore.runfiles.file_block import FileBlock
from heqcore.runfiles.file_values import field_from_file, mask_from_file
from heqcore.runfiles.placing import check_finite as check_finite
from heqcore.runfiles.placing import members_on_grid, on_grid
from heqcore.runfiles.schema import parse_block
from heqcore.space import Grid


@dataclass(frozen=True)
class GivenArray:
    """Values from Python, copied onto the grid, and the reasons to doubt them."""

    values: np.ndarray
    warnings: tuple[str, ...]


ArraySource = GivenArray | DataFile


def refuse_file_name(text: str) -> None:
    """A file's name in place of an expression would give a puzzling error."""
    if text.lower().endswith(SUFFIXES):
        is_image = text.lower().endswith(IMAGE_SUFFIXES)
        hint = ", and for a map of a family's grains add labels: true" * is_image
        raise InputError(f"to read a file, write {{file: {text}}}{hint}")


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
        levels = Levels(block.threshold, block.level, block.invert, block.range)
        choices = (block.variable, block.snapshot, block.labels, members, block.select or (), block.resample)
        return DataFile(name, directory / path, *choices, levels)
    what = f"the {'function' if callable(value) else 'array'} for {name}"
    if callable(value):
        check_fit(8 * grid.size * (grid.ndim + 2 * (count or 1)), f"a grid of shape {grid.shape}")
        value = _function_values(value, grid, count)
    doubts: list[str] = []
    values = _placed(value, count, grid, what, doubts.append)
    return GivenArray(values, tuple(doubts))


def read_array(source: ArraySource, grid: Grid, warn: Warn, inside: np.ndarray | None = None) -> np.ndarray:
    """Floats of the grid's shape, after an axis for the members if they are a family's.

    They are finite unless the grid has a mask. ``inside`` is that mask's cells, over which a masked field
    keeps its mean if it is resampled.
    """
    if isinstance(source, DataFile):
        return field_from_file(source, grid, warn, inside)
    for doubt in source.warnings:
        warn(doubt)
    return source.values


def read_mask(source: ArraySource, grid: Grid, warn: Warn) -> np.ndarray:
    """Whether each cell is material."""
    if isinstance(source, DataFile):
        return mask_from_file(source, grid, warn)
    return material(Picture(read_array(source, grid, warn), None), AS_STORED, "the mask", warn, is_file=False)


def describe_array(source: ArraySource) -> dict[str, Any]:
    """The source as the resolved run file shows it."""
    if isinstance(source, GivenArray):
        return {"array_sha256": hashlib.sha256(source.values.data).hexdigest()}
    choices = {
        "file": str(source.path),
        "variable": source.variable,
        "snapshot": source.snapshot,
        "labels": source.labels or None,
        "select": dict(source.select) or None,
        "resample": source.resample or None,
        **{key: list(v) if isinstance(v, tuple) else v for key, v in source.levels._asdict().items()},
    }
    return {key: value for key, value in choices.items() if value is not None}


def array_fingerprint(source: ArraySource) -> dict[str, Any]:
    """What decides the source's values: a file counts by its content."""
    return describe_array(source) | ({"file": source.digest()} if isinstance(source, DataFile) else {})


def _placed(values: Any, count: int | None, grid: Grid, what: str, warn: Warn) -> np.ndarray:
    def place(values: Any, what: str, warn: Warn) -> np.ndarray:
        return on_grid(values, grid, what, warn)

    return (
        place(values, what, warn)
        if count is None
        else members_on_grid(values, count, grid, what, warn, place)
    )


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
