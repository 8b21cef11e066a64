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


def _block(pattern: Pattern, matrix: Matrix, beyond: Beyond, right: Unknowns) -> tuple[Any, np.ndarray]:
    """A cell's equations for its own unknowns, as sparse rows and their right sides."""
    block: dict[Any, Any] = defaultdict(lambda: defaultdict(float))
    right = right.copy()
    for stage in range(pattern.stages):
        for row, column, face, value in pattern.of_stage(stage, matrix):
            if face is None:
                block[row][column] += value
            else:
                block[row][column] -= value
                right[row] -= value * beyond[face][column]
    return block, right


@Kernel
def _relax(x: Unknowns, beyond: Beyond, matrix: Matrix, right: Unknowns, *, pattern: Pattern) -> None:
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
        self._cycle += sweep
        long = np.array(fine.mesh.shape) > 1
        if not long.any():
            return
        # Sweeps smooth only along the axes whose cells are closest.
        merging = long & (spacing < 1.5 * spacing[long].min())
        coarse, parents, children, present, outward = _coarser(fine, merging)
        parents, children = upload(parents), upload(children)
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
        sources = Gather(residuals, children, 2), present, coarse.weights
        self._cycle.append(_restrict.bind(coarse.right, coarse.x, *sources, device=coarse.device).run)
        self._descend(coarse, spacing * (1 + merging))
        if len(fine.colours) > 1:
            correction = Gather(coarse.x, parents[later])
            self._cycle.append(_prolong.bind(fine.x[..., later], correction, device=fine.device).run)
        self._cycle += sweep


def _coarser(
    fine: Level, merging: np.ndarray
) -> tuple[Level, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The level with pairs of cells merged along some axes, and each fine place's parent there.

    Then, for each coarse place: those of its children, whether each is present, and the share of each child's
    links that goes into its own.
    """
    mesh, (merged, parents) = fine.mesh, fine.mesh.merged(tuple(np.flatnonzero(merging)))
    coarse = Level(merged, fine.pattern, fine.kind, fine.device)
    order, counts = np.lexsort((*mesh.places, parents)), np.bincount(parents)
    ranks = np.empty(mesh.cells, int)
    ranks[order] = np.arange(mesh.cells) - np.repeat(counts.cumsum() - counts, counts)
    children = np.full((max(2**mesh.ndim, 1 << int(ranks.max()).bit_length()), merged.cells), -1)
    children[ranks, parents] = np.arange(mesh.cells)
    children = children.take(coarse.cells, 1)
    is_present = children >= 0
    children = np.where(children < 0, children.max(axis=0), children)
    crosses = parents[mesh.neighbours.reshape(2 * mesh.ndim, -1)] != parents
    shares = np.repeat(1 / (1 + merging), 2)[:, None].astype(np.float32)
    present = fine.device.staggered_rows((len(children),), len(coarse.cells), np.float32)
    outward = fine.device.staggered_rows((len(children), 2 * mesh.ndim), len(coarse.cells), np.float32)
    fine.device.write(present, is_present)
    fine.device.write(outward, (shares * crosses)[:, children].swapaxes(0, 1) * is_present[:, None])
    return coarse, coarse.places[parents[fine.cells]], fine.places[children], present, outward
