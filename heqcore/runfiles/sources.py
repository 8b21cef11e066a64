"""Where the values of an initial field, a parameter or a mask come from."""

import functools
import hashlib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np

from heqcore.datafiles.formats import SUFFIXES
from heqcore.datafiles.images import IMAGE_SUFFIXES, Picture
from heqcore.datafiles.reading import Warn
from heqcore.errors import InputError
from heqcore.expressions import canonical, number
from heqcore.machine import check_fit
from heqcore.runfiles.data_file import DataFile
from heqcore.runfiles.file_block import FileBlock
from heqcore.runfiles.levels import material
from heqcore.runfiles.placing import members_on_grid, on_grid
from heqcore.runfiles.schema import parse_block
from heqcore.space import Grid


@dataclass(frozen=True)
class GivenArray:
    """Values from Python, copied onto the grid, and the reasons to doubt them. It is read as a file is."""

    values: np.ndarray
    warnings: tuple[str, ...]

    def as_field(self, grid: Grid, warn: Warn, inside: np.ndarray | None = None) -> np.ndarray:
        for doubt in self.warnings:
            warn(doubt)
        return self.values

    def as_mask(self, grid: Grid, warn: Warn) -> np.ndarray:
        return material(Picture(self.as_field(grid, warn), None), None, "the mask", warn, is_result=False)


@dataclass(frozen=True)
class Voronoi:
    grains: int


ArraySource = GivenArray | DataFile
Source = str | float | ArraySource | Voronoi


def resolve_source(
    name: str, value: Any, key: str, grid: Grid, directory: Path, count: int | None = None
) -> str | float | ArraySource:
    """The source of a ``value`` that stands at ``key``. With a ``count``, it is for a family."""
    if isinstance(value, str):
        if value.lower().endswith(SUFFIXES):  # As an expression, it would give a puzzling error.
            is_image = value.lower().endswith(IMAGE_SUFFIXES)
            hint = ", and for a map of a family's grains add labels: true" if is_image else ""
            raise InputError(f"to read a file, write {{file: {value}}}{hint}")
        return value
    if isinstance(value, Mapping | Path):
        block = parse_block(FileBlock, {"file": value} if isinstance(value, Path) else value, key)
        if block.labels and count is None:
            raise InputError(f"a map of labels starts a family, but {name} has no count", f"{key}.labels")
        return DataFile.find(name, block, count, directory)
    if not is_array(value):
        return number(value)
    what = f"the {'function' if callable(value) else 'array'} for {name}"
    if callable(value):
        check_fit(8 * grid.size * (grid.ndim + 2 * (count or 1)), f"a grid of shape {grid.shape}")
        value = _function_values(value, grid, count)
    doubts: list[str] = []
    if count is None:
        values = on_grid(value, grid, what, doubts.append)
    else:
        values = members_on_grid(value, count, grid, what, doubts.append)
    return GivenArray(values, tuple(doubts))


def resolve_mask(value: Any, grid: Grid, directory: Path) -> str | ArraySource:
    if not isinstance(value, str) and not is_array(value):
        raise InputError(f"expected a test such as x^2 + y^2 < 100, or {{file: ...}}, not {value!r}")
    return cast(str | ArraySource, resolve_source("mask", value, "grid.mask", grid, directory))


def is_array(value: Any) -> bool:
    """Whether ``value`` stands for values on the grid, be they in a file, in memory or from a function."""
    return (
        isinstance(value, Mapping | Path | list | tuple) or callable(value) or getattr(value, "ndim", 0) > 0
    )


def describe(source: Source) -> Any:
    """The source as the resolved run file shows it."""
    if isinstance(source, Voronoi):
        return {"voronoi": source.grains}
    if isinstance(source, GivenArray):
        return {"array_sha256": hashlib.sha256(source.values.data).hexdigest()}
    return source.block.to_spec() if isinstance(source, DataFile) else source


def fingerprint(source: Source) -> Any:
    """What decides the source's values: a file counts by its content, and spaces do not count."""
    if isinstance(source, DataFile):
        return describe(source) | {"file": source.digest()}
    return canonical(source) if isinstance(source, str) else describe(source)


def _function_values(function: Callable[..., Any], grid: Grid, count: int | None) -> Any:
    """For a family, a function with an argument ``i`` is called for each member."""
    if count is not None and "i" in _signature(function).parameters:
        members = (functools.partial(function, i=index + 1) for index in range(count))
        return [_function_values(member, grid, None) for member in members]
    values = _call(function, grid)
    if np.ndim(values) == 0:
        values = np.full(grid.shape, values)
    return [values] * count if count is not None and np.shape(values) == grid.shape else values


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    try:
        return inspect.signature(function)
    except ValueError:  # A compiled function may have none.
        return inspect.signature(lambda *axes: None)


def _call(function: Callable[..., Any], grid: Grid) -> Any:
    """The function on full coordinate arrays: by name if its arguments are axes, otherwise in order."""
    mesh = {axis: np.broadcast_to(points, grid.shape).copy() for axis, points in grid.mesh().items()}
    signature = _signature(function)
    arguments = signature.parameters.values()
    named = [argument.name for argument in arguments if argument.name in mesh]
    required = {argument.name for argument in arguments if argument.default is argument.empty}
    if required <= set(named) and all(a.kind != a.POSITIONAL_ONLY for a in arguments):
        return function(**{axis: mesh[axis] for axis in named})
    try:
        signature.bind(*mesh.values())
    except TypeError:
        raise InputError(f"the function must take the grid's coordinates ({', '.join(mesh)})") from None
    return function(*mesh.values())
