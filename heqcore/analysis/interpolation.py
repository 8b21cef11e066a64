"""One run's state at the points of another's grid.

Inside a mask this is of third order, and a reference that lacks some of the material is refused.
"""

import itertools

import numpy as np
from scipy.fft import dct
from scipy.interpolate import make_interp_spline

from heqcore.analysis.layout import State
from heqcore.errors import InputError
from heqcore.space.grid import Grid
from heqcore.space.resampling import resample

# Points are fitted this many at a time, to bound the memory.
_BATCH = 2**12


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
    """Inside a mask there is no series, so a quadratic is fitted to the material around each point."""
    points = np.stack(np.broadcast_arrays(*target.grid.mesh().values()), axis=-1)[target.inside]
    first = [along[0] for along in source.grid.coordinates().values()]
    batches = np.array_split((points - first) / source.grid.spacing, len(points) // _BATCH + 1)
    values = np.full(target.grid.shape, np.nan)
    values[target.inside] = np.concatenate([_fit(source, places) for places in batches])
    return values


def _fit(source: State, places: np.ndarray) -> np.ndarray:
    """At ``places`` in units of the spacing, by weighted least squares over four cells along each axis.

    The nearest cells have the weights of multilinear interpolation. The next have a slight weight, which
    sets the curvature, and the slope where the nearest are too few.
    """
    shape, ndim = np.array(source.grid.shape), source.grid.ndim
    cells = np.floor(places).astype(int)[:, None] + list(itertools.product(range(-1, 3), repeat=ndim))
    offsets = cells - places[:, None]
    values = source.values[tuple(np.moveaxis(cells % shape, -1, 0))]
    usable = ~np.isnan(values) & (((cells >= 0) & (cells < shape)) | source.wraps).all(axis=-1)
    nearest = np.clip(1 - np.abs(offsets), 0, None).prod(axis=-1)
    weights = usable * (nearest + 1e-4 * np.exp(-(offsets**2).sum(axis=-1)))
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), np.finfo(float).tiny)

    one, other = np.triu_indices(ndim)
    terms = np.concatenate([offsets, offsets[..., one] * offsets[..., other]], axis=-1)
    values = np.where(usable, values, 0)
    centre, mean = np.einsum("pc,pct->pt", weights, terms), (weights * values).sum(axis=1)
    terms -= centre[:, None]
    weighted = (weights[..., None] * terms).mT
    # Where the material is too thin to fix every term, the curvature gives way first, and then the slope.
    penalty = np.diag([1e-12] * ndim + [1e-8] * len(one))
    factors = np.linalg.solve(weighted @ terms + penalty, weighted @ (values - mean[:, None])[..., None])
    return np.where(usable.any(axis=1), mean - (factors[..., 0] * centre).sum(axis=1), np.nan)
