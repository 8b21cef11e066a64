"""One V-cycle of cell-centred multigrid, with Gauss-Seidel sweeps that solve each cell's block.

A coarse cell is the union of its children, and its equations are the sums of theirs. That would make it
twice too stiff, so its links are halved.
"""

from collections import defaultdict
from functools import partial
from typing import Annotated, Any

import numpy as np

from heqcore.kernels import Axes, Gather, Kernel, Operation
from heqcore.solvers.local.level import Entries, Level, Pattern, PerUnknown, Unknowns, Weights

Matrix = Annotated[np.ndarray, Axes("copy", "entry", "point")]
Beyond = Annotated[np.ndarray, Axes("face", "stage", "unknown", "point")]
PerChild = Annotated[np.ndarray, Axes("child", "point")]


def _block(
    pattern: Pattern, matrix: Matrix, beyond: Beyond | None, right: Unknowns
) -> tuple[Any, np.ndarray]:
    """A cell's equations for its own unknowns, as sparse rows and their right sides.

    With nothing ``beyond``, its neighbours' unknowns are still 0.
    """
    block: dict[Any, Any] = defaultdict(lambda: defaultdict(float))
    right = right.copy()
    for stage in range(pattern.stages):
        for row, column, face, value in pattern.of_stage(stage, matrix):
            if face is None:
                block[row][column] += value
            else:
                block[row][column] -= value
                if beyond is not None:
                    right[row] -= value * beyond[face][column]
    return block, right


@Kernel
def _relax(x: Unknowns, beyond: Beyond | None, matrix: Matrix, right: Unknowns, *, pattern: Pattern) -> None:
    """Gaussian elimination, with the definitions first. Their pivots are 1, and the rest are dissipative."""
    block, right = _block(pattern, matrix, beyond, right)
    order = sorted(block, key=lambda unknown: (unknown[1] < pattern.fields, unknown))
    for index, pivot in enumerate(order):
        scale = 1 / block[pivot].pop(pivot)
        block[pivot] = {column: scale * value for column, value in block[pivot].items()}
        right[pivot] *= scale
        for row in (row for row in order[index + 1 :] if pivot in block[row]):
            factor = block[row].pop(pivot)
            right[row] -= factor * right[pivot]
            for column, value in block[pivot].items():
                block[row][column] -= factor * value
    for pivot in reversed(order):
        x[pivot] = right[pivot] - sum(value * x[column] for column, value in block[pivot].items())


@Kernel
def _residual(
    out: Unknowns,
    x: Unknowns,
    beyond: Beyond,
    matrix: Matrix,
    right: Unknowns,
    weights: Weights,
    *,
    pattern: Pattern,
) -> None:
    block, right = _block(pattern, matrix, beyond, right)
    weights = np.broadcast_to(weights, x.shape)
    for row, entries in block.items():
        out[row] = weights[row] * (right[row] - sum(value * x[column] for column, value in entries.items()))


@Kernel
def _restrict(
    right: Unknowns,
    x: Unknowns,
    residuals: Annotated[np.ndarray, Axes("child", "stage", "unknown", "point")],
    present: PerChild,
    weights: Weights,
) -> None:
    right[...] = (present[:, None, None] * residuals).sum(axis=0) / weights
    x[...] = 0.0


@Kernel
def _prolong(x: Unknowns, coarse: Unknowns) -> None:
    x[...] = x + coarse


@Kernel
def _coarsen(
    out: Entries,
    out_weights: PerUnknown,
    matrices: Annotated[np.ndarray, Axes("child", "entry", "point")],
    weights: Annotated[np.ndarray, Axes("child", "unknown", "point")],
    present: PerChild,
    outward: Annotated[np.ndarray, Axes("child", "face", "point")],
    *,
    pattern: Pattern,
) -> None:
    entries = [
        (weights[:, row] * (present if face is None else outward[:, face])) @ matrices[:, index]
        for index, (row, _, _, face) in enumerate(pattern.entries)
    ]
    out_weights[...] = pattern.normalise(out, entries)


