"""Differences and means between neighbouring cells, and products of them."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np

from heqcore.kernels import Axes, Device, Gather, Kernel, Number, Operation, Row, Workspace, cached_method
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
    def _filled(self, transpose: bool) -> "tuple[np.ndarray, np.ndarray, csr_array]":
        """The rows and the columns that are not empty, and the matrix between those."""
        matrix = self._matrix.T.tocsr() if transpose else self._matrix
        rows, columns = np.flatnonzero(np.diff(matrix.indptr)), np.unique(matrix.indices)
        return rows, columns, matrix[rows][:, columns]

    def add_product(
        self, device: Device, out: np.ndarray, source: np.ndarray, factor: float, transpose: bool
    ) -> None:
        rows, columns, matrix = self._filled(transpose)
        for result, near in zip(out, device.take(source, columns), strict=True):
            device.add_at(result, rows, factor * (matrix @ near))


class Stencil(NamedTuple):
    """u ↦ ``own`` u + Σ ``weights`` (u beyond a face − u), over the open faces.

    In this form a constant has no difference even in round-off, and a tail keeps its relative accuracy.
    """

    weights: PerFace
    own: float = 0.0
    shares: np.ndarray | None = None
    """A factor for each axis, side and cell, on which a face's two cells agree but for their volumes."""
    at_walls: NearWalls | None = None
    """A matrix to add."""
    factors: np.ndarray | None = None
    """If given, the stencil only multiplies each cell by its own."""

    @classmethod
    def scaling(cls, factors: np.ndarray) -> "Stencil":
        return cls(np.zeros((1, 2)), factors=factors)


@Kernel
def _scale(out: Stack, source: Stack, factors: Row, *, factor: Number, add: bool) -> None:
    scaled = source * (factor * factors[()])
    out[...] = out + scaled if add else scaled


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

    def __init__(self, mesh: Mesh, device: Device, workspace: Workspace) -> None:
        self._mesh, self._device, self._workspace = mesh, device, workspace
        self.neighbours, self._open = device.upload(mesh.neighbours), device.upload(mesh.open)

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
        mesh, device = self._mesh, self._device
        source, out = source.reshape(-1, mesh.cells), out.reshape(-1, mesh.cells)
        stencils = list(stencils) or [Stencil(np.zeros((mesh.ndim, 2)), 1.0)]
        operations = []
        for index, (weights, own, shares, at_walls, factors) in enumerate(
            stencils[::-1] if transpose else stencils
        ):
            last = index == len(stencils) - 1
            result = out if last else self._workspace.rows(("stencil", index % 2), out.shape[:1], mesh.cells)
            scale = factor if last else 1.0
            if factors is not None:
                arrays = result, source, device.upload(factors)
                operations.append(
                    _scale.bind(*arrays, factor=float(scale), add=add and last, device=device).run
                )
                source = result
                continue
            symmetric = (weights[:, 0] == weights[:, 1]).all()
            call = _apply.bind(
                *(result, source, Gather(source, self.neighbours)),
                self._open if transpose and not symmetric else None,
                None if shares is None else device.upload(shares),
                weights=scale * weights,
                own=float(scale * own),
                faces=tuple(map(tuple, np.argwhere(weights).tolist())),
                add=add and last,
                device=device,
            )
            operations.append(call.run)
            if at_walls is not None:
                operations.append(partial(at_walls.add_product, device, result, source, scale, transpose))
            source = result
        return operations
