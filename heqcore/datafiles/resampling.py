"""Values taken to another grid: a field keeps its mean and its bounds, and labels stay whole."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from heqcore.datafiles.interpolation import SLACK, AxisMap, Places, interpolate
from heqcore.datafiles.reading import Warn
from heqcore.errors import InputError
from heqcore.space import Grid

# Where an energy's logarithms usually have their edges. No field is taken across one.
_EDGES = np.array([-1.0, 0.0, 1.0])
# A new cell is sampled at up to this many places along each axis for its commonest label.
_VOTERS = 5


def axis_maps(
    shape: Sequence[int], places: Sequence[Places | None], grid: Grid, as_cells: bool, what: str, warn: Warn
) -> list[AxisMap]:
    """Where the old points lie in the box. Those with no coordinates fill it as the grid's own do.

    With ``as_cells`` they are cells that fill it, as pixels are, even along a periodic axis.
    """
    axes = [at for at, size in enumerate(grid.shape) if size > 1]
    if len(shape) != len(axes) or not all(shape):
        raise InputError(
            f"{what} has shape {tuple(shape)}, but the grid has shape {grid.shape}, and resampling cannot "
            "change the number of axes"
        )
    maps, moved, located = [], [], False
    for at, size, place in zip(axes, shape, places or [None] * len(axes), strict=True):
        origin, length, count = grid.origin[at], grid.length[at], grid.shape[at]
        boundary = (place and place.boundary) or grid.boundary[at]
        wraps = boundary == "periodic"
        new = (np.arange(count) + (grid.boundary[at] == "no_flux") / 2) / count
        found = AxisMap((np.arange(size) + (not wraps) / 2) / size, new, wraps)
        if place is not None:
            old = (place.points - origin) / length
            before, after = old[0] / (old[1] - old[0]), (1 - old[-1]) / (old[-1] - old[-2])
            # Programs that know of no lengths put their points one apart.
            is_unscaled = place.boundary is None and (np.diff(place.points) == 1).all()
            span = f"{grid.axes[at]} runs from {place.points[0]:g} to {place.points[-1]:g}"
            if min(before, after) > -SLACK and before + after < 1 + 2 * SLACK:
                # Points at both ends of the box are no period, as the last repeats the first.
                found, located = AxisMap(old, new, wraps and before + after > SLACK), True
            elif max(before, after) < 1 + SLACK and min(before, after) < -SLACK and not is_unscaled:
                found, located = AxisMap(old, new, False, whole=False), True
                moved.append(f"{span}, and only the part in the box is taken")
            else:
                moved.append(f"{span}, and is moved and stretched to fill the box")
        if place is None and as_cells:
            found = AxisMap((np.arange(size) + 0.5) / size, (np.arange(count) + 0.5) / count, wraps)
        maps.append(found)
    if moved:
        warn(f"{what} lies on another box: {'; '.join(moved)}. Check the grid's length and origin")
    scales = (np.divide(shape, np.take(sizes, axes)) for sizes in (grid.shape, grid.length))
    if not located and not moved and len(axes) > 1 and all(s.max() > 1.25 * s.min() for s in scales):
        warn(
            f"{what} has shape {tuple(shape)}, whose proportions are neither the box's nor the grid's, so it "
            "is stretched unevenly; check that its axes are in the order x, y, z"
        )
    return maps


def resample_labels(labels: np.ndarray, maps: Sequence[AxisMap], grid: Grid) -> np.ndarray:
    """The commonest label in each new cell. In a tie, it is the one nearest to the cell's centre."""
    picks = []
    for axis in maps:
        voters = min(max(round(axis.coarsening), 1), _VOTERS)
        offsets = (np.arange(voters) + 0.5) / voters - 0.5
        points = axis.new + offsets[np.argsort(abs(offsets), kind="stable"), None] / len(axis.new)
        edges = axis.edges
        points = points - 1e-9  # A point on a face belongs to the cell before it, however it was rounded.
        points = edges[0] + (points - edges[0]) % 1 if axis.wraps else points
        picks.append((np.searchsorted(edges, points) - 1).clip(0, len(axis.old) - 1))
    votes = np.stack([labels[np.ix_(*cells)].ravel() for cells in itertools.product(*picks)])
    winners, mixed = votes[0].copy(), (votes != votes[0]).any(axis=0)
    votes = votes[:, mixed]
    counts = np.stack([(votes == vote).sum(axis=0, dtype=np.uint8) for vote in votes])
    winners[mixed] = np.take_along_axis(votes, counts.argmax(axis=0)[None], axis=0)[0]
    return winners.reshape(grid.shape)


