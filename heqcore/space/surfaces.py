"""The walls of a material, as the closed faces of its cells."""

import functools
from typing import Any, NamedTuple

import numpy as np

from heqcore.kernels import cached_method
from heqcore.space.grid import AXES, Grid
from heqcore.space.material import Material
from heqcore.space.mesh import HIGH, LOW, Mesh
from heqcore.space.metric import Metric
from heqcore.space.normals import edge_slopes

MASK, CENTRE = "mask", "centre"
SIDES = {
    f"{name}_{word}": (axis, side)
    for axis, name in enumerate(AXES)
    for side, word in enumerate(("low", "high"))
}
# A wall is taken to be at least this share of the spacing from a cell's centre, to bound its stiffness.
LEAST_DISTANCE = 0.02
BISECTIONS = 44
# The edge's slope is found between points this share of the spacing to each side, up to the second figure.
ASIDE, STEEPEST = 1e-5, 1e3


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

    def __init__(
        self, grid: Grid, mesh: Mesh, material: Material | None, metric: Metric | None = None
    ) -> None:
        self._metric = metric
        self._grid, self._mesh, self._test = grid, mesh, material.test if material else None
        self._image = material.image if material else None

    def _centres(self, cells: np.ndarray) -> np.ndarray:
        along = zip(self._grid.coordinates().values(), self._mesh.places, strict=True)
        return np.array([points[places[cells]] for points, places in along])

    def _moved(self, cells: np.ndarray, axes: np.ndarray | int, steps: np.ndarray | float) -> np.ndarray:
        positions = self._centres(cells)
        positions[axes, np.arange(len(cells))] += steps
        return positions

    def at_side(self, axis: int, side: int) -> np.ndarray:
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
        spacing = np.array(self._grid.spacing)
        if wall != MASK:
            axis, side = SIDES[wall]
            cells = self.at_side(axis, side)
            ones = np.ones(len(cells), int)
            return Faces(axis * ones, side * ones, cells, spacing[axis] / 2 * ones, 1.0 * ones)
        axes, sides, cells = np.nonzero(self._on_edge)
        shares = np.maximum(self._reach(axes, sides, cells), LEAST_DISTANCE)
        # Faces so weighted add up to the true area, since those of one axis add up to its projection.
        return Faces(
            axes, sides, cells, shares * spacing[axes], 1 / np.linalg.norm(self._stair_slopes, axis=0)
        )

    @functools.cached_property
    def _on_edge(self) -> np.ndarray:
        mesh, on_edge = self._mesh, self._mesh.open == 0
        for axis, side in np.ndindex(mesh.ndim, 2):
            on_edge[axis, side, self.at_side(axis, side)] = False
            on_edge[axis, side] &= not (mesh.periodic[axis] and mesh.shape[axis] == 1)
        return on_edge

    @functools.cached_property
    def _stair_slopes(self) -> np.ndarray:
        if self._image is None:
            return edge_slopes(self._mesh, self._grid.spacing, self._on_edge)
        # Larger steps would pass for corners, so each face has the slope of the image's own.
        grid, material = self._image
        coarse = Surfaces(grid, Mesh.of(grid, material.inside), material)
        slopes = np.zeros((grid.ndim, *coarse._on_edge.shape))
        slopes[:, coarse._on_edge] = coarse._stair_slopes
        axes, sides, cells = np.nonzero(self._on_edge)
        places = self._mesh.places[:, cells] // np.floor_divide(self._grid.shape, grid.shape)[:, None]
        numbers = np.cumsum(material.inside).reshape(grid.shape) - 1
        return slopes[:, axes, sides, numbers[tuple(places)]]

    def _reach(self, axes: np.ndarray, sides: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The share of the way to the next centre that is material. In an image it is half."""
        mesh, shares = self._mesh, np.full(len(cells), 0.5)
        if self._test is None:
            return shares
        last = mesh.places[axes, cells] == sides * (np.take(mesh.shape, axes) - 1)
        shares[last & ~np.take(mesh.periodic, axes)] = 0.25  # Only the box's half of the way counts.
        return self._bisect(self._centres(cells), axes, sides, shares, shares)

    def _bisect(
        self, starts: np.ndarray, axes: np.ndarray, sides: np.ndarray, middles: np.ndarray, reach: Any
    ) -> np.ndarray:
        """The cells from each start to the edge, toward these sides, within ``reach`` of the ``middles``."""
        assert self._test is not None
        steps = np.eye(self._mesh.ndim)[:, axes] * (2 * sides - 1) * np.take(self._grid.spacing, axes)
        for _ in range(BISECTIONS):
            reach = reach / 2
            middles = middles + np.where(self._test(starts + middles * steps), reach, -reach)
        return middles

    def _true_slopes(self) -> np.ndarray:
        """As ``edge_slopes``, from the mask's test."""
        mesh, spacing, (axes, sides, cells, *_) = self._mesh, np.array(self._grid.spacing), self.faces(MASK)
        centres, shares, reach = self._centres(cells), self._reach(axes, sides, cells), ASIDE * STEEPEST
        slopes = np.eye(mesh.ndim)[:, axes] * (2 * sides - 1)
        for axis, aside in enumerate(ASIDE * np.diag(spacing)[..., None]):
            before, after = (
                self._bisect(centres + way * aside, axes, sides, shares, reach) for way in (-1, 1)
            )
            slopes[axis] += (axes != axis) * (before - after) * spacing[axes] / (2 * aside[axis])
        return slopes

    def tilts(self) -> np.ndarray:
        """For each of the mask's faces, the vector area of the edge that it stands for, less its own.

        There is a row for each axis, in units of a face across that axis.
        """
        if not self._mesh.has_steps:
            return np.zeros(0)
        spacing, (axes, sides, *_) = np.array(self._grid.spacing), self.faces(MASK)
        slopes = self._true_slopes() if self._test else self._stair_slopes
        areas = slopes / np.square(slopes).sum(axis=0) * spacing[:, None] / spacing[axes]
        return areas - np.eye(len(spacing))[:, axes] * (2 * sides - 1)

    def extrapolated(self, wall: str, axis: int, values: np.ndarray) -> np.ndarray:
        """A row of cells, with what it comes to on the wall in those that have a face on it across this axis.

        The slope is the least that the three nearest cells suggest, so a jump is not carried on.
        """
        every, neighbours, found = self.faces(wall), self._mesh.neighbours[axis], values.astype(float)
        _, sides, cells, distances, _ = (part[every.axes == axis] for part in every)
        second = neighbours[1 - sides, cells]
        third = neighbours[1 - sides, second]
        near = found[cells] - found[second]
        far = np.where(third == second, near, found[second] - found[third])
        rises = np.array([near, far, 2 * near - far])
        rise = np.maximum(rises.min(axis=0), 0) + np.minimum(rises.max(axis=0), 0)
        np.add.at(found, cells, rise * distances / self._grid.spacing[axis])
        return found

    def measure(self, wall: str, axis: int, quantity: str, corner: tuple[int, ...]) -> np.ndarray:
        """A row of cells, for the wall's faces across one axis. With h the spacing and d their distance:

        ``area`` is the wall's for each unit of volume, ``closeness`` is 1/(d h), ``root`` its square root,
        ``offset`` is d with the sign of its side, and ``half`` is h/2 likewise. ``covered`` is 1 if this
        ``corner`` of the cell lies on the wall. There, with that sign, ``over_d`` is 1/d, ``over_half`` is
        2/h, and ``slope`` their geometric mean. ``depth`` is 2d/h. These are 0 away from the wall.
        ``over_half_area`` is ``over_half`` for a flux. It, ``area`` and ``closeness`` have the area of a wall
        at its radius. A sphere's ``CENTRE`` has only the ``lean`` of each corner, for a hoop strain.

        ``x``, ``y`` and ``z`` are the wall's position, and away from it that of some point on it, where its
        formulas are sure to be defined.
        """
        if wall == CENTRE:
            assert self._metric
            return 1 / (1 + (12 * corner[0] - 6) * self._metric.radii / self._grid.spacing[0])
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
        of_wall = of_face = np.ones(len(cells))
        if (metric := self._metric) and axis == 0:
            at_wall = metric.area_at(np.maximum(metric.radii[cells] + signs * distances, 0.0))
            of_wall, of_face = (at_wall, metric.areas[sides, cells]) / metric.volumes[cells]
        terms = {
            "area": of_wall * areas / spacing,
            "closeness": of_face * closeness,
            "over_half_area": of_face * covered * signs * 2 / spacing,
            "offset": signs * distances,
            "half": signs * spacing / 2,
            "covered": 1.0 * covered,
            "over_d": covered * signs / distances,
            "over_half": covered * signs * 2 / spacing,
            "depth": covered * 2 * distances / spacing,
            "slope": covered * signs * np.sqrt(2 * closeness),
        }
        return np.sqrt(total(terms["closeness"])) if quantity == "root" else total(terms[quantity])
