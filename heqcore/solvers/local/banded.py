"""A level's system on one axis, where a banded factorisation costs as little as multigrid and is exact.

It works on the host.
"""

import numpy as np
from scipy.linalg import lapack

from heqcore.solvers.local.level import Level


class Banded:
    def __init__(self, level: Level) -> None:
        self._level = level
        stages, unknowns, _ = level.x.shape
        cells = np.arange(level.mesh.cells)
        if any(level.mesh.periodic):  # Taken from both ends in turn, neighbours stay close across the seam.
            cells = np.column_stack([cells, cells[::-1]]).ravel()[: len(cells)]
        self._places = places = level.places[cells]
        self._size = stages * unknowns * len(cells)
        numbers = np.zeros(level.x.shape, int)
        numbers[..., places] = np.arange(self._size).reshape(-1, stages, unknowns).transpose(1, 2, 0)
        indices = np.arange(level.matrix.size).reshape(level.matrix.shape)[..., places]
        parts, ones = [], np.ones(len(cells))
        for stage in range(stages):
            for row, column, face, index in level.pattern.of_stage(stage, indices):
                own = numbers[row][places]
                parts.append((own, numbers[column][places], index, ones if face is None else -ones))
                if face is not None:
                    parts.append((own, numbers[column][level.neighbours[face, places]], index, ones))
        rows, columns, self._sources, self._signs = map(np.concatenate, zip(*parts, strict=True))
        self._width = width = int(np.abs(rows - columns).max())
        # LAPACK stores the diagonals column by column, below room for those that pivoting fills in.
        self._targets = columns * (3 * width + 1) + 2 * width + rows - columns

    def prepare(self) -> None:
        """After the matrix has changed."""
        width, entries = (
            self._width,
            self._signs * self._level.device.download(self._level.matrix).ravel()[self._sources],
        )
        diagonals = np.bincount(self._targets, entries, self._size * (3 * width + 1)).reshape(self._size, -1)
        self._factors, self._pivots, _ = lapack.dgbtrf(diagonals.T, width, width, overwrite_ab=True)

    def solve(self) -> None:
        level = self._level
        right = level.device.download(level.right).transpose(2, 0, 1)[self._places]
        solution, _ = lapack.dgbtrs(self._factors, self._width, self._width, right.ravel(), self._pivots)
        with level.device.on_host(level.x) as x:
            x.transpose(2, 0, 1)[self._places] = solution.reshape(right.shape)