class Multigrid:
    """Solves a level's system roughly, at a cost in proportion to its cells."""

    def __init__(self, level: Level, spacing: tuple[float, ...]) -> None:
        self._coarsening: list[Operation] = []
        self._cycle: list[Operation] = [partial(level.device.copy, level.x, 0.0)]
        self._descend(level, np.array(spacing))
        self.prepare, self.solve = map(level.device.chain, (self._coarsening, self._cycle))
        """The first is for when the matrix has changed."""

    def _descend(self, fine: Level, spacing: np.ndarray) -> None:
        pattern, upload = fine.pattern, fine.device.upload
        common: dict[str, Any] = {"pattern": pattern, "device": fine.device}

        def arrays(part: slice) -> tuple[Any, ...]:
            beyond = Gather(fine.x, upload(fine.neighbours[:, part]))
            return fine.x[..., part], beyond, fine.matrix[..., part], fine.right[..., part]

        sweep = [_relax.bind(*arrays(colour), **common).run for colour in fine.colours]
        x, _, matrix, right = arrays(fine.colours[0])
        self._cycle += [_relax.bind(x, None, matrix, right, **common).run, *sweep[1:]]
        long = np.array(fine.mesh.shape) > 1
        if not long.any():
            return
        # Sweeps smooth only along the axes whose cells are closest.
        merging = long & (spacing < 1.5 * spacing[long].min())
        merged, parents = fine.mesh.merged(tuple(np.flatnonzero(merging)))
        coarse = Level(merged, pattern, fine.kind, fine.device)
        children, present = _children(fine, coarse, parents, np.arange(fine.mesh.cells))
        outward = _outward(fine, parents, merging, children, present)
        children, present = upload(children), _staggered(present, fine)
        for copy in range(pattern.copies):
            gathered = (Gather(array[copy], children, 2) for array in (fine.matrix, fine.weights))
            outs = coarse.matrix[copy], coarse.weights[copy]
            self._coarsening.append(_coarsen.bind(*outs, *gathered, present, outward, **common).run)

        # The last colour has just been solved, and the first is about to be.
        unsolved, later = slice(fine.colours[-1].start), slice(fine.colours[0].stop, None)
        residuals = fine.device.staggered_rows(fine.x.shape[:-1], fine.x.shape[-1])
        if unsolved.stop:
            parts = residuals[..., unsolved], *arrays(unsolved), fine.weights[..., unsolved]
            self._cycle.append(_residual.bind(*parts, **common).run)
        children, present = _children(fine, coarse, parents, np.flatnonzero(fine.places < unsolved.stop))
        sources = Gather(residuals, upload(children), 2), _staggered(present, fine), coarse.weights
        self._cycle.append(_restrict.bind(coarse.right, coarse.x, *sources, device=coarse.device).run)
        self._descend(coarse, spacing * (1 + merging))
        if len(fine.colours) > 1:
            correction = Gather(coarse.x, upload(coarse.places[parents[fine.cells[later]]]))
            self._cycle.append(_prolong.bind(fine.x[..., later], correction, device=fine.device).run)
        self._cycle += sweep


def _children(
    fine: Level, coarse: Level, parents: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each coarse place, the places of its children among the ``cells``, and whether each is present."""
    order = cells[np.lexsort((*fine.mesh.places[:, cells], parents[cells]))]
    counts = np.bincount(parents[cells], minlength=coarse.mesh.cells)
    ranks = np.arange(len(cells)) - np.repeat(counts.cumsum() - counts, counts)
    # A power of two, so that the levels share their compiled kernels
    children = np.full((1 << int(ranks.max(initial=0)).bit_length(), coarse.mesh.cells), -1, np.int32)
    children[ranks, parents[order]] = fine.places[order]
    children = children.take(coarse.cells, 1)
    return np.where(children < 0, children.max(axis=0, initial=0), children), children >= 0


def _outward(
    fine: Level, parents: np.ndarray, merging: np.ndarray, children: np.ndarray, present: np.ndarray
) -> np.ndarray:
    """The share of each child's links that goes into its parent's."""
    crosses = parents[fine.mesh.neighbours.reshape(fine.pattern.faces, -1)] != parents
    shares = np.repeat(1 / (1 + merging), 2)[:, None].astype(np.float32)
    return _staggered((shares * crosses)[:, fine.cells[children]].swapaxes(0, 1) * present[:, None], fine)


def _staggered(array: np.ndarray, level: Level) -> np.ndarray:
    rows = level.device.staggered_rows(array.shape[:-1], array.shape[-1], np.float32)
    level.device.write(rows, array)
    return rows
