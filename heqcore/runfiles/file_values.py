"""What a file holds, as a field or a mask: in the grid's order, with its levels mapped, and resampled."""

from typing import Any

import numpy as np

from heqcore.datafiles.data_file import DataFile
from heqcore.datafiles.interpolation import AxisMap
from heqcore.datafiles.levels import Picture, field_values, material
from heqcore.datafiles.netcdf import FLOAT_FILL
from heqcore.datafiles.reading import Warn, sides
from heqcore.datafiles.resampling import axis_maps, extended, far_from_known, resample_field, resample_labels
from heqcore.errors import InputError
from heqcore.runfiles.placing import in_order, members_on_grid, with_shape
from heqcore.space import Grid


def field_from_file(source: DataFile, grid: Grid, warn: Warn, inside: np.ndarray | None) -> np.ndarray:
    def place(found: Any, what: str, warn: Warn) -> np.ndarray:
        picture, maps = _ordered(found, source, grid, source.labels, what, warn)
        values = picture.values if source.labels else field_values(picture, source.levels, what, warn)
        if maps is None:
            return values
        if np.isnan(values).any() and (grid.mask is None or inside is not None):
            invented = far_from_known(values, maps, grid) & inside if inside is not None else None
            if invented is None or invented.any():
                gaps = f"{np.isnan(values).sum():,} of its {values.size:,} points"
                where = gaps if invented is None else f"or near {invented.sum():,} cells of the material"
                warn(f"{what} has no value at {where}; the nearest values are taken there")
        if source.labels:
            return resample_labels(extended(values, [axis.wraps for axis in maps]), maps, grid)
        return resample_field(values, maps, grid, inside)

    found, what = source.read(grid, warn), f"the array for {source.field} in {source.path.name}"
    if source.count is None:
        return place(found, what, warn)
    if isinstance(found, Picture):
        return place(found, what, warn)[None]
    return members_on_grid(found, source.count, grid, what, warn, place, source.resample)


def mask_from_file(source: DataFile, grid: Grid, warn: Warn) -> np.ndarray:
    found, what = source.read(grid, warn), f"the mask in {source.path.name}"
    picture, maps = _ordered(found, source, grid, True, what, warn)
    is_result = "snapshot" in getattr(found, "coords", ())
    inside = material(picture, source.levels, what, warn, is_file=True, is_result=is_result)
    return inside if maps is None else resample_labels(inside, maps, grid)


def _ordered(
    found: Any, source: DataFile, grid: Grid, as_cells: bool, what: str, warn: Warn
) -> tuple[Picture, list[AxisMap] | None]:
    """The stored numbers as floats, and where they lie if they are to be resampled."""
    is_image = isinstance(found, Picture)
    picture = found if is_image else Picture(found, None)
    values, places = in_order(picture.values, grid, what, warn, source.resample)
    if not source.resample or grid.size == 1:
        return picture._replace(values=with_shape(values, grid, what, is_file=True)), None
    values = np.array(values, float).reshape(sides(values.shape))
    values[values == FLOAT_FILL] = np.nan
    maps = axis_maps(values.shape, places, grid, as_cells or is_image, what, warn)
    if np.isinf(values).any() or np.isnan(values).all():
        raise InputError(f"{what} {'has infinite values' if np.isinf(values).any() else 'is NaN throughout'}")
    return picture._replace(values=values), maps
