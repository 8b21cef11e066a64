"""Arrays on the host, between a grid and a finer one on the same box."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from heqcore.space.grid import Grid
from heqcore.space.material import Material
from heqcore.space.resampling import resample

# Values count as smooth if the series through them leaves their range by less than this share of it.
OVERSHOOT = 0.01


def finer_grid(grid: Grid, shape: Sequence[int]) -> Grid:
    """Finite volumes fill the same cells, so on a periodic axis their first point lies a little earlier."""
    origin = [
        corner + (length / points - spacing) / 2 * (boundary == "periodic" and grid.method == "finite_volume")
        for corner, length, spacing, boundary, points in zip(
            grid.origin, grid.length, grid.spacing, grid.boundary, shape, strict=True
        )
    ]
    return dataclasses.replace(grid, shape=tuple(shape), origin=tuple(origin))


def finer_material(material: Material | None, coarse: Grid, fine: Grid) -> Material | None:
    """A formula is tested at the new points, and an image keeps its cells."""
    if material is None or fine.shape == coarse.shape:
        return material
    if material.test is None:
        inside = material.inside[np.ix_(*(cells for cells, _ in _places(coarse, fine)))]
        return Material(inside, image=material.image or (coarse, material))
    points = np.array(np.meshgrid(*fine.coordinates().values(), indexing="ij"))
    return Material(np.array(material.test(points)), material.test)


def _places(grid: Grid, other: Grid) -> list[tuple[np.ndarray, np.ndarray]]:
    """Along each axis, the cell that holds each of the ``other`` grid's points, and their offsets in it."""
    found = []
    for old, new, spacing in zip(
        grid.coordinates().values(), other.coordinates().values(), grid.spacing, strict=True
    ):
        distances = (new - old[0]) / spacing
        cells = np.floor(distances + 0.5).astype(int)
        found.append((cells % len(old), distances - cells))
    return found


def _filled(values: np.ndarray, ndim: int) -> np.ndarray:
    """With the nearest value in the place of each NaN. All rows lack the same points."""
    from scipy.ndimage import distance_transform_edt

    lacking = np.isnan(values).reshape(-1, *values.shape[-ndim:]).all(axis=0)
    if lacking.all() or not lacking.any():
        return values
    return values[(..., *distance_transform_edt(lacking, return_distances=False, return_indices=True))]


def with_means(values: np.ndarray, means: np.ndarray, grid: Grid, most: float = np.inf) -> np.ndarray:
    """Each row with its mean, unless that is NaN, or off by more than the ``most`` share of its range.

    It changes least near its extremes, so a tail stays.
    """
    axes, shape = tuple(range(-grid.ndim, 0)), (*np.shape(means), *[1] * grid.ndim)
    lowest, highest = np.nanmin(values, axes, keepdims=True), np.nanmax(values, axes, keepdims=True)
    room = (values - lowest) * (highest - values)
    room = room + (np.nanmax(room, axes, keepdims=True) == 0)
    missing = np.nan_to_num(means - grid.mean(values)).reshape(shape)
    if most < np.inf:
        missing *= abs(missing) <= most * (highest - lowest)
    return values + missing * room / grid.mean(room).reshape(shape)


@dataclasses.dataclass(frozen=True)
class Refinement:
    """The grids' axes are the last of each array. Points outside a mask are NaN."""

    coarse: Grid
    fine: Grid

    def by_series(self, values: np.ndarray) -> np.ndarray:
        """To the fine grid, as a spectral grid understands its points."""
        return resample(values, self.coarse, self.fine)

    def by_slopes(self, values: np.ndarray) -> np.ndarray:
        """To the fine grid, with a slope in each cell that makes no new extreme. So a jump stays one."""
        for axis, (cells, offsets) in enumerate(_places(self.coarse, self.fine), -self.coarse.ndim):
            lines = np.moveaxis(values, axis, -1)
            rises = np.nan_to_num(np.roll(lines, -1, -1) - lines)
            rises[..., -1] *= self.coarse.boundary[axis] == "periodic"
            before = np.roll(rises, 1, -1)
            steepest = np.minimum(abs(rises + before) / 2, 1.9 * np.minimum(abs(rises), abs(before)))
            slopes = np.where(np.sign(rises) == np.sign(before), np.sign(rises) * steepest, 0.0)
            values = np.moveaxis(lines[..., cells] + slopes[..., cells] * offsets, -1, axis)
        return _filled(values, self.fine.ndim)

    def without_ripples(self, values: np.ndarray) -> np.ndarray:
        """To the fine grid, by the series if that is smooth."""
        if self.fine.method != "finite_volume":
            series, (lowest, highest) = self.by_series(values), (values.min(), values.max())
            if max(lowest - series.min(), series.max() - highest) <= OVERSHOOT * (highest - lowest):
                return np.clip(series, lowest, highest) if lowest >= 0 > series.min() else series
        return self.by_slopes(values)

    def at_coarse_points(self, values: np.ndarray, by_series: bool) -> np.ndarray:
        """By the series, or else linearly between the nearest cells of material."""
        if by_series:
            return resample(values, self.fine, self.coarse, keep_short_waves=True)
        stack = np.stack([np.nan_to_num(values), ~np.isnan(values)])
        for axis, (cells, offsets) in enumerate(_places(self.fine, self.coarse), -self.fine.ndim):
            shares = abs(offsets).round(9).reshape(-1, *[1] * (-1 - axis))
            beside = cells + np.sign(offsets).astype(int)
            stack = (1 - shares) * stack.take(cells, axis) + shares * stack.take(beside, axis, mode="wrap")
        return _filled(stack[0] / np.where(stack[1] > 0, stack[1], np.nan), self.coarse.ndim)
