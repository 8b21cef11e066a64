"""A linear system on a mesh, in which each cell has a small block of unknowns."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from heqcore.kernels import Axes, Device
from heqcore.space.mesh import Mesh

# Each colour is filled up to a multiple of this many cells, which is a whole number of any vector.
BLOCK = 8

Entries = Annotated[np.ndarray, Axes("entry", "point")]
PerUnknown = Annotated[np.ndarray, Axes("unknown", "point")]
Unknowns = Annotated[np.ndarray, Axes("stage", "unknown", "point")]
Weights = Annotated[np.ndarray, Axes("copy", "unknown", "point")]


@dataclass(frozen=True)
class Pattern:
    """The entries in one stage's rows at one cell, in the order in which they are stored.

    Each field's row has a *mass* for one unknown at every stage. Within the stage, an ``own`` entry
    multiplies an unknown of the cell, and a *link* the amount by which that unknown is larger beyond a face.
    So a row that conserves does so exactly, however its entries are rounded.

    Each stage has its own *copy* of these entries, unless there is a ``coupling``. Then all share one copy
    with a single mass, and the masses between the stages are that times this matrix.
    """

    stages: int
    masses: tuple[int, ...]
    unknowns: int
    faces: int
    own: tuple[tuple[int, int], ...]
    links: tuple[tuple[int, int], ...]
    coupling: tuple[tuple[float, ...], ...] = ()

    @property
    def copies(self) -> int:
        return 1 if self.coupling else self.stages

    @property
    def fields(self) -> int:
        return len(self.masses)

    @functools.cached_property
    def entries(self) -> list[tuple[int, int, int | None, int | None]]:
        """For each, its row and column, the stage of a mass, and the face of a link."""
        return [
            *((*pair, stage, None) for pair in enumerate(self.masses) for stage in range(self.copies)),
            *((*pair, None, None) for pair in self.own),
            *((*pair, None, face) for pair in self.links for face in range(self.faces)),
        ]

    def of_stage(self, stage: int, matrix: Any) -> Iterator[tuple[Any, Any, int | None, Any]]:
        """Each entry's row and column as (stage, unknown), its face, and its value in ``matrix``."""
        for (row, column, other, face), value in zip(self.entries, matrix[stage % self.copies], strict=True):
            if other is None or not self.coupling:
                yield (stage, row), (stage if other is None else other, column), face, value
            else:
                for partner, factor in enumerate(self.coupling[stage]):
                    yield (stage, row), (partner, column), face, factor * value

    def normalise(self, out: Entries, entries: list[Any]) -> np.ndarray:
        """Write ``entries`` to ``out`` with each row divided by its size. Returns those sizes."""
        sizes = np.zeros(self.unknowns, object)
        for (row, *_), value in zip(self.entries, entries, strict=True):
            sizes[row] += abs(value)
        out[...] = [value * (1 / sizes[row]) for (row, *_), value in zip(self.entries, entries, strict=True)]
        return sizes


class Level:
    """``matrix`` x = ``right``, with the cells sorted by colour and each colour filled up to whole vectors.

    Rows are stored at unit size, so that single precision serves coefficients of any size. ``weights``
    are what they count for when they are added up.
    """

    def __init__(self, mesh: Mesh, pattern: Pattern, kind: type, device: Device) -> None:
        self.mesh, self.pattern, self.kind = mesh, pattern, kind
        self.device = device = device.for_points(4 * mesh.cells)  # A cell has several unknowns.
        colours = mesh.colours()
        groups = [np.flatnonzero(colours == colour) for colour in np.unique(colours)]
        filled = [np.pad(group, (0, -len(group) % BLOCK), "edge") for group in groups]
        starts = [0, *itertools.accumulate(map(len, filled))]
        self.colours = [slice(*ends) for ends in itertools.pairwise(starts)]
        self.cells = np.concatenate(filled).astype(np.int32)
        """The mesh's cell in each place. Those that fill up a colour are copies, which no other reads."""
        self.places = np.empty(mesh.cells, np.int32)
        for start, group in zip(starts, groups, strict=False):
            self.places[group] = start + np.arange(len(group))
        self.neighbours = self.places[mesh.neighbours.reshape(pattern.faces, -1).take(self.cells, 1)]
        size, shape = len(self.cells), (pattern.stages, pattern.unknowns)
        self.matrix = device.staggered_rows((pattern.copies, len(pattern.entries)), size, kind)
        self.weights = device.staggered_rows((pattern.copies, pattern.unknowns), size)
        self.x, self.right = (device.staggered_rows(shape, size) for _ in range(2))
