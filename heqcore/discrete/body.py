"""An elastic body with free walls: how it can move with no strain, and how with little."""

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from heqcore.space import IDENTITY
from heqcore.space.finite_volume import FiniteVolume
from heqcore.space.mesh import HIGH, LOW
from heqcore.space.pieces import connected

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A motion is free if it has less than this share of the stiffness of a single cell.
FREE = 1e-10
# The most unknowns that are factorised, on two and on three axes. Those beside a wall hardly count.
MOST_UNKNOWNS = {2: 30_000, 3: 6_000}


class Body:
    """Its displacement is in equilibrium. A *motion* is a flat row of one of its ``fields`` after another.

    All of this depends on the shape alone, so it stays the same through a run.
    """

    def __init__(
        self, space: FiniteVolume, fields: tuple[int, ...], anchors: Sequence[Sequence[str]]
    ) -> None:
        """There is a field for each axis, and with it come the walls that hold it."""
        from scipy.sparse import eye_array
        from scipy.sparse.linalg import splu

        self._space, self.fields, self._anchors = space, list(fields), anchors
        self._slack = FREE / min(space.grid.spacing) ** 2
        energy = self._strain_energy()
        self._free, self._soft = self._free_motions(energy), self._soft_motions(energy)
        self.is_anchored = not self._free.count_nonzero()
        self._is_whole = self._soft.shape == energy.shape
        matrix = self._soft.T @ (energy @ self._soft) + self._slack * eye_array(self._soft.shape[1])
        options = {"SymmetricMode": True}
        self._factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
        # A rod of single cells does not resist a twist, so it is a hinge.
        probe = self._less_free(np.random.default_rng(0).normal(size=energy.shape[0]))
        slack = self._slack * np.linalg.norm(self._solve(probe))
        self._hinged = self._is_whole and slack > 0.01
        self._energy = energy if self._hinged else None

    def _strain_energy(self) -> "csr_array":
        """The matrix of the squared strain, in the mean over the corners, and of the slip at the anchors."""
        from scipy.sparse import block_array, diags_array

        space, axes = self._space, range(len(self.fields))
        blocks, centred = np.full((len(axes),) * 2, None), {}
        for own, field in enumerate(self.fields):
            blocks[own, own] = diags_array(np.zeros(space.cells))
            for axis in axes:
                derivative = space.of_field(field, IDENTITY.along(axis))
                low, high = (space.difference_matrix(derivative, side) for side in (LOW, HIGH))
                centred[own, axis] = (low + high) / 2
                blocks[own, own] += (low.T @ low + high.T @ high) / (2 if axis == own else 4)
            for wall in self._anchors[own]:
                slip = space.wall_value_matrix(field, wall) / min(space.grid.spacing)
                blocks[own, own] += slip.T @ slip
        for first, second in itertools.combinations(axes, 2):
            blocks[first, second] = centred[first, second].T @ centred[second, first] / 2
            blocks[second, first] = blocks[first, second].T
        return block_array(blocks, format="csr")

    def _rigid_motions(self, groups: np.ndarray) -> "csr_array":
        """A column for each shift and turn of each group of cells. Those of one group stand together."""
        from scipy.sparse import csr_array

        space, ndim, sizes = self._space, len(self.fields), np.bincount(groups)
        arms = space.mesh.places * np.array(space.grid.spacing)[:, None]
        arms -= np.array([(np.bincount(groups, arm) / sizes)[groups] for arm in arms])
        arms /= (np.sqrt(np.bincount(groups, (arms**2).sum(axis=0)) / sizes) + 1e-300)[groups]
        entries = [(axis, axis, np.ones(space.cells)) for axis in range(ndim)]
        for turn, (first, second) in enumerate(itertools.combinations(range(ndim), 2), ndim):
            entries += [(first, turn, -arms[second]), (second, turn, arms[first])]
        count, cells = ndim * (ndim + 1) // 2, np.arange(space.cells)
        parts = ((values, axis * space.cells + cells, groups * count + m) for axis, m, values in entries)
        values, *places = map(np.concatenate, zip(*parts, strict=True))
        return csr_array((values, tuple(places)), shape=(ndim * space.cells, len(sizes) * count))

    def _free_motions(self, energy: "csr_array") -> "csr_array":
        """Orthonormal columns for the rigid motions of each piece that nothing resists."""
        from scipy.sparse import block_diag

        pieces = self._space.pieces
        rigid = self._rigid_motions(pieces.spread(np.arange(pieces.count)) + np.zeros(self._space.cells, int))
        count = rigid.shape[1] // pieces.count
        folded = np.tile(np.eye(count), (pieces.count, 1))  # The pieces share no cell.
        masses, stiffnesses = (
            (rigid.T @ each).reshape(-1, count, count) for each in (rigid @ folded, energy @ (rigid @ folded))
        )
        sizes, bases = np.linalg.eigh(masses)
        bases *= np.where(sizes > 1e-9, np.maximum(sizes, 1e-9) ** -0.5, 0.0)[:, None]
        sizes, turned = np.linalg.eigh(bases.swapaxes(1, 2) @ stiffnesses @ bases)
        is_free = sizes < self._slack / 100
        return (rigid @ block_diag(list(bases @ turned * is_free[:, None]))).tocsr()

    def _soft_motions(self, energy: "csr_array") -> "csr_array":
        """All of them in a small body. In a large one, smoothed rigid motions of its thick parts' blocks."""
        from scipy.sparse import diags_array, eye_array

        mesh, ndim = self._space.mesh, len(self.fields)
        inner = mesh.open.min(axis=(0, 1)) > 0
        if ndim * max(inner.sum(), mesh.cells / 10) <= MOST_UNKNOWNS[ndim]:
            return eye_array(energy.shape[0], format="csr")
        blocks = MOST_UNKNOWNS[ndim] / (ndim * (ndim + 1) / 2)
        side = max(4, math.ceil((mesh.cells / blocks) ** (1 / ndim)))
        own, beyond = np.broadcast_arrays(np.arange(mesh.cells), mesh.neighbours[:, HIGH])
        block = np.ravel_multi_index(tuple(mesh.places // side), mesh.shape)
        thick = inner[mesh.neighbours].any(axis=(0, 1))
        joined = (block[own] == block[beyond]) & thick[own] & thick[beyond]
        motions = self._rigid_motions(connected(mesh.cells, own[joined], beyond[joined]))
        steps = diags_array(4 / 3 / (abs(energy).sum(axis=1) + 1e-300))
        steps = steps @ diags_array(np.tile(1.0 * thick, ndim))
        for _ in range(side // 3):
            motions -= steps @ (energy @ motions)
        return motions

    def _solve(self, forces: np.ndarray) -> np.ndarray:
        if self._is_whole:
            return self._factors.solve(forces)
        return self._soft @ self._factors.solve(self._soft.T @ forces)

    def _less_free(self, motions: np.ndarray) -> np.ndarray:
        return motions if self.is_anchored else motions - self._free @ (self._free.T @ motions)

    def _motions(self, cells: np.ndarray) -> np.ndarray:
        """As columns, from a stack of states with a row of cells for each of the model's fields."""
        return cells[:, self.fields].reshape(len(cells), -1).T

    def _on_cells(self, motions: np.ndarray) -> np.ndarray:
        return motions.T.reshape(-1, len(self.fields), self._space.cells)

    def remove_free_motions(self, cells: np.ndarray) -> None:
        """Those that nothing resists, from the displacement in a stack of states."""
        if self.is_anchored and not self._hinged:
            return
        motions = self._less_free(self._motions(cells))
        if self._hinged:
            twists = motions
            for _ in range(3):  # Each round leaves the twists as they are, and little else.
                twists = self._slack * self._solve(twists)
            motions = motions - twists
        cells[:, self.fields] = self._on_cells(motions)

    def free_load(self, forces: np.ndarray) -> float:
        """The norm of their part that nothing resists. They have a row for each of the ``fields``."""
        return float(np.linalg.norm(self._free.T @ forces.ravel()))

    def bent_by(self, loads: np.ndarray) -> np.ndarray:
        """About the displacement under these forces, at unit stiffness. It is right where that is large."""
        motions = self._solve(self._less_free(self._motions(loads)))
        return self._on_cells(self._solve(self._energy @ motions) if self._hinged else motions)
