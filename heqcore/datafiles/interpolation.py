"""A field's values along one axis, taken from some points to others.

A smooth field is resampled by a Fourier or cosine series, or by a spline if it slopes at a wall. A sharp or
noisy one is refined by monotone cubics, and coarsened by cell means.
"""

from typing import Any, NamedTuple

import numpy as np

from heqcore.space import Grid
from heqcore.space.resampling import resample

# A coordinate may be this share of a cell away from its place, since it is often rounded.
SLACK = 0.15
# A field counts as smooth if its shortest waves are below this share of its range,
_SMOOTH = 0.02
# and as a sum of cosines, which has no slope at the walls, if they are below this.
_LEVEL_AT_WALLS = 1e-5


class Places(NamedTuple):
    """The points along an axis, ascending. Only a result knows its ``boundary``."""

    points: np.ndarray
    boundary: str | None


def is_even(points: np.ndarray, slack: float = SLACK) -> bool:
    """Whether ascending points are within ``slack`` cells of even places."""
    even, step = np.linspace(points[0], points[-1], len(points), retstep=True)
    return bool(step > 0 and np.abs(points - even).max() <= slack * step)


class AxisMap(NamedTuple):
    """Old and new points on one axis, in units in which the box runs from 0 to 1.

    ``wraps`` says that the old points are periodic, and ``whole`` that they stand for just the box.
    """

    old: np.ndarray
    new: np.ndarray
    wraps: bool
    whole: bool = True

    @property
    def is_same(self) -> bool:
        return len(self.old) == len(self.new) and abs(self.old - self.new).max() < 1e-6 / len(self.new)

    @property
    def edges(self) -> np.ndarray:
        """The faces of the cells around the old points."""
        old = self.old
        ends = (old[-1] - 1, old[0] + 1) if self.wraps else (2 * old[0] - old[1], 2 * old[-1] - old[-2])
        extended = np.r_[ends[0], old, ends[1]]
        edges = (extended[1:] + extended[:-1]) / 2
        if self.whole and not self.wraps:
            edges[[0, -1]] = 0, 1
        return edges

    @property
    def coarsening(self) -> float:
        """How many old cells a new one spans."""
        return float((len(self.old) - 1) / np.ptp(self.old) / len(self.new))


def interpolate(values: np.ndarray, axis: AxisMap, span: float) -> tuple[np.ndarray, float]:
    """The values along their last axis at the new points, and the size of the waves that are not resolved.

    ``span`` is the field's range, or 0 if it is known not to be smooth. A rough field gains no new extremes.
    """
    from scipy.interpolate import make_interp_spline

    old, new = axis.old, axis.new
    fills_box = axis.whole and is_even(old, 0.02) and abs(np.ptp(old) * len(old) - len(old) + 1) < 0.02
    is_fourier = fills_box and axis.wraps
    unresolved = _short_waves(values, axis, is_fourier)
    if unresolved >= _SMOOTH * span:
        return (_cell_means if axis.coarsening > 1.01 else _monotone)(values, axis), np.inf
    if is_fourier:
        return resample(values, Grid(len(old), 1, old[0]), Grid(len(new), 1, new[0])), unresolved
    centred = all(abs(points[0] * len(points) - 0.5) < 0.02 for points in (old, new))
    if fills_box and centred and unresolved < _LEVEL_AT_WALLS * span:
        return resample(values, Grid(len(old), 1, 0, "no_flux"), Grid(len(new), 1, 0, "no_flux")), unresolved
    points, padded = _padded(values, axis)
    degree = 5 if len(old) >= 12 else min(3, len(old) - 1)
    return make_interp_spline(points, padded, degree, axis=-1)(new), unresolved


def _short_waves(values: np.ndarray, axis: AxisMap, is_fourier: bool) -> float:
    """The size of the top third of the waves that both sets of points can hold, with all shorter ones."""
    from scipy import fft

    forward, inverse = (fft.rfft, fft.irfft) if is_fourier else (fft.dct, fft.idct)
    top = len(axis.old) / max(axis.coarsening, 1) / (2 if is_fourier else 1)
    modes = forward(values)
    modes[..., np.arange(modes.shape[-1]) < max(min(2 * top / 3, top - 1.5), 1) - 1e-9] = 0
    return float(abs(inverse(modes, n=len(axis.old))).max())


def _padded(values: np.ndarray, axis: AxisMap) -> tuple[np.ndarray, np.ndarray]:
    """Periodic values, continued a little way past both ends."""
    if not axis.wraps:
        return axis.old, values
    turns, index = np.divmod(np.arange(-6, len(axis.old) + 6), len(axis.old))
    return axis.old[index] + turns, values[..., index]


def _monotone(values: np.ndarray, axis: AxisMap) -> np.ndarray:
    """Piecewise cubics that stay between neighbouring values (Fritsch and Butland, 1984)."""
    from scipy.interpolate import PchipInterpolator

    points, padded = _padded(values, axis)
    lines, new = padded.reshape(-1, len(points)), axis.new.clip(points[0], points[-1])
    # The cubics take many times the memory of the values, so they are built for some lines at a time.
    parts = np.array_split(lines, min(len(lines), lines.size // 2**18 + 1))
    found = np.concatenate([PchipInterpolator(points, part, axis=-1)(new) for part in parts])
    return found.reshape(*values.shape[:-1], -1)


def _cell_means(values: np.ndarray, axis: AxisMap) -> np.ndarray:
    """The mean over each new cell, of values that are constant in each old one."""
    edges, half = axis.edges, 0.5 / len(axis.new)
    faces: Any = np.r_[axis.new - half, axis.new[-1] + half]
    turns = np.floor(faces - edges[0]) if axis.wraps else np.zeros(len(faces))
    inside = faces - turns
    cell = (np.searchsorted(edges, inside) - 1).clip(0, len(axis.old) - 1)
    sums = np.cumsum(values * np.diff(edges), axis=-1)
    integral = sums[..., cell] - values[..., cell] * (edges[cell + 1] - inside) + turns * sums[..., -1:]
    return np.diff(integral, axis=-1) / (2 * half)
