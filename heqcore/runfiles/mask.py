"""A run's mask: from what the user wrote to the material on the grid."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from heqcore.datafiles.data_file import Warn
from heqcore.errors import InputError
from heqcore.expressions import check_names, names_in
from heqcore.models import GradientFlow
from heqcore.runfiles.arrays import ArraySource, read_mask, refuse_file_name, resolve_array
from heqcore.runfiles.schema import is_array
from heqcore.space import Grid
from heqcore.space.material import Material

MaskSource = str | ArraySource


def resolve_mask(value: Any, grid: Grid, directory: Path) -> MaskSource:
    if isinstance(value, str):
        refuse_file_name(value)
        return value
    if not is_array(value):
        raise InputError(f"expected a test such as x^2 + y^2 < 100, or {{file: ...}}, not {value!r}")
    return resolve_array("mask", value, "grid.mask", grid, directory)


def check_test(text: str, model: GradientFlow, grid: Grid) -> None:
    """A mask stays as it is, so it may use only the position and the parameters that are numbers."""
    numbers = _numbers(model.parameters)
    changing = {"t", *model.field_names, *model.parameters, *model.array_parameters} - numbers.keys()
    for name in sorted(names_in(text) & changing):
        raise InputError(f"a mask may use the position and parameters that are numbers, but not {name}")
    check_names(text, [*grid.axes, *numbers])


def _numbers(parameters: Mapping[str, float | str]) -> dict[str, float]:
    return {name: value for name, value in parameters.items() if not isinstance(value, str)}


def read_material(
    source: MaskSource, grid: Grid, parameters: Mapping[str, float | str], warn: Warn
) -> Material:
    if isinstance(source, str):
        return Material.from_text(source, grid, _numbers(parameters))
    return Material(np.ascontiguousarray(read_mask(source, grid, warn)))
