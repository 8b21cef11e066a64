"""A three-dimensional sample seen from outside: which cell each pixel shows, and how brightly."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from scipy import ndimage

from heqcore.analysis.layout import State

# The longer side of the image has this many pixels for each cell along the longest axis, within bounds.
_PIXELS_PER_CELL, _PIXELS = 8, (160, 640)
_TURN, _TILT = np.radians([35, 25])
# Rightward, upward and toward the eye, which sees the sides x_high, y_low and z_high.
_RIGHT = np.array([np.cos(_TURN), np.sin(_TURN), 0])
_EYE = np.array([np.sin(_TURN) * np.cos(_TILT), -np.cos(_TURN) * np.cos(_TILT), np.sin(_TILT)])
_UP = np.cross(_EYE, _RIGHT)
_LIGHT = np.array([0.25, -0.55, 0.8])
# Just under a half, so that material one cell thick is not stepped over.
_SURFACE = 0.45


class Sight(NamedTuple):
    seen: np.ndarray
    """Whether each pixel shows material. The rest have an entry for each pixel that does."""
    cells: np.ndarray
    """The flat indices of the eight cells around the point that it shows."""
    weights: np.ndarray
    shade: np.ndarray
    extent: tuple[float, float, float, float]

    def sample(self, values: np.ndarray) -> np.ndarray:
        """Interpolate ``values``, which have the axes x, y, z and one more, at each point that is seen."""
        around = values.reshape(-1, values.shape[-1])[self.cells]
        return np.einsum("pc,pcv->pv", self.weights, np.where(self.weights[..., None] > 0, around, 0))

    def image(self, colours: np.ndarray) -> np.ndarray:
        """RGBA from the colour of each point that is seen. It is clear elsewhere."""
        pixels = np.ones((*self.seen.shape, 4))
        pixels[self.seen, :3], pixels[..., 3] = colours[:, :3] * self.shade[:, None], self.seen
        return pixels.clip(0, 1)


def sight(state: State) -> Sight:
    return _cast_rays(np.packbits(state.inside).tobytes(), state.grid.shape, state.grid.spacing)


def draw_box(ax: Axes, state: State) -> None:
    """The edges of the box behind the sample, with the names of the axes."""
    corners = np.array(list(itertools.product((0, 1), repeat=3)))
    flat = corners * state.grid.length @ np.array([_RIGHT, _UP]).T
    for ends in map(list, itertools.combinations(range(8), 2)):
        if np.abs(np.diff(corners[ends], axis=0)).sum() == 1:
            ax.plot(*flat[ends].T, color="0.7", linewidth=0.5, zorder=-1, clip_on=False)
    for name, ends, offset in (("x", [0, 4], (-5, -7)), ("y", [4, 6], (6, -6)), ("z", [0, 1], (-7, 0))):
        ax.annotate(
            name, flat[ends].mean(axis=0), offset, textcoords="offset points", ha="center", va="center"
        )
    ax.set_axis_off()


@functools.lru_cache(maxsize=1)  # All the snapshots of a run share it.
def _cast_rays(packed: bytes, shape: tuple[int, ...], spacing: tuple[float, ...]) -> Sight:
    inside = np.unpackbits(np.frombuffer(packed, np.uint8), count=int(np.prod(shape))).reshape(shape)
    density, h, box = inside.astype(np.float32), np.array(spacing), np.multiply(shape, spacing)
    corners = np.array(list(itertools.product((0, 1), repeat=3)))
    across, up = (corners * box @ direction for direction in (_RIGHT, _UP))
    pixel = max(np.ptp(across), np.ptp(up)) / np.clip(_PIXELS_PER_CELL * max(shape), *_PIXELS)
    columns, rows = (np.arange(side.min() + pixel / 2, side.max(), pixel) for side in (across, up))
    # Positions are in cells from here on, with the first centre at 0.
    starts = ((rows[:, None, None] * _UP + columns[:, None] * _RIGHT) / h - 0.5).reshape(-1, 3)
    heading = -_EYE / h / np.abs(_EYE / h).max()
    walls = (np.array([[-0.5] * 3, np.subtract(shape, 0.5)])[:, None] - starts) / heading
    entry, leave = walls.min(axis=0).max(axis=1), walls.max(axis=0).min(axis=1)

    def look_up(values: np.ndarray, points: np.ndarray) -> np.ndarray:
        return ndimage.map_coordinates(values, points.T, order=1, mode="nearest")

    depth, seen = entry.copy(), np.zeros(len(starts), bool)
    rays, before, stride = np.flatnonzero(entry < leave), None, 0.5
    while rays.size:
        found = look_up(density, starts[rays] + depth[rays, None] * heading)
        hit = found > _SURFACE
        if before is not None:
            depth[rays[hit]] -= stride * (found[hit] - _SURFACE) / (found[hit] - before[hit])
        seen[rays[hit]] = True
        going = ~hit & (depth[rays] + stride < leave[rays])
        rays, before = rays[going], found[going]
        depth[rays] += stride
    points = (starts + depth[:, None] * heading)[seen]

    smooth = ndimage.gaussian_filter(density, 1.2, mode="nearest")
    rises = [look_up(smooth, points - step) - look_up(smooth, points + step) for step in np.eye(3)]
    normals = np.stack(rises, axis=-1) / h
    on_side = (depth == entry)[seen]
    normals[on_side] = (np.eye(3) * np.sign(_EYE))[walls.min(axis=0).argmax(axis=1)[seen][on_side]]
    lit = normals @ _LIGHT / np.maximum(np.linalg.norm(normals, axis=1), 1e-30)
    # Less light reaches the wall of a pore, the more so the deeper it lies behind the first material.
    sunk = (depth - entry)[seen]
    sunk = np.clip(sunk - np.median(sunk), 0, None) / (0.25 * max(shape))
    shade = np.where(on_side, 0.8 + 0.25 * lit, (0.68 + 0.36 * lit) * (0.55 + 0.45 * np.exp(-sunk)))
    shade[~on_side] *= 1 - 0.2 * (on_side.mean() > 0.2)

    around = np.floor(points).astype(int)[:, None] + corners
    cells = np.ravel_multi_index(tuple(np.moveaxis(around, -1, 0)), shape, mode="clip")
    weights = (1 + 1e-9 - np.abs(around - points[:, None])).prod(axis=-1) * inside.ravel()[cells]
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    extent = (across.min(), across.min() + pixel * len(columns), up.min(), up.min() + pixel * len(rows))
    return Sight(seen.reshape(len(rows), len(columns)), cells, weights, shade.clip(0, 1), extent)