def resample_field(
    values: np.ndarray, maps: Sequence[AxisMap], grid: Grid, inside: np.ndarray | None = None
) -> np.ndarray:
    """The field on the grid. It keeps its mean over the box, or over each piece that is still ``inside``."""
    known = ~np.isnan(values)
    filled = extended(values, [axis.wraps for axis in maps])
    low, high = float(filled.min()), float(filled.max())
    if low == high:
        return np.full(grid.shape, low)
    is_two_valued = bool(((filled == low) | (filled == high)).all())
    found, unresolved = filled, 0.0
    # Axes that shrink go first, which keeps the arrays small.
    for at, axis in sorted(enumerate(maps), key=lambda entry: -entry[1].coarsening):
        if not axis.is_same:
            found, error = interpolate(np.moveaxis(found, at, -1), axis, 0 if is_two_valued else high - low)
            found, unresolved = np.moveaxis(found, -1, at), max(unresolved, error)
    if all(axis.is_same for axis in maps):
        return found.reshape(grid.shape)
    noise = 10 * unresolved + 1e-12 * (high - low)
    low, high = -_upper_bound(-low, -found.min(), noise), _upper_bound(high, found.max(), noise)
    found = np.ascontiguousarray(found.clip(low, high)).reshape(grid.shape)
    if all(axis.whole for axis in maps) and (known.all() or inside is not None):
        volumes = functools.reduce(np.multiply.outer, [np.diff(axis.edges) for axis in maps])
        weights = np.broadcast_to(grid.weights, grid.shape)
        if grid.power and grid.shape[0] > 1:
            radii = np.maximum(grid.origin[0] + grid.length[0] * maps[0].edges, 0.0)
            volumes = (volumes.T * np.diff(radii ** (1 + grid.power)) / np.diff(maps[0].edges)).T
        if known.all():  # Whatever part of the box is material now
            return _with_mean(found, weights, float(np.average(filled, weights=volumes)), low, high)
        assert inside is not None
        for old, new in _same_pieces(known, inside, maps, grid):
            mean = float(np.average(filled[old], weights=volumes[old]))
            found[new] = _with_mean(found[new], weights[new], mean, low, high)
    return found


def _same_pieces(
    known: np.ndarray, inside: np.ndarray, maps: Sequence[AxisMap], grid: Grid
) -> Iterator[tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]]:
    """The old and the new indices of each piece of material whose edge has moved by a cell at most."""
    from scipy import ndimage

    old, new = ndimage.label(known)[0], ndimage.label(inside)[0]
    width = 1 + 2 * math.ceil(max(axis.coarsening for axis in maps))
    moved, core, near = (
        resample_labels(each, maps, grid)
        for each in (old, ndimage.minimum_filter(known, width), ndimage.maximum_filter(known, width))
    )
    both = (moved > 0) & inside
    pairs = np.unique([moved[both], new[both]], axis=1)
    lone = (np.bincount(pairs[0])[pairs[0]] == 1) & (np.bincount(pairs[1])[pairs[1]] == 1)
    changed = np.isin(pairs[0], moved[core & ~inside]) | np.isin(pairs[1], new[~near])
    olds, news = (ndimage.value_indices(labels, ignore_value=0) for labels in (old, new))
    for before, after in pairs[:, lone & ~changed].T:
        yield olds[before], news[after]


def extended(values: np.ndarray, wraps: Sequence[bool]) -> np.ndarray:
    """The values, with the nearest that is known in place of each NaN."""
    from scipy.ndimage import distance_transform_edt

    if not (gaps := np.isnan(values)).any():
        return values
    if gaps.all():
        raise InputError("it has no values: all are NaN")
    margins = [min(size, 4) * wrap for size, wrap in zip(values.shape, wraps, strict=True)]
    padded = np.pad(values, [(margin, margin) for margin in margins], "wrap")
    nearest = distance_transform_edt(np.isnan(padded), return_distances=False, return_indices=True)
    own = tuple(slice(margin, margin + size) for margin, size in zip(margins, values.shape, strict=True))
    return padded[tuple(index[own] for index in nearest)]


def far_from_known(values: np.ndarray, maps: Sequence[AxisMap], grid: Grid) -> np.ndarray:
    """Whether each point of the grid is over two old cells away from all that have a value."""
    from scipy.ndimage import maximum_filter

    modes = ["wrap" if axis.wraps else "nearest" for axis in maps]
    return ~resample_labels(maximum_filter(~np.isnan(values), 5, mode=modes), maps, grid)


def _upper_bound(sampled: float, found: float, noise: float) -> float:
    """A smooth field's peak lies between its points, but a rise as small as the ``noise`` is a ripple."""
    if found - sampled <= noise:
        return sampled
    edge = _EDGES[sampled <= _EDGES].min(initial=np.inf)
    return float(max(sampled, min(found, edge - noise)))


def _with_mean(values: np.ndarray, weights: np.ndarray, mean: float, low: float, high: float) -> np.ndarray:
    """The values, moved within their bounds. Those in mid-range move most, as if an interface had shifted."""
    for attempt in range(9):
        lack = mean - np.average(values, weights=weights) if values.size else 0
        if abs(lack) <= 1e-16 * max(abs(low), abs(high)):
            break
        room = high - values if lack > 0 else values - low
        if attempt < 8:  # The last resort moves the bulk too, which always succeeds.
            room = (high - values) * (values - low) / (high - low)
        if room.any():
            values = (values + room * np.clip(lack / np.average(room, weights=weights), -1, 1)).clip(
                low, high
            )
    return values
