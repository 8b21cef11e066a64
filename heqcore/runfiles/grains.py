"""The start of a polycrystal: a map of grains, and the member of a family that holds each."""

import itertools
from collections.abc import Callable

import numpy as np

from heqcore.datafiles.reading import Warn
from heqcore.datafiles.resampling import extended
from heqcore.errors import InputError
from heqcore.grains.colouring import Pairs, colour_apart, colour_neighbours, colours_needed
from heqcore.space import Grid

MAX_GRAINS = 100_000
# The gap between two grains is measured between this many points on the boundary of each.
_OUTLINE_POINTS = 64
_BLOCK = 2**18
# Members are enough if the grains of each can be so many mean radii apart.
_ROOM = 1.2
# Whether a run would compute only so many members, if the others were empty
Packs = Callable[[int], bool]


def voronoi_labels(grains: int, grid: Grid, generator: np.random.Generator, warn: Warn) -> np.ndarray:
    """For each point, the number from 1 of the nearest of ``grains`` centres, drawn evenly over the box."""
    from scipy.spatial import KDTree

    tree = KDTree(generator.random((grains, grid.ndim)) * grid.length, boxsize=_periods(grid))
    labels = np.empty(grid.size, int)
    for start in range(0, grid.size, _BLOCK):
        points = np.arange(start, min(start + _BLOCK, grid.size))
        labels[points] = 1 + tree.query(_positions(points, grid))[1]
    if lost := grains - np.count_nonzero(np.bincount(labels)):
        warn(f"{lost:,} of the {grains:,} Voronoi grains are too small to hold a point of the grid")
    return labels.reshape(grid.shape)


def grain_numbers(labels: np.ndarray) -> np.ndarray:
    """The labels themselves. If any is negative or too large for single precision, their ranks from 1."""
    if not ((labels < 0) | (labels > 2**24)).any():
        return labels
    return np.where(np.isnan(labels), np.nan, np.searchsorted(np.unique(labels), labels) + 1)


def members_from_labels(
    labels: np.ndarray, count: int, grid: Grid, what: str, warn: Warn, packs: Packs | None = None
) -> np.ndarray:
    """``count`` fields, each 1 in its grains and 0 elsewhere. All the points with one label are a grain.

    They are NaN where there is no label.
    """
    if (holes := ~np.isfinite(labels)).any():
        filled = extended(np.where(holes, np.nan, labels), [kind == "periodic" for kind in grid.boundary])
        return np.where(holes, np.nan, members_from_labels(filled, count, grid, what, warn, packs))
    names, grains = np.unique(labels, return_inverse=True)
    grains = grains.reshape(grid.shape)
    if (fractions := names[names != np.floor(names)]).size:
        raise InputError(f"{what} must hold whole numbers as labels, but holds {fractions[0]:g}")
    if len(names) > MAX_GRAINS:
        raise InputError(f"{what} has {len(names):,} grains; the limit is {MAX_GRAINS:,}")
    if len(names) > count:
        member = _share_out(grains, len(names), count, grid, what, warn, packs)
    elif names[0] >= 1 and names[-1] <= count:
        member = names.astype(int) - 1
    else:
        member = np.arange(len(names))
    return np.equal.outer(np.arange(count), member[grains])


def _share_out(
    grains: np.ndarray, number: int, count: int, grid: Grid, what: str, warn: Warn, packs: Packs | None
) -> np.ndarray:
    """The member of each grain, where there are more grains than members."""
    specks = int((np.bincount(grains.ravel()) <= 2).sum())
    doubt = f"{specks:,} of its grains have only one or two points, as when an image has smoothed edges"
    is_speckled = 2 * specks > number and grid.size > 4 * number
    neighbours, on_boundary = _touching(grains, number, grid)
    nearby, gaps = _gaps(grains, number, on_boundary, max(4 * count, 48), grid)
    radius = (np.prod(grid.length) / number) ** (1 / grid.ndim) / 2
    close = gaps < _ROOM * radius
    pairs = np.append(neighbours[0], nearby[0][close]), np.append(neighbours[1], nearby[1][close])
    enough = min(colours_needed(number, pairs) + 1, number)
    count = enough if packs and enough < count and packs(enough) else count
    member = colour_neighbours(number, neighbours, count)
    if member.max() >= count:
        needed = max(enough, int(member.max()) + 1)
        raise InputError(
            f"{what} has {number:,} grains, and with count: {count} no way was found to give all neighbours "
            f"different fields; count: {needed} is enough" + (f". {doubt}" if is_speckled else "")
        )
    if is_speckled:
        warn(f"{what}: {doubt}; every distinct label or colour is taken as a grain")
    return colour_apart(member, count, neighbours, nearby, gaps / radius)


