"""The cells of a grid, and which of them share a face."""

import numpy as np

from heqcore.kernels import rows
from heqcore.space.grid import Grid

LOW, HIGH = 0, 1


class Mesh:
    """Cells are numbered one after another, and know each other only through ``neighbours``.

    So a stencil does not care whether a face is closed by the box's wall, or because the cell beyond it is
    missing. The face on a cell's ``HIGH`` side has the cell's own number.
    """

    def __init__(self, places: np.ndarray, shape: tuple[int, ...], periodic: tuple[bool, ...]) -> None:
        """``places`` has a row for each axis, with each cell's index in a box of this ``shape``."""
        self.places, self.shape, self.periodic = places, shape, periodic
        self.ndim, self.cells = places.shape
        own = np.arange(self.cells, dtype=np.int32)
        numbers = np.full(shape, -1, np.int32)
        numbers[tuple(places)] = own
        self.neighbours = np.empty((self.ndim, 2, self.cells), np.int32)
        """For each axis and side, the cell beyond the face, or the cell itself if that face is closed."""
        for axis, side in np.ndindex(self.ndim, 2):
            beyond = np.roll(numbers, 1 if side == LOW else -1, axis)
            if not periodic[axis]:
                np.moveaxis(beyond, axis, 0)[0 if side == LOW else -1] = -1
            found = beyond[tuple(places)]
            self.neighbours[axis, side] = np.where(found < 0, own, found)
        self.open = rows((self.ndim, 2), self.cells, np.float32)
        """1 for a face between two cells, and 0 for a closed one."""
        self.open[...] = self.neighbours != own

    @classmethod
    def of(cls, grid: Grid) -> "Mesh":
        places = np.indices(grid.shape, np.int32).reshape(grid.ndim, -1)
        return cls(places, grid.shape, tuple(kind == "periodic" for kind in grid.boundary))

    def merged(self, axes: tuple[int, ...]) -> tuple["Mesh", np.ndarray]:
        """The mesh in which pairs of cells along these axes are one, and each cell's number in it."""
        halves = np.array([axis in axes for axis in range(self.ndim)], np.int32)
        shape = tuple(int(size + half >> half) for size, half in zip(self.shape, halves, strict=True))
        flat, parents = np.unique(
            np.ravel_multi_index(tuple(self.places >> halves[:, None]), shape), return_inverse=True
        )
        return Mesh(np.array(np.unravel_index(flat, shape), np.int32), shape, self.periodic), parents

    def colours(self) -> np.ndarray:
        """A number for each cell that differs from its neighbours'.

        This is a chequerboard, with two more colours along the seam of a periodic axis of odd length.
        """
        seams = np.zeros(self.cells, int)
        for places, size, periodic in zip(self.places, self.shape, self.periodic, strict=True):
            if periodic and size % 2 and size > 1:
                seams += places == size - 1
        return self.places.sum(axis=0) % 2 + 2 * (seams % 2)
