"""Differences and means between neighbouring cells, and products of them."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np

from heqcore.kernels import Axes, Gather, Kernel, Number, Operation, cached_method, rows
from heqcore.space.mesh import Mesh

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Stack = Annotated[np.ndarray, Axes("row", "point")]
PerFace = Annotated[np.ndarray, Axes("axis", "side")]


class NearWalls:
    """A sparse matrix between the cells, most of whose rows and columns are empty."""

    def __init__(self, matrix: "csr_array") -> None:
        self._matrix = matrix

    @cached_method
    def _filled(self, transpose: bool) -> "tuple[np.ndarray, csr_array]":
        matrix = self._matrix.T.tocsr() if transpose else self._matrix
        places = np.flatnonzero(np.diff(matrix.indptr))
        return places, matrix[places]

    def add_product(self, out: np.ndarray, source: np.ndarray, factor: float, transpose: bool) -> None:
        places, matrix = self._filled(transpose)
        for result, row in zip(out, source, strict=True):
            result[places] += factor * (matrix @ row)


class Stencil(NamedTuple):
    """u ↦ ``own`` u + Σ ``weights`` (u beyond a face − u), over the open faces.

    In this form a constant has no difference even in round-off, and a tail keeps its relative accuracy.
    """

    weights: PerFace
    own: float = 0.0
    shares: np.ndarray | None = None
    """A factor for each axis, side and cell, on which a face's two cells agree."""
    at_walls: NearWalls | None = None
    """A matrix to add."""


@Kernel
def _apply(
    out: Stack,
    source: Stack,
    beyond: Annotated[np.ndarray, Axes("axis", "side", "row", "point")],
    is_open: Annotated[np.ndarray, Axes("axis", "side", "point")] | None,
    shares: Annotated[np.ndarray, Axes("axis", "side", "point")] | None,
    *,
    weights: PerFace,
    own: Number,
    faces: tuple[tuple[int, int], ...],
    add: bool,
) -> None:
    """A stencil, or with ``is_open`` its transpose."""
    total = own * source
    for axis, side in faces:
        if is_open is None:
            weight = weights[axis, side] if shares is None else weights[axis, side] * shares[axis, side]
            total = total + weight * (beyond[axis, side] - source)
        else:
            arriving = is_open[axis, 1 - side] * beyond[axis, 1 - side]
            total = total + weights[axis, side] * (arriving - is_open[axis, side] * source)
    out[...] = out + total if add else total


class Stencils:
    """Binds products of stencils on one mesh to rows of cells."""

    def __init__(self, mesh: Mesh, threads: int) -> None:
        self._mesh, self._threads = mesh, threads
        self._scratch: dict[tuple[int, int], np.ndarray] = {}

    def bind(
        self,
        stencils: Sequence[Stencil],
        source: np.ndarray,
        out: np.ndarray,
        factor: float = 1.0,
        add: bool = False,
        transpose: bool = False,
    ) -> list[Operation]:
        """Apply each stencil in turn, or the ``transpose`` of that product, to a row or a stack of rows."""
        mesh, source, out = self._mesh, np.atleast_2d(source), np.atleast_2d(out)
        stencils = list(stencils) or [Stencil(np.zeros((mesh.ndim, 2)), 1.0)]
        operations = []
        for index, (weights, own, shares, at_walls) in enumerate(stencils[::-1] if transpose else stencils):
            last = index == len(stencils) - 1
            result, scale = (out, factor) if last else (self._spare(index % 2, len(source)), 1.0)
            symmetric = (weights[:, 0] == weights[:, 1]).all()
            call = _apply.bind(
                *(result, source, Gather(source, mesh.neighbours)),
                mesh.open if transpose and not symmetric else None,
                shares,
                weights=scale * weights,
                own=float(scale * own),
                faces=tuple(map(tuple, np.argwhere(weights).tolist())),
                add=add and last,
                threads=self._threads,
            )
            operations.append(call.run)
            if at_walls is not None:
                operations.append(partial(at_walls.add_product, result, source, scale, transpose))
            source = result
        return operations

    def _spare(self, which: int, count: int) -> np.ndarray:
        if (which, count) not in self._scratch:
            self._scratch[which, count] = rows((count,), self._mesh.cells)
        return self._scratch[which, count]
