"""The cells of a grid, and which of them share a face.

Cells know each other only through a table of neighbours, in which a wall is a closed face. So stencils and
multigrid do not assume a box, and a mask is a mesh with cells missing. A coarse cell is split where a thin
wall cuts it.
"""

import functools
import itertools
import math

import numpy as np

from heqcore.kernels import HOST
from heqcore.space.grid import Grid
from heqcore.space.pieces import Pieces, connected

LOW, HIGH = 0, 1
# Fewer closed faces in a row are taken for a step of a curved wall.
FLAT_WALL = 8


class Mesh:
    """Cells are numbered one after another, and know each other only through ``neighbours``.

    So a stencil does not care whether a face is closed by the box's wall, or because the cell beyond it is
    missing. The face on a cell's ``HIGH`` side has the cell's own number.
    """

    def __init__(
        self,
        places: np.ndarray,
        neighbours: np.ndarray,
        shape: tuple[int, ...],
        periodic: tuple[bool, ...],
        masked: bool,
    ) -> None:
        self.places = places
        """A row for each axis, with each cell's index in a box of this ``shape``."""
        self.neighbours = neighbours
        """For each axis and side, the cell beyond the face, or the cell itself if that face is closed."""
        self.shape, self.periodic, self.masked = shape, periodic, masked
        self.ndim, self.cells = places.shape
        self.open = HOST.rows((self.ndim, 2), self.cells, np.float32)
        """1 for a face between two cells, and 0 for a closed one."""
        self.open[...] = neighbours != np.arange(self.cells, dtype=np.int32)

    @classmethod
    def of(cls, grid: Grid, inside: np.ndarray | None = None) -> "Mesh":
        """Of the whole box, or of its cells that are ``inside``."""
        shape, periodic = grid.shape, tuple(kind == "periodic" for kind in grid.boundary)
        places = np.indices(shape, np.int32).reshape(grid.ndim, -1)
        places = places if inside is None else places.compress(inside.ravel(), axis=1)
        own = np.arange(places.shape[1], dtype=np.int32)
        numbers = np.full(shape, -1, np.int32)
        numbers[tuple(places)] = own
        neighbours = np.empty((grid.ndim, 2, len(own)), np.int32)
        for axis, side in np.ndindex(grid.ndim, 2):
            beyond = np.roll(numbers, 1 if side == LOW else -1, axis)
            if not periodic[axis]:
                np.moveaxis(beyond, axis, 0)[0 if side == LOW else -1] = -1
            found = beyond[tuple(places)]
            neighbours[axis, side] = np.where(found < 0, own, found)
        return cls(places, neighbours, shape, periodic, inside is not None)

    @functools.cached_property
    def has_steps(self) -> bool:
        """Whether a wall is a staircase. Those of a box, an L or a T are flat, and lie along the faces."""
        if not self.masked or self.cells == math.prod(np.count_nonzero(np.bincount(p)) for p in self.places):
            return False
        for axis, along in itertools.permutations(range(self.ndim), 2):
            (before, after), is_open = self.neighbours[along], self.open[along] > 0
            for closed in self.open[axis] == 0:
                ends = np.flatnonzero(closed & ~(is_open[LOW] & closed[before]))
                for _ in range(min(FLAT_WALL, self.shape[along]) - 1):
                    if not (is_open[HIGH, ends] & closed[after[ends]]).all():
                        return True
                    ends = after[ends]
        return False

    def pieces(self, volumes: np.ndarray | None = None) -> Pieces:
        own = np.tile(np.arange(self.cells), self.ndim)
        return Pieces(self.cells, connected(self.cells, own, self.neighbours[:, HIGH].ravel()), volumes)

    def merged(self, axes: tuple[int, ...]) -> tuple["Mesh", np.ndarray]:
        """The mesh in which pairs of cells along these axes are one, and each cell's number in it."""
        halves = np.array([axis in axes for axis in range(self.ndim)], np.int32)
        shape = tuple(int(size + half >> half) for size, half in zip(self.shape, halves, strict=True))
        blocks = np.ravel_multi_index(tuple(self.places >> halves[:, None]), shape)
        groups = self._groups_within(blocks) if self.masked else 0
        _, firsts, parents = np.unique(blocks * self.cells + groups, return_index=True, return_inverse=True)
        neighbours = np.tile(np.arange(len(firsts), dtype=np.int32), (self.ndim, 2, 1))
        for face in np.ndindex(self.ndim, 2):
            beyond = parents[self.neighbours[face]]
            neighbours[face][parents[beyond != parents]] = beyond[beyond != parents]
        places = self.places.take(firsts, axis=1) >> halves[:, None]
        return Mesh(places, neighbours, shape, self.periodic, self.masked), parents

    def _groups_within(self, blocks: np.ndarray) -> np.ndarray:
        """Cells on two sides of a thin wall have little in common, so a block is split where it is cut.

        Only those parts of it stay together that share a neighbour, since a face leads to one cell.
        """
        own, faces = np.arange(self.cells), self.neighbours.reshape(-1, self.cells)
        within = blocks[faces] == blocks
        groups = connected(self.cells, np.tile(own, len(faces))[within.ravel()], faces[within])
        while True:
            count, pairs = int(groups.max()) + 1, []
            for beyond, leaves in zip(faces, ~within, strict=True):
                here, there, chosen = groups[leaves], groups[beyond[leaves]], np.zeros(count, np.int32)
                chosen[here] = there
                pairs.append(np.array([there, chosen[here]])[:, there != chosen[here]])
            if not (joined := np.hstack(pairs)).size:
                return groups
            groups = connected(count, *joined)[groups]

    def colours(self) -> np.ndarray:
        """A number for each cell that differs from its neighbours'.

        This is a chequerboard, with two more colours along the seam of a periodic axis of odd length.
        """
        seams = np.zeros(self.cells, int)
        for places, size, periodic in zip(self.places, self.shape, self.periodic, strict=True):
            if periodic and size % 2 and size > 1:
                seams += places == size - 1
        return self.places.sum(axis=0) % 2 + 2 * (seams % 2)
