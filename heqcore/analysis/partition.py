"""One state divided among its phases, and where the interfaces cross the links between its points.

On discs and balls with a profile tanh(distance/w), for w from half a cell to two cells, the largest errors
at radii of 4, 8 and 16 cells are 5%, 1% and 0.8% in the area, and 1.4%, 0.4% and 0.12% in the volume. With
a sharp step they are 4%, 1.7% and 1.2% in the area, and 7%, 2.5% and 1.2% in the volume.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.special import binom

from heqcore.analysis.layout import State
from heqcore.analysis.phases import Phases
from heqcore.grains.atlas import NO_GRAIN
from heqcore.space.pieces import connected

OUTSIDE, MATRIX = -1, 0
# Points are given by their indices, with a row for each axis.
Points = np.ndarray
# Where the level makes this share of its whole jump within one link, the normal needs a wider stencil.
_SHARP = 0.9
# The bound on cot² of a contact angle, which is reached at 15°.
_GRAZING = 14
# Stencils are gathered for this many points at a time, to bound the memory.
_BATCH = 2**13


class Crossings(NamedTuple):
    """The links along one axis whose two ends are in different phases."""

    starts: Points
    ends: Points
    shares: np.ndarray
    """How far along the link the interface lies, from 0 to 1."""
    normals: np.ndarray
    """The size of each part of the interface's unit normal, with a row for each axis."""