def _touching(grains: np.ndarray, number: int, grid: Grid) -> tuple[Pairs, np.ndarray]:
    """The pairs of grains that meet at a face, an edge or a corner, and whether each point is at one."""
    padded = grains
    for axis, boundary in enumerate(grid.boundary):
        widths = [(int(axis == other),) * 2 for other in range(grid.ndim)]
        padded = np.pad(padded, widths, "wrap") if boundary == "periodic" else np.pad(padded, widths, "edge")
    on_boundary, codes = np.zeros(grid.shape, bool), []
    for offset in itertools.product(range(3), repeat=grid.ndim):
        beside = padded[tuple(slice(at, at + size) for at, size in zip(offset, grid.shape, strict=True))]
        on_boundary |= beside != grains
        lower = grains < beside
        codes.append(np.unique(grains[lower] * number + beside[lower]))
    return np.divmod(np.unique(np.concatenate(codes)), number), on_boundary


def _gaps(
    grains: np.ndarray, number: int, on_boundary: np.ndarray, nearest: int, grid: Grid
) -> tuple[Pairs, np.ndarray]:
    """Each grain paired with the ``nearest`` others, and the distance between their boundaries."""
    from scipy.spatial import KDTree

    periods, outlines = _periods(grid), _outlines(grains, number, on_boundary, grid)

    def offsets(points: np.ndarray, origins: np.ndarray) -> np.ndarray:
        apart = points - origins[:, None]
        return apart - periods * np.rint(apart / periods)

    centres = outlines[:, 0] + offsets(outlines, outlines[:, 0]).mean(axis=1)
    centres = centres % periods % periods  # The first remainder of a tiny negative number is the period.
    others = KDTree(centres, boxsize=periods).query(centres, min(nearest + 1, number))[1]
    own = np.arange(number)[:, None]
    codes = (np.minimum(own, others) * number + np.maximum(own, others))[own != others]
    first, second = np.divmod(np.unique(codes), number)
    gaps, step = np.empty(len(first)), _BLOCK // _OUTLINE_POINTS // 8
    for start in range(0, len(first), step):
        part = slice(start, start + step)
        # Going to and fro between two outlines, each time to the nearest point, closes in on their gap.
        point = centres[first[part]]
        for side in (second[part], first[part], second[part]):
            apart = offsets(outlines[side], point)
            squares = np.einsum("ijk,ijk->ij", apart, apart)
            point = outlines[side, squares.argmin(axis=1)]
        gaps[part] = np.sqrt(squares.min(axis=1))
    return (first, second), gaps


def _outlines(grains: np.ndarray, number: int, on_boundary: np.ndarray, grid: Grid) -> np.ndarray:
    """Positions spread over each grain's boundary, with the axes grain, point, coordinate."""
    points = np.flatnonzero(on_boundary)
    owners = grains.ravel()[points]
    sizes = np.bincount(owners, minlength=number)[:, None]
    picks = np.cumsum(sizes, axis=0) - sizes + sizes * np.arange(_OUTLINE_POINTS) // _OUTLINE_POINTS
    return _positions(points[np.argsort(owners, kind="stable")][picks], grid)


def _positions(points: np.ndarray, grid: Grid) -> np.ndarray:
    """From flat indices to coordinates from the box's corner, along a new last axis."""
    shift = [0.0 if boundary == "periodic" else 0.5 for boundary in grid.boundary]
    return (np.stack(np.unravel_index(points, grid.shape), axis=-1) + shift) * grid.spacing


def _periods(grid: Grid) -> np.ndarray:
    """An axis with walls gets a period so long that no shortest way leads around it."""
    return np.multiply(grid.length, [1 if boundary == "periodic" else 3 for boundary in grid.boundary])
