"""Which grain is at each point, and how far apart the grains are."""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from heqcore.space import Grid
from heqcore.space.pieces import connected

# The owner of a point that no member holds, and the number of its grain.
NO_GRAIN = -1
# A point that changes its owner joins a grain of that member within so many cells, along each axis.
_JOINS_WITHIN = 2
# A search for close grains takes about so many samples along a radius.
_SAMPLES = 7
_BLOCK = 2**19


class Surroundings(NamedTuple):
    """A box around a grain. It may hold a point of a periodic axis more than once."""

    indices: list[np.ndarray]
    labels: np.ndarray
    distances: np.ndarray
    """From the grain."""


class Atlas:
    """``labels`` has the grain at each point, counted from 1, or 0 for none.

    A grain has one of the ``numbers``, by which a user knows it, and is held by one of the ``members``.
    An *owner* is the member that is largest at a point.
    """

    def __init__(self, grid: Grid, labels: np.ndarray, numbers: np.ndarray, members: np.ndarray) -> None:
        self.grid, self.labels, self.numbers, self.members = grid, labels, numbers, members
        self._wraps = [boundary == "periodic" for boundary in grid.boundary]
        steps = np.array(list(itertools.product(range(-_JOINS_WITHIN, _JOINS_WITHIN + 1), repeat=grid.ndim)))
        self._near = steps[np.argsort((steps**2).sum(axis=1), kind="stable")]

    @classmethod
    def of(cls, grid: Grid, owners: np.ndarray, numbers: np.ndarray | None) -> "Atlas":
        """From each point's number. Without those, each connected domain is a grain."""
        numbers = np.full(grid.shape, NO_GRAIN) if numbers is None else numbers.reshape(grid.shape)
        known = (numbers >= 0) & (owners != NO_GRAIN)
        given = np.where(known, numbers, NO_GRAIN)
        names = np.union1d(given, [NO_GRAIN]).astype(np.int64)
        labels = np.searchsorted(names, given).astype(np.int32)
        votes = np.zeros((len(names), owners.max() + 2), np.int32)
        np.add.at(votes, (labels[known], owners[known] + 1), 1)
        atlas = cls(grid, labels, names, votes.argmax(axis=1).astype(np.int16) - 1)
        atlas.labels = labels * (atlas.members[labels] == owners)
        atlas.update(owners)
        return atlas

    def on(self, grid: Grid) -> "Atlas":
        """On other points in the same box, each with the label of the nearest here."""
        if grid.shape == self.grid.shape:
            return self
        axes = zip(grid.coordinates().values(), self.grid.coordinates().values(), strict=True)
        nearest = (np.interp(new, own, np.arange(len(own))).round().astype(int) for new, own in axes)
        return Atlas(grid, self.labels[np.ix_(*nearest)], self.numbers, self.members)

    def numbers_at(self, owners: np.ndarray) -> np.ndarray:
        """Of the grain at each point of a state that is a little later. A new grain has none yet."""
        return self.numbers[self._followed(owners)[0]]

    def update(self, owners: np.ndarray) -> np.ndarray:
        """Go on to a state that is a little later. Returns the points that a grain has won."""
        self.labels, won, strays = self._followed(owners)
        if len(strays):
            self._add_grains(strays, owners)
        return won

    def _followed(self, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The labels, the points with a new owner, and those of them that are far from all its grains."""
        wanted, known, labels = owners.ravel(), self.labels, self.labels * (owners != NO_GRAIN)
        won = strays = np.flatnonzero(self.members[labels] != owners)
        while len(strays) and len(self.members) > 1:
            found = np.zeros(len(strays), np.int32)
            for part, around in self._around(known, strays, self._near):
                fits = self.members[around] == wanted[strays[part], None]
                found[part] = (around * fits)[np.arange(len(fits)), fits.argmax(axis=1)]
            if not found.any():
                break
            labels.flat[strays[found > 0]] = found[found > 0]
            known, strays = labels, strays[found == 0]
        return labels, won, strays

    def _add_grains(self, points: np.ndarray, owners: np.ndarray) -> None:
        """One for each connected part of these points."""
        places, own, links = np.zeros(self.grid.shape, np.int32), owners.flat[points], []
        places.flat[points] = np.arange(len(points)) + 1
        steps = self._near[abs(self._near).max(axis=1) == 1]
        for part, around in self._around(places, points, steps):
            rows, columns = np.nonzero(around > places.flat[points[part]][:, None])
            pairs = np.array([rows + part.start, around[rows, columns] - 1], np.int32)
            links.append(pairs[:, own[pairs[0]] == own[pairs[1]]])
        parts = connected(len(points), *np.hstack(links))
        members = own[np.unique(parts, return_index=True)[1]]
        self.labels.flat[points] = len(self.members) + parts
        self.numbers = np.append(self.numbers, max(self.numbers.max(), 0) + 1 + np.arange(len(members)))
        self.members = np.append(self.members, members.astype(np.int16))

    def _around(
        self, labels: np.ndarray, points: np.ndarray, steps: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """The labels at these steps from each point, in parts. Beyond a wall they are the wall's."""
        margins, padded = abs(steps).max(axis=0), labels
        for axis, (margin, size) in enumerate(zip(margins, self.grid.shape, strict=True)):
            padded = padded.take(
                np.arange(-margin, size + margin), axis, mode="wrap" if self._wraps[axis] else "clip"
            )
        strides = np.array(padded.strides) // padded.itemsize
        starts = (np.transpose(np.unravel_index(points, labels.shape)) + margins) @ strides
        offsets, size = steps @ strides, _BLOCK // len(steps) + 1
        for first in range(0, len(points), size):
            part = slice(first, first + size)
            yield part, padded.take(starts[part, None] + offsets)

    def rough_gaps(self, points: np.ndarray, reach: float) -> np.ndarray:
        """For each grain, about how far those of the points that it has are from another of its member."""
        gaps, (steps, lengths) = (
            np.full(len(self.members), np.inf),
            _ball(self.grid, round(reach / min(self.grid.spacing), 1)),
        )
        for part, around in self._around(self.labels, points, steps):
            own = self.labels.flat[points[part]]
            rivals = (self.members.take(around) == self.members[own, None]) & (around != own[:, None])
            close = rivals.any(axis=1)
            np.minimum.at(gaps, own[close], lengths[rivals[close].argmax(axis=1)])
        return gaps

    def bounds(self) -> list[tuple[slice, ...] | None]:
        """Of each grain from the first on, or None if it is gone."""
        from scipy import ndimage

        return ndimage.find_objects(self.labels, len(self.members) - 1)

    def surroundings(self, grain: int, bounds: tuple[slice, ...], reach: float) -> Surroundings:
        indices, inside = [], self.labels[bounds] == grain
        for axis, (size, h) in enumerate(zip(self.grid.shape, self.grid.spacing, strict=True)):
            first, last, margin = (
                bounds[axis].start,
                bounds[axis].stop - 1,
                min(int(reach / h) + 1, size // 2),
            )
            if not self._wraps[axis]:
                indices.append(np.arange(max(first - margin, 0), min(last + margin + 1, size)))
                continue
            if last - first + 1 == size:  # It may lie across the edge, around its widest hole.
                (held,) = np.nonzero(np.moveaxis(inside, axis, 0).reshape(size, -1).any(axis=1))
                hole = np.diff(held, append=size).argmax()
                first, last = np.append(held, size)[hole + 1], held[hole] + size
            indices.append(np.arange(first - margin, last + margin + 1) % size)
        labels = self.labels[np.ix_(*indices)]
        return Surroundings(indices, labels, self.distances(labels == grain))

    def distances(self, targets: np.ndarray) -> np.ndarray:
        """From each point of a box to the nearest of the ``targets``."""
        from scipy import ndimage

        if not targets.any():
            return np.full(targets.shape, np.inf)
        return ndimage.distance_transform_edt(~targets, self.grid.spacing)


@functools.lru_cache(maxsize=8)
def _ball(grid: Grid, cells: float) -> tuple[np.ndarray, np.ndarray]:
    """Steps to samples within a radius of so many of the smallest cells, and their rising lengths."""
    radius, axes = cells * min(grid.spacing), []
    for size, h in zip(grid.shape, grid.spacing, strict=True):
        ahead = np.arange(0, min(int(radius / h) + 1, size), int(radius / h / (_SAMPLES + 1)) + 1)
        axes.append(np.union1d(-ahead, ahead))
    steps = np.array(list(itertools.product(*axes)))
    lengths = np.linalg.norm(steps * grid.spacing, axis=1)
    order = np.argsort(lengths, kind="stable")[: np.count_nonzero(lengths <= radius)]
    return steps[order], lengths[order]
