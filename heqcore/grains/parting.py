"""Which grains go to another member before they meet one of their own, and how the fields follow.

All gaps here count in the
length over which a member's tail decays, which is about a quarter of a boundary's width.
"""

from typing import NamedTuple

import numpy as np

from heqcore.grains.atlas import Atlas, Surroundings
from heqcore.grains.colouring import colours_needed

# Two grains of one member attract each other as exp(−gap). Within the first gap one is moved if that is
# easy, and within the second even if many must make way. Within the last, they are about to merge.
WATCHED, URGENT, LEAST = 11.0, 8.5, 6.0
# The gaps are measured this far, and so much of a grain's surroundings goes with it.
SIGHT = 20.0
# A move must widen a gap by this factor. If none does, it is tried again once the gap has shrunk as much.
GAIN = 1.12
# So many grains in a row may make way for another: if that is urgent, and if it is not.
LONGEST_CHAIN, SHORT_CHAIN = 4, 1


class Swap(NamedTuple):
    """Two members change places in a box, fully where the ``shares`` are 1.

    That keeps their sum, their bounds and whatever value they have between their grains.
    """

    members: tuple[int, int]
    indices: list[np.ndarray]
    shares: np.ndarray

    def apply(self, family: np.ndarray) -> None:
        first, second = (family[member] for member in self.members)
        box = np.ix_(*self.indices)
        passed = self.shares * (first[box] - second[box])
        first[box] -= passed
        second[box] += passed


class Parting:
    """Changes the members of an ``atlas`` whose labels stand still, and notes the ``swaps`` for that."""

    def __init__(self, atlas: Atlas, count: int, tail: float) -> None:
        self._atlas, self._count, self._tail = atlas, count, tail
        self._bounds = [None, *atlas.bounds()]
        self._gaps: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self.swaps: list[Swap] = []

    def _surroundings(self, grain: int, sight: float) -> Surroundings:
        bounds = self._bounds[grain]
        assert bounds
        return self._atlas.surroundings(grain, bounds, sight * self._tail)

    def _nearby(self, grain: int, sight: float) -> tuple[np.ndarray, np.ndarray]:
        """The other grains within sight, and their gaps."""
        _, labels, distances = self._surroundings(grain, sight)
        gaps = np.full(len(self._bounds), np.inf)
        np.minimum.at(gaps, labels.ravel(), distances.ravel() / self._tail)
        gaps[[0, grain]] = np.inf
        (others,) = np.nonzero(gaps < sight)
        return others, gaps[others]

    def _clearances(self, grain: int) -> np.ndarray:
        """The grain's gap from the nearest other in each member."""
        if grain not in self._gaps:
            self._gaps[grain] = self._nearby(grain, SIGHT)
        (others, gaps), clearances = self._gaps[grain], np.full(self._count, SIGHT)
        np.minimum.at(clearances, self._atlas.members[others], gaps)
        return clearances

    def gap(self, grain: int) -> float:
        """From the nearest other grain of its own member."""
        return float(self._clearances(grain)[self._atlas.members[grain]]) if self._bounds[grain] else np.inf

    def widen(self, grain: int) -> None:
        """Bring a grain's gap beyond the watched one, or as near to that as will go."""
        while (gap := self.gap(grain)) < WATCHED:
            chain = LONGEST_CHAIN if gap < URGENT else SHORT_CHAIN
            if not self._clear(grain, max(GAIN * gap, LEAST), chain, {grain}):
                return

    def _clear(self, grain: int, wanted: float, chain: int, tried: set[int], barred: int = -1) -> bool:
        """Find the grain a member, other than the ``barred`` one, in which it has the ``wanted`` gap.

        Each move keeps to that gap, so those of a search that fails do no harm.
        """
        members, clearances = self._atlas.members, self._clearances(grain)
        clearances[np.arange(self._count) == barred] = 0.0
        if clearances[best := int(clearances.argmax())] >= wanted:
            self._move(grain, best)
            return True
        others, gaps = self._gaps[grain]
        close = others[gaps < wanted]
        crowds = np.bincount(members[close], minlength=self._count)
        for member in np.lexsort((-clearances, crowds)).tolist() if chain else ():
            rivals = close[members[close] == member].tolist()
            if member == barred or tried.intersection(rivals) or len(rivals) > chain:
                continue
            tried.update(rivals)
            for rival in rivals:
                self._clear(rival, wanted, chain - 1, tried, member)
            if self._clearances(grain)[member] >= wanted:
                self._move(grain, member)
                return True
        return False

    def _move(self, grain: int, member: int) -> None:
        atlas, own = self._atlas, int(self._atlas.members[grain])
        if member == own:
            return
        indices, labels, near = self._surroundings(grain, SIGHT)
        others = np.isin(atlas.members[labels], (own, member)) & (labels != grain)
        far = np.minimum(atlas.distances(others), np.maximum(SIGHT * self._tail - near, 0.0))
        # The tails are shared out smoothly, over the middle half of the gap.
        ramp = np.clip(0.5 + (far - near) / (far + near), 0, 1)
        extras = [max(len(each) - size, 0) for each, size in zip(indices, atlas.grid.shape, strict=True)]
        once = [
            slice(extra // 2, extra // 2 + size) for extra, size in zip(extras, atlas.grid.shape, strict=True)
        ]
        indices = [each[part] for each, part in zip(indices, once, strict=True)]
        self.swaps.append(Swap((own, member), indices, (ramp**2 * (3 - 2 * ramp))[tuple(once)]))
        atlas.members[grain] = member

    def members_needed(self) -> int:
        """With so many, no gap would be urgent."""
        pairs = [
            (grain, other)
            for grain, bounds in enumerate(self._bounds)
            for other in (self._nearby(grain, URGENT)[0].tolist() if bounds else ())
            if grain < other
        ]
        first, second = np.transpose(pairs)
        return max(colours_needed(len(self._bounds), (first, second)), self._count) + 1