class Partition:
    """Each material point belongs to the matrix, or to the largest member. A plain field is its only member.

    With the members scaled from 0 to 1 between the ``phases``, the matrix is where they add up to at most
    a half. So a junction of several grains, where each member is small, is no matrix.
    """

    def __init__(self, state: State, phases: Phases, grains: np.ndarray | None = None) -> None:
        """With the numbers of a family's ``grains``, those are its domains."""
        self.state, self.grid, self._grains = state, state.grid, grains
        first, second = phases
        self._members = (state.values.reshape(-1, *self.grid.shape) - first) / (second - first)
        self._total = self._members[0] if len(self._members) == 1 else self._members.clip(0).sum(axis=0)
        self.owners = np.where(self._total > 0.5, self._members.argmax(axis=0) + 1, MATRIX).astype(np.int32)
        """Each point's member, counted from 1, or else ``MATRIX`` or ``OUTSIDE``."""
        self.owners[~state.inside] = OUTSIDE

    def interface_area(self) -> float:
        """Each crossing stands for a face between two cells, weighted by the normal's part along its link.

        The faces across one axis add up to the projection ∫ |n_i| dA, so these add up to ∫ Σ n_i² dA. An
        error in the normal's direction enters only squared.
        """
        area, steps = 0.0, np.eye(self.grid.ndim, dtype=int)
        walls = [sum(self._shifted(self.owners, way * step) == OUTSIDE for way in (1, -1)) for step in steps]
        for axis, links in enumerate(self._crossings()):
            weights = np.ones(len(links.shares))
            # No link spans the half cell beside a wall, so the interface is continued straight through it.
            for other in set(range(self.grid.ndim)) - {axis}:
                beside = sum(np.asarray(walls[other])[tuple(end)] for end in (links.starts, links.ends)) / 2
                squared = links.normals[other] ** 2
                weights += beside / 2 * squared / np.maximum(1 - squared, 1 / _GRAZING)
            weights *= self._weights(links, axis, links.shares)
            area += self.grid.cell_volume / self.grid.spacing[axis] * weights @ links.normals[axis]
        return area

    def domains(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The volume, the member and any number of each domain, from the largest to the smallest."""
        if self._grains is None:
            labels = self._labels()
            numbers = np.full(labels.max() + 1, np.nan)
        else:
            grains = np.where(self.owners > MATRIX, self._grains, NO_GRAIN)
            labels = np.searchsorted(numbers := np.union1d(grains, [NO_GRAIN]), grains)
        cells = np.bincount(labels.ravel(), np.broadcast_to(self.grid.weights, labels.shape).ravel())
        volumes, members = cells.astype(float), np.zeros(len(cells), int)
        members[labels] = self.owners
        # The interface is seldom halfway along a link. The axes share that correction as n_i² does.
        for axis, links in enumerate(self._crossings()):
            beyond = (links.shares - 0.5) * links.normals[axis] ** 2
            beyond *= self._weights(links, axis, (links.shares + 0.5) / 2)
            for side, gain in ((links.starts, beyond), (links.ends, -beyond)):
                volumes += np.bincount(labels[tuple(side)], gain, len(cells))
        # It may overshoot in a domain of a point or two.
        volumes = np.maximum(volumes, cells / 2)[1:] * self.grid.cell_volume
        order = np.argsort(-volumes, kind="stable")
        return volumes[order], members[1:][order], numbers[1:][order]

    def _weights(self, links: Crossings, axis: int, shares: np.ndarray) -> np.ndarray:
        """The grid's, these ``shares`` of the way along the links."""
        grid = self.grid
        return grid.weight_at(
            grid.coordinates()["x"][links.starts[0]] + (axis == 0) * shares * grid.spacing[0]
        )

    def _labels(self) -> np.ndarray:
        """Each point's domain, counted from 1, or 0 for none."""
        labels, count = np.zeros(self.grid.shape, np.int32), 1
        for member in np.unique(self.owners[self.owners > MATRIX]):
            found, number = ndimage.label(self.owners == member)
            labels += np.where(found > 0, found + (count - 1), 0)
            count += number
        # Join the parts that meet across periodic edges. A grain's sharp corner may hang on by a diagonal.
        steps = list(np.eye(self.grid.ndim, dtype=int))
        ways = [(step, 0 * step) for step in steps]
        if len(self._members) > 1:
            ways += [
                (one, sign * other) for one, other in itertools.combinations(steps, 2) for sign in (1, -1)
            ]
        pairs = []
        for one, other in ways:
            beyond = self._shifted(labels, one + other)
            passable = np.maximum(self._shifted(self.owners, one), self._shifted(self.owners, other)) > MATRIX
            same_owner = self._shifted(self.owners, one + other) == self.owners
            joined = passable & same_owner & (beyond != labels) & (labels > 0)
            pairs.append(np.array([labels[joined], beyond[joined]]))
        return connected(count, *np.hstack(pairs))[labels]

    def _shifted(self, values: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The value one ``step`` on from each point, or ``OUTSIDE`` beyond a wall."""
        shifted = np.roll(values, -step, range(values.ndim))
        for axis in np.flatnonzero(step):
            if not self.state.wraps[axis]:
                np.moveaxis(shifted, axis, 0)[-1 if step[axis] > 0 else 0] = OUTSIDE
        return shifted

    def _crossings(self) -> Iterator[Crossings]:
        for axis, step in enumerate(np.eye(self.grid.ndim, dtype=int)):
            beyond = self._shifted(self.owners, step)
            crossed = (beyond != self.owners) & (beyond != OUTSIDE) & (self.owners != OUTSIDE)
            starts = np.array(np.nonzero(crossed))
            sides = np.array([self.owners[crossed], beyond[crossed]])
            ends = (starts + step[:, None]) % np.array(self.grid.shape)[:, None]
            before, after = (self._level(points, sides, 0 * step) for points in (starts, ends))
            shares = before / (before - after)
            sharp = np.abs(before - after) > _SHARP * np.where(sides.min(axis=0) == MATRIX, 1, 2)
            gradient = np.zeros(starts.shape)
            for reach, chosen in ((1, np.flatnonzero(~sharp)), (3, np.flatnonzero(sharp))):
                for at in np.array_split(chosen, len(chosen) // _BATCH + 1) if len(chosen) else ():
                    for points, weight in ((starts, 1 - shares), (ends, shares)):
                        gradient[:, at] += weight[at] * self._gradient(points[:, at], sides[:, at], reach)
            gradient[axis, ~gradient.any(axis=0)] = 1
            yield Crossings(starts, ends, shares, np.abs(gradient) / np.linalg.norm(gradient, axis=0))

    def _level(self, points: Points, sides: np.ndarray, step: np.ndarray) -> np.ndarray:
        """One ``step`` from each point, a function that is 0 between its two ``sides``. NaN beyond a wall."""
        moved, shape = points + step[:, None], np.array(self.grid.shape)[:, None]
        in_box = (((moved >= 0) & (moved < shape)) | np.array(self.state.wraps)[:, None]).all(axis=0)
        at, (first, second) = tuple(moved % shape), sides
        between_members = self._members[(first - 1, *at)] - self._members[(second - 1, *at)]
        level = np.where(np.minimum(first, second) == MATRIX, self._total[at] - 0.5, between_members)
        return np.where(in_box, level, np.nan)

    def _gradient(self, points: Points, sides: np.ndarray, reach: int) -> np.ndarray:
        """Of the level, as a mean of its differences in the material within ``reach`` of each point."""
        ndim, width = self.grid.ndim, 2 * reach + 1
        steps = np.indices([width] * ndim).reshape(ndim, -1).T - reach
        levels = np.reshape([self._level(points, sides, step) for step in steps], (*[width] * ndim, -1))
        along = binom(width - 2, np.arange(width - 1))
        # The narrow stencil's weights make its leading error the same in every direction.
        across = np.array([1.0, 4, 1]) if reach == 1 else binom(width - 1, np.arange(width))
        gradient = np.zeros(points.shape)
        for axis, h in enumerate(self.grid.spacing):
            factors = [along if other == axis else across for other in range(ndim)]
            weights = np.ravel(math.prod(np.ix_(*factors)))
            slopes = np.diff(levels, axis=axis).reshape(len(weights), -1) / h
            gradient[axis] = weights @ np.nan_to_num(slopes) / np.maximum(weights @ ~np.isnan(slopes), 1)
        return gradient
