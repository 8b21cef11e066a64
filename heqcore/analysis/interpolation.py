"""One run's state at the points of another's grid."""

import itertools

import numpy as np
from scipy.fft import dct
from scipy.interpolate import make_interp_spline

from heqcore.analysis.layout import State
from heqcore.errors import InputError
from heqcore.space.grid import Grid
from heqcore.space.resampling import resample

# Points are fitted this many at a time, to bound the memory.
_BATCH = 2**14


def interpolated(source: State, target: State) -> np.ndarray:
    """The values of ``source`` at the points of ``target``. They are NaN where it has no material."""
    old, new = source.grid, target.grid
    if not np.allclose(old.length, new.length, rtol=1e-6, atol=0):
        raise InputError(f"the reference's box is {old.length}, but the run's is {new.length}")
    moved = {}
    for axis, name in enumerate(old.axes):
        ours, theirs = old.coordinates()[name], new.coordinates()[name]
        length, origin = old.length[axis], old.origin[axis]
        if len(ours) == len(theirs) and np.allclose(ours, theirs, rtol=0, atol=1e-9 * length):
            continue
        beyond = theirs[0] < origin - 1e-6 * length or theirs[-1] > origin + (1 + 1e-6) * length
        if beyond and old.boundary[axis] != "periodic":
            raise InputError(
                f"the run has points beyond the reference's walls, which are at {name} = "
                f"{origin:g} and {origin + length:g}"
            )
        moved[axis] = theirs
    if moved and source.masked:
        return _local_fits(source, target)
    values = source.values
    for axis, points in moved.items():
        values = _along(values, old, axis, points)
    return values


def _along(values: np.ndarray, grid: Grid, axis: int, points: np.ndarray) -> np.ndarray:
    """By the series, unless a spline is far better: cosines converge slowly if a field slopes at a wall."""
    size, length, lines = grid.shape[axis], grid.length[axis], np.moveaxis(values, axis, -1)
    old = Grid(size, length, grid.origin[axis], grid.boundary[axis])
    if grid.boundary[axis] != "periodic" and size >= 8:
        own = old.coordinates()["x"]
        spline, better = (make_interp_spline(own, values, degree, axis=axis)(points) for degree in (5, 7))
        short_waves = dct(lines, norm="forward")[..., 3 * size // 4 :]
        if 5 * np.abs(spline - better).max() < 2 * np.abs(short_waves).sum(axis=-1).max():
            return spline
    lines = resample(lines, old, Grid(len(points), length, points[0]), keep_short_waves=True)
    return np.moveaxis(lines, -1, axis)


def _local_fits(source: State, target: State) -> np.ndarray:
    """Inside a mask there is no series, so a plane is fitted to the material around each point."""
    grid, cells = source.grid, np.nonzero(target.inside)
    axes = zip(
        target.grid.coordinates().values(), cells, grid.coordinates().values(), grid.spacing, strict=True
    )
    places = np.stack([(new[at] - old[0]) / h for new, at, old, h in axes], axis=-1)
    bends = [_second_differences(source, axis) for axis in range(grid.ndim)]
    fitted = [_fit(source, bends, places[start : start + _BATCH]) for start in range(0, len(places), _BATCH)]
    values = np.full(target.grid.shape, np.nan)
    values[cells] = np.concatenate(fitted)
    return values


def _second_differences(source: State, axis: int) -> np.ndarray:
    """NaN where a neighbour is missing."""
    values = source.values
    bends = np.roll(values, 1, axis) - 2 * values + np.roll(values, -1, axis)
    if not source.wraps[axis]:
        np.moveaxis(bends, axis, 0)[[0, -1]] = np.nan
    return bends


def _fit(source: State, bends: list[np.ndarray], places: np.ndarray) -> np.ndarray:
    """At ``places`` in units of the spacing. Amid material this is multilinear interpolation.

    The next cells out have a slight weight, which sets the slope where the nearest are too few. The field's
    ``bends`` are taken out first, or the error would be as large as that of a solution on this grid.
    """
    shape, ndim = np.array(source.grid.shape), source.grid.ndim
    cells = np.floor(places).astype(int)[:, None] + list(itertools.product(range(-1, 3), repeat=ndim))
    offsets = cells - places[:, None]
    values = source.values[around := tuple(np.moveaxis(cells % shape, -1, 0))]
    usable = ~np.isnan(values) & (((cells >= 0) & (cells < shape)) | source.wraps).all(axis=-1)
    nearest = np.clip(1 - np.abs(offsets), 0, None).prod(axis=-1)
    weights = usable * (nearest + 1e-4 * np.exp(-(offsets**2).sum(axis=-1)))
    total = weights.sum(axis=1, keepdims=True)
    weights /= np.where(total > 0, total, 1)
    values = np.where(usable, values, 0)
    for axis, bend in enumerate(each[around] for each in bends):
        known = weights * ~np.isnan(bend)
        local = np.nansum(known * bend, axis=1) / np.maximum(known.sum(axis=1), np.finfo(float).tiny)
        values -= local[:, None] * offsets[..., axis] ** 2 / 2
    centre, mean = np.einsum("pc,pca->pa", weights, offsets), (weights * values).sum(axis=1)
    offsets -= centre[:, None]
    spread = np.einsum("pc,pca,pcb->pab", weights, offsets, offsets) + 1e-12 * np.eye(ndim)
    rise = np.einsum("pc,pca->pa", weights * (values - mean[:, None]), offsets)
    slopes = np.linalg.solve(spread, rise[..., None])[..., 0]
    return np.where(total[:, 0] > 0, mean - (slopes * centre).sum(axis=1), np.nan)
