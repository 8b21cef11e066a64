"""The walls of a material, as the closed faces of its cells."""

import functools
from typing import NamedTuple

import numpy as np

from heqcore.kernels import cached_method
from heqcore.space.grid import AXES, Grid
from heqcore.space.material import Material
from heqcore.space.mesh import HIGH, LOW, Mesh
from heqcore.space.normals import normal_parts

MASK = "mask"
SIDES = {
    f"{name}_{word}": (axis, side)
    for axis, name in enumerate(AXES)
    for side, word in enumerate(("low", "high"))
}
# A wall is taken to be at least this share of the spacing from a cell's centre, to bound its stiffness.
LEAST_DISTANCE = 0.02
BISECTIONS = 44


class Faces(NamedTuple):
    """Those of one wall."""

    axes: np.ndarray
    sides: np.ndarray
    cells: np.ndarray
    distances: np.ndarray
    """From the cell's centre to the wall, along the face's axis."""
    areas: np.ndarray
    """Of the wall, as a share of the face's own."""


class Surfaces:
    """The sides of the box where there is material, and the edge of the mask."""

    def __init__(self, grid: Grid, mesh: Mesh, material: Material | None) -> None:
        self._grid, self._mesh, self._test = grid, mesh, material.test if material else None

    def _centres(self, cells: np.ndarray) -> np.ndarray:
        along = zip(self._grid.coordinates().values(), self._mesh.places, strict=True)
        return np.array([points[places[cells]] for points, places in along])

    def _moved(self, cells: np.ndarray, axes: np.ndarray | int, steps: np.ndarray | float) -> np.ndarray:
        positions = self._centres(cells)
        positions[axes, np.arange(len(cells))] += steps
        return positions

    def _at_side(self, axis: int, side: int) -> np.ndarray:
        """The cells whose material reaches this side of the box."""
        mesh = self._mesh
        cells = np.flatnonzero(mesh.places[axis] == (0 if side == LOW else mesh.shape[axis] - 1))
        if self._test is None or mesh.periodic[axis]:
            return cells[:0] if mesh.periodic[axis] else cells
        return cells[
            self._test(self._moved(cells, axis, (side - 0.5) * (1 - 1e-9) * self._grid.spacing[axis]))
        ]

    @cached_method
    def faces(self, wall: str) -> Faces:
        mesh, spacing = self._mesh, np.array(self._grid.spacing)
        if wall != MASK:
            axis, side = SIDES[wall]
            cells = self._at_side(axis, side)
            ones = np.ones(len(cells), int)
            return Faces(axis * ones, side * ones, cells, spacing[axis] / 2 * ones, 1.0 * ones)
        on_edge = mesh.open == 0
        for axis, side in np.ndindex(mesh.ndim, 2):
            on_edge[axis, side, self._at_side(axis, side)] = False
            on_edge[axis, side] &= not (mesh.periodic[axis] and mesh.shape[axis] == 1)
        axes, sides, cells = np.nonzero(on_edge)
        shares = np.maximum(self._reach(axes, sides, cells), LEAST_DISTANCE)
        return Faces(
            axes, sides, cells, shares * spacing[axes], normal_parts(mesh, self._grid.spacing, on_edge)
        )

    def _reach(self, axes: np.ndarray, sides: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The share of the way to the next centre that is material. In an image it is half."""
        mesh, shares = self._mesh, np.full(len(cells), 0.5)
        if self._test is None:
            return shares
        last = mesh.places[axes, cells] == sides * (np.take(mesh.shape, axes) - 1)
        shares[last & ~np.take(mesh.periodic, axes)] = 0.25  # Only the box's half of the way counts.
        steps, stride = (2 * sides - 1) * np.take(self._grid.spacing, axes), shares / 2
        for _ in range(BISECTIONS):
            shares += np.where(self._test(self._moved(cells, axes, shares * steps)), stride, -stride)
            stride /= 2
        return shares

    def measure(self, wall: str, axis: int, quantity: str, corner: tuple[int, ...]) -> np.ndarray:
        """A row of cells, for the wall's faces across one axis. With h the spacing and d their distance:

        ``area`` is the wall's for each unit of volume, ``closeness`` is 1/(d h), ``root`` its square root,
        and ``offset`` is d with the sign of its side. ``covered`` is 1 if this ``corner`` of the cell lies on
        the wall, and ``slope`` then turns the wall's value less the cell's into a first derivative, with the
        energy of a layer as thick as d. These are 0 away from the wall. ``x``, ``y`` and ``z`` are the wall's
        position, and away from it that of some point on it, where its formulas are sure to be defined.
        """
        every, spacing = self.faces(wall), self._grid.spacing[axis]
        _, sides, cells, distances, areas = (part[every.axes == axis] for part in every)
        signs, closeness = np.where(sides == HIGH, 1.0, -1.0), 1 / (distances * spacing)
        total = functools.partial(np.bincount, cells, minlength=self._mesh.cells)
        if quantity in AXES:
            along = AXES.index(quantity)
            points = self._moved(every.cells, every.axes, (2 * every.sides - 1) * every.distances)[along]
            elsewhere = points[0] if len(points) else self._centres(np.zeros(1, int))[along, 0]
            weights, sums = total(closeness), total(closeness * points[every.axes == axis])
            return np.divide(sums, weights, out=np.full(len(sums), elsewhere), where=weights > 0)
        covered = sides == corner[axis]
        terms = {
            "area": areas / spacing,
            "closeness": closeness,
            "offset": signs * distances,
            "covered": 1.0 * covered,
            "slope": covered * signs * np.sqrt(2 * closeness),
        }
        return np.sqrt(total(closeness)) if quantity == "root" else total(terms[quantity])
