"""The difference across a closed face, where the field is not level at the wall.

Such a face borrows the nearest open one that is parallel to it, so a linear field has its exact gradient in
every cell. Only a piece of material that is one cell thick throughout has none to borrow.
"""

import functools
from typing import TYPE_CHECKING

import numpy as np

from heqcore.kernels import HOST, cached_method
from heqcore.space.derivative import Closure
from heqcore.space.mesh import HIGH, LOW, Mesh
from heqcore.space.metric import Metric
from heqcore.space.rounding import rounding
from heqcore.space.surfaces import Surfaces

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def lenders(mesh: Mesh) -> np.ndarray:
    """For each axis, side and cell, the open face that stands for this one, or −1 if there is none."""
    own = np.arange(mesh.cells, dtype=np.int32)
    faces = np.stack([mesh.neighbours[:, LOW], np.broadcast_to(own, (mesh.ndim, mesh.cells))], axis=1)
    faces = np.where(mesh.open > 0, faces, -1)
    faces = np.where(faces < 0, faces[:, ::-1], faces)
    for along in faces:
        thin = np.flatnonzero(along[LOW] < 0)
        while len(thin):
            beside = mesh.neighbours.reshape(-1, mesh.cells)[:, thin]
            chosen = beside[(along[LOW, beside] >= 0).argmax(axis=0), np.arange(len(thin))]
            if not (found := along[LOW, chosen] >= 0).any():
                break
            along[:, thin], thin = along[:, chosen], thin[~found]
    return faces


class Slopes:
    """What a ``Closure`` adds to the differences of a field that is level at all walls, at unit spacing."""

    def __init__(self, mesh: Mesh, surfaces: Surfaces, closure: Closure, metric: Metric | None) -> None:
        self._mesh, self._surfaces, self._closure, self._metric = mesh, surfaces, closure, metric
        self._borrows = (mesh.open == 0) & (closure.sloping or (closure.curved and mesh.has_steps))
        for walls, borrows in ((closure.level_at, False), (closure.sloping_at, True)):
            for wall in walls:
                self._borrows[surfaces.faces(wall)[:3]] = borrows
        self.exist = bool(self._borrows.any())

    @functools.cached_property
    def _lenders(self) -> np.ndarray:
        return lenders(self._mesh)

    @functools.cached_property
    def shares(self) -> np.ndarray:
        """For each axis, side and cell, the volume in cells that has this face's difference."""
        mesh, metric = self._mesh, self._metric
        shares = HOST.rows((mesh.ndim, 2), mesh.cells, np.float64 if metric else np.float32)
        for axis, faces in enumerate(self._lenders):
            borrows = self._borrows[axis] & (faces >= 0)
            lent = np.bincount(
                faces[borrows], metric.on_corners(axis)[borrows] if metric else None, mesh.cells
            )
            high = (metric.on_faces(axis) if metric else 1) + lent / 2
            shares[axis] = mesh.open[axis] * [high[mesh.neighbours[axis, LOW]], high]
        shares /= metric.volumes if metric else 1
        return shares

    def _across(self, axis: int, faces: np.ndarray) -> "csr_array":
        """A row for the difference across each of these faces, which is empty for −1."""
        from scipy.sparse import csr_array

        lows = faces[present := np.flatnonzero(faces >= 0)]
        places = np.tile(present, 2), np.concatenate([lows, self._mesh.neighbours[axis, HIGH, lows]])
        return csr_array((np.repeat([-1.0, 1.0], len(lows)), places), shape=(len(faces), self._mesh.cells))

    def _differences(self, axis: int, side: int) -> "csr_array":
        """In each cell, but for any rounding."""
        counts = self._borrows[axis, side] | (self._mesh.open[axis, side] > 0)
        return self._across(axis, np.where(counts, self._lenders[axis, side], -1))

    @functools.cached_property
    def _rounding(self) -> "list[csr_array] | None":
        if not self._closure.rounded:
            return None
        return rounding(self._mesh, self._surfaces, lambda a, side: self._across(a, self._lenders[a, side]))

    @cached_method
    def added(self, axis: int, side: int) -> "csr_array":
        """To the difference on this side of each cell."""
        mesh, faces = self._mesh, np.where(self._borrows[axis, side], self._lenders[axis, side], -1)
        added = self._across(axis, faces)
        if self._closure.quadratic:
            inner = mesh.neighbours[axis, 1 - side]
            reaches = (faces >= 0) & (mesh.open[axis, 1 - side] * mesh.open[axis, 1 - side, inner] > 0)
            nearer, further = np.where(reaches, [faces, self._lenders[axis, 1 - side, inner]], -1)
            added += self._across(axis, nearer) - self._across(axis, further)
        return added + self._rounding[axis] if self._rounding else added

    @cached_method
    def added_square(self, axis: int) -> "csr_array | None":
        """To the matrix of the summed squares of the differences, beyond what the ``shares`` give."""
        if not self._rounding:
            return None
        extra, low, high = self._rounding[axis], self._differences(axis, LOW), self._differences(axis, HIGH)
        if not (metric := self._metric):
            centred = (low + high) / 2
            return (extra.T @ centred + centred.T @ extra + extra.T @ extra).tocsr()
        (lows, highs), volumes = metric.on_corners(axis)[..., None], metric.volumes[:, None]
        centred = (low.multiply(lows) + high.multiply(highs) + extra.multiply(volumes)) / 2
        return (extra.T @ centred + centred.T @ extra).multiply(1 / volumes).tocsr()
