"""Differences and means between neighbouring cells, and products of them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np

from heqcore.kernels import Axes, Device, Gather, Kernel, Number, Operation, Row, Workspace, cached_method
from heqcore.space.mesh import Mesh

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Stack = Annotated[np.ndarray, Axes("row", "point")]
PerFace = Annotated[np.ndarray, Axes("axis", "side")]

# Cells away from the walls read in turn from so many zeros, since a gather is fast where its indices rise.
ZEROS = 256


@Kernel
def _near_walls(
    out: Stack,
    near: Annotated[np.ndarray, Axes("entry", "row", "point")],
    entries: Annotated[np.ndarray, Axes("entry", "point")],
    *,
    factor: Number,
) -> None:
    out[...] = factor * (entries[:, None] * near).sum(axis=0)


class NearWalls:
    """A sparse matrix between the cells, most of whose rows are empty.

    One pass takes the products of the other rows, and a stencil's pass picks them up from there.
    """

    def __init__(self, matrix: "csr_array") -> None:
        self._matrix = matrix

    @cached_method
    def _packed(self, device: Device, transpose: bool) -> list[np.ndarray]:
        """The columns and entries of the rows that are not empty, and the place of each cell's product."""
        matrix = (self._matrix.T if transpose else self._matrix).tocsr()
        lengths = np.diff(matrix.indptr)
        rows = np.flatnonzero(lengths)
        # Each row is filled up to a power of two, so that few kernels serve all matrices.
        ranks = np.arange(1 << (int(lengths.max()) - 1).bit_length())[:, None]
        taken = matrix.indptr[rows] + np.minimum(ranks, lengths[rows] - 1)
        places = np.arange(len(lengths), dtype=np.int32) % ZEROS
        places[rows] = ZEROS + np.arange(len(rows))
        parts = matrix.indices[taken].astype(np.int32), matrix.data[taken] * (ranks < lengths[rows]), places
        return list(map(device.upload, parts))

    def bind(
        self, device: Device, source: np.ndarray, factor: float, transpose: bool
    ) -> tuple[list[Operation], Gather | None]:
        """What takes the products, and where each cell then finds its own."""
        if not self._matrix.nnz:
            return [], None
        columns, entries, places = self._packed(device, transpose)
        products = device.rows(source.shape[:1], ZEROS + entries.shape[1])
        arrays = products[:, ZEROS:], Gather(source, columns), entries
        return [_near_walls.bind(*arrays, factor=float(factor), device=device).run], Gather(products, places)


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
    at_walls: Stack | None,
    *,
    weights: PerFace,
    own: Number,
    faces: tuple[tuple[int, int], ...],
    add: bool,
) -> None:
    """A stencil, or with ``is_open`` its transpose."""
    total = own * source if at_walls is None else own * source + at_walls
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
            first, near = at_walls.bind(device, source, scale, transpose) if at_walls else ([], None)
            call = _apply.bind(
                *(result, source, Gather(source, self.neighbours)),
                self._open if transpose and not symmetric else None,
                None if shares is None else device.upload(shares),
                near,
                weights=scale * weights,
                own=float(scale * own),
                faces=tuple(map(tuple, np.argwhere(weights).tolist())),
                add=add and last,
                device=device,
            )
            operations += [*first, call.run]
            source = result
        return operations
