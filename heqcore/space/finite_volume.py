"""Fields as one number in each cell, with derivatives by differences."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from heqcore.kernels import HOST, Device, Operation, cached_method
from heqcore.space.derivative import IDENTITY, INNER_SLOPES, Closure, Derivative
from heqcore.space.grid import Grid
from heqcore.space.interface import Space
from heqcore.space.material import Material
from heqcore.space.mesh import HIGH, LOW
from heqcore.space.multipliers import INVERSE_LAPLACIAN, MEAN
from heqcore.space.poisson import Poisson
from heqcore.space.slopes import Slopes
from heqcore.space.spectral import Spectral
from heqcore.space.stencil import NearWalls, Stencil, Stencils
from heqcore.space.surfaces import Surfaces

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def _by_the_host(
    device: Device, function: Callable[..., np.ndarray], source: np.ndarray, out: np.ndarray
) -> None:
    device.write(out, function(device.download(source)))


class FiniteVolume(Space):
    """Second-order finite volumes. The coefficients are the cells' values.

    A first difference belongs to a face, so a cell has two along each axis. The energy's density is averaged
    over the cell's *corners*, each of which takes the differences across the faces that meet there. That is
    symmetric, hence of second order, and unlike a centred difference it sees a chequerboard. A density
    with no odd derivative along an axis needs no corners along it. For a face on a wall, see ``Closure``.
    """

    name = "finite_volume"
    keeps_tails = True

    def __init__(
        self,
        grid: Grid,
        derivatives: Iterable[Derivative],
        device: Device = HOST,
        material: Material | None = None,
        closures: Mapping[tuple[int, Derivative], Closure] | None = None,
    ) -> None:
        """``derivatives`` are those whose values will be asked for. ``closures`` go by channel."""
        odd = {axis for derivative in derivatives for axis in derivative.odd_axes}
        self._corners = list(itertools.product(*((LOW, HIGH)[: 1 + (a in odd)] for a in range(grid.ndim))))
        super().__init__(grid, device, len(self._corners), material.inside if material else None)
        self.size = self.cells
        self.stencils = Stencils(self.mesh, self.device, self.workspace)
        self.surfaces = Surfaces(grid, self.mesh, material, self.metric)
        self._has_radial_corners = 0 in odd
        if self.metric:
            self.point_volumes = self._on_device(np.array([self._volumes_at(c) for c in self._corners]))
        self._closures = closures or {}

    def _volumes_at(self, corner: tuple[int, ...]) -> np.ndarray:
        assert self.metric
        return self.metric.corners[corner[0]] if self._has_radial_corners else self.metric.volumes

    @cached_property
    def face_shares(self) -> np.ndarray:
        """For each axis, side and cell, an open face's area times the spacing, over the cell's volume."""
        if not self.metric:
            return self.mesh.open
        shares = HOST.rows((self.grid.ndim, 2), self.cells)
        shares[...] = self.mesh.open
        shares[0] *= self.metric.areas / self.metric.volumes
        return shares

    @cached_method
    def slopes(self, closure: Closure) -> Slopes:
        return Slopes(self.mesh, self.surfaces, closure, self.metric)

    def of_field(self, field: int, derivative: Derivative) -> Derivative:
        closure = self._closures.get((field, derivative))
        return derivative._replace(closure=closure) if closure and self.slopes(closure).exist else derivative

    def at_wall(self, wall: str, axis: int, quantity: str) -> np.ndarray:
        """One of the measures of ``Surfaces``, with a row for each block of values."""
        return np.array([self.surfaces.measure(wall, axis, quantity, corner) for corner in self._corners])

    def second_difference(
        self, weights: np.ndarray, closure: Closure | None = None, plain: bool = False
    ) -> Stencil:
        """Σ ``weights`` ∂², with a weight for each axis. Unless ``plain``, a radius has its part of Δ."""
        factors, metric = weights / np.square(self.grid.spacing), None if plain else self.metric
        stencil = Stencil(np.outer(factors, [1, 1]), shares=self.face_shares if metric else None)
        if closure is None:
            return stencil

        def added(axis: int, side: int) -> "csr_array":
            matrix = self.slopes(closure).added(axis, side)
            if metric and axis == 0:
                return matrix.multiply((metric.areas[side] / metric.volumes)[:, None]).tocsr()
            return matrix

        parts = (
            factors[axis] * (added(axis, HIGH) - added(axis, LOW))
            for axis in np.flatnonzero(factors).tolist()
        )
        return stencil._replace(at_walls=NearWalls(sum(parts)))

    def squared_gradient(self, field: int, weights: np.ndarray) -> Stencil:
        """Σ ``weights`` ∂ᵀ∂, for this field's first derivatives on the corners."""
        stencil = self.second_difference(-weights)
        if (closure := self.of_field(field, IDENTITY.along(0)).closure) is None:
            return stencil
        slopes = self.slopes(closure)
        squares = [slopes.added_square(axis) for axis in range(self.grid.ndim)]
        parts = [
            -w * each for w, each in zip(stencil.weights[:, 0], squares, strict=True) if each is not None
        ]
        return stencil._replace(shares=slopes.shares, at_walls=NearWalls(sum(parts)) if parts else None)

    def even_part(self, derivative: Derivative) -> list[Stencil]:
        """The derivative less one first difference along each of its odd axes."""
        axes = np.eye(self.grid.ndim)
        along = [axis for axis, order in enumerate(derivative.orders) for _ in range(order // 2)]
        laplacians = [
            self.second_difference(axes.sum(axis=0), derivative.closure) for _ in range(derivative.laplacians)
        ]
        return laplacians + [
            self.second_difference(axes[axis], derivative.closure, plain=True) for axis in along
        ]

    @cached_method
    def _first_difference(self, axis: int, high: float, closure: Closure | None) -> Stencil:
        """The share ``high`` of it is taken on the high side."""
        spacing = self.grid.spacing[axis]
        stencil = self._across(axis, (high - 1) / spacing, high / spacing)
        if closure is None:
            return stencil
        added = self.slopes(closure).added
        matrix = ((1 - high) * added(axis, LOW) + high * added(axis, HIGH)) / spacing
        return stencil._replace(at_walls=NearWalls(matrix))

    def difference_matrix(self, derivative: Derivative, side: int) -> "csr_array":
        """A first derivative on this side of each cell."""
        from scipy.sparse import eye_array

        (axis,), identity = derivative.odd_axes, eye_array(self.cells, format="csr")
        difference = (2 * side - 1) * (identity[self.mesh.neighbours[axis, side]] - identity)
        if derivative.closure:
            difference += self.slopes(derivative.closure).added(axis, side)
        return difference / self.grid.spacing[axis]

    def wall_value_matrix(self, field: int, wall: str) -> "csr_array":
        """A row for the field's value at each of the wall's faces."""
        from scipy.sparse import eye_array, vstack

        faces, identity, parts = self.surfaces.faces(wall), eye_array(self.cells, format="csr"), []
        for axis, side in np.ndindex(self.grid.ndim, 2):
            _, _, cells, distances, _ = (part[(faces.axes == axis) & (faces.sides == side)] for part in faces)
            slopes = self.difference_matrix(self.of_field(field, IDENTITY.along(axis)), side)[cells]
            parts.append(identity[cells] + slopes.multiply((2 * side - 1) * distances[:, None]))
        return vstack(parts, format="csr")

    def _across(self, axis: int, low: float, high: float, own: float = 0.0) -> Stencil:
        weights = np.zeros((self.grid.ndim, 2))
        weights[axis] = low, high
        return Stencil(weights, own)

    def _products(self, derivative: Derivative, face: int | None) -> list[list[Stencil]]:
        """The stencils that lead to each block of values."""
        # The share of each axis's first difference that is taken on the high side
        shares: list[Sequence[float]] = list(self._corners)
        if face is not None:
            shares = [[1.0 if axis == face else 0.5 for axis in range(self.grid.ndim)]]
        products = []
        for high in shares:
            stencils = self.even_part(derivative)
            if derivative.multiplier in INNER_SLOPES:
                spacing = self.grid.spacing[axis := INNER_SLOPES.index(derivative.multiplier)]
                stencils.append(self._across(axis, -1 / spacing, 1 / spacing))
            stencils += [self._first_difference(a, high[a], derivative.closure) for a in derivative.odd_axes]
            if face is not None and face not in derivative.odd_axes:
                stencils.append(self._across(face, 0.0, 0.5, own=1.0))
            products.append(stencils)
        return products

    @cached_property
    def _modes(self) -> Spectral:
        return Spectral(self.grid, self.device)

    @cached_property
    def _poisson(self) -> Poisson:
        return Poisson(self.mesh, self.grid.spacing, self.pieces, self.metric)

    def _bind_multiplier(self, source: np.ndarray, out: np.ndarray, multiplier: str) -> list[Operation]:
        """A nonlocal operator has no stencil, so it goes through the modes of the same points."""
        if self.mesh.masked or self.metric:
            assert multiplier in (MEAN, INVERSE_LAPLACIAN)
            function = self.whole.means if multiplier == MEAN else self._poisson.solve
            return [partial(_by_the_host, self.device, function, source, out)]
        modes = self.device.rows(source.shape[:-1], self._modes.size)
        there = self._modes.bind_from_cells(source, modes)
        return there + self._modes.bind_inverse(modes, out, IDENTITY.multiplied(multiplier))

    def _block(self, values: np.ndarray, index: int) -> np.ndarray:
        return values[..., index * self.cells : (index + 1) * self.cells]

    def bind_inverse(
        self,
        coefficients: np.ndarray,
        out: np.ndarray,
        derivative: Derivative = IDENTITY,
        face: int | None = None,
    ) -> list[Operation]:
        operations = []
        if derivative.is_nonlocal:
            source, coefficients = coefficients, self.device.rows(coefficients.shape[:-1], self.cells)
            operations += self._bind_multiplier(source, coefficients, derivative.multiplier)
        for index, stencils in enumerate(self._products(derivative, face)):
            operations += self.stencils.bind(stencils, coefficients, self._block(out, index))
        return operations

    def bind_forward(
        self,
        values: np.ndarray,
        out: np.ndarray,
        derivative: Derivative = IDENTITY,
        add: bool = False,
        face: int | None = None,
    ) -> list[Operation]:
        if derivative.is_nonlocal:
            term = self.device.rows(out.shape[:-1], self.cells)
            return [
                *self.bind_forward(values, term, derivative._replace(multiplier=""), False, face),
                *self._bind_multiplier(term, term, derivative.multiplier),
                partial(self.device.map, np.add, out, out if add else 0.0, term),
            ]
        if face is not None and (metric := self.metric):
            return self._bind_adjoint(values, out, derivative, add, face, lambda _: metric.on_faces(face))
        return self._bind_adjoint(values, out, derivative, add, face, self._volumes_at)

    def bind_source(
        self, values: np.ndarray, out: np.ndarray, derivative: Derivative = IDENTITY, add: bool = False
    ) -> list[Operation]:
        if not (metric := self.metric):
            return self.bind_forward(values, out, derivative, add)
        volumes = metric.areas if 0 in derivative.odd_axes else [metric.volumes] * 2
        return self._bind_adjoint(values, out, derivative, add, None, lambda corner: volumes[corner[0]])

    def _bind_adjoint(
        self,
        values: np.ndarray,
        out: np.ndarray,
        derivative: Derivative,
        add: bool,
        face: int | None,
        volumes: Callable[[tuple[int, ...]], np.ndarray],
    ) -> list[Operation]:
        """In a curved body, the values at each corner have these ``volumes``. Δ is its own adjoint there."""
        operations, products = [], self._products(derivative, face)
        for index, stencils in enumerate(products):
            if self.metric:
                count, inverse, own = (
                    derivative.laplacians,
                    1 / self.metric.volumes,
                    volumes(self._corners[index]),
                )
                if plain := stencils[count:]:
                    stencils = [*stencils[:count], Stencil.scaling(inverse), *plain, Stencil.scaling(own)]
                elif own is not self.metric.volumes:
                    stencils = [*stencils, Stencil.scaling(own * inverse)]
            block, share = self._block(values, index), 1 / len(products)
            operations += self.stencils.bind(stencils, block, out, share, add or index > 0, transpose=True)
        return operations

    def bind_to_cells(self, coefficients: np.ndarray, out: np.ndarray) -> list[Operation]:
        return [partial(self.device.copy, out, coefficients)]

    def bind_from_cells(self, cells: np.ndarray, out: np.ndarray) -> list[Operation]:
        return [partial(self.device.copy, out, cells)]

    def means(self, coefficients: np.ndarray) -> np.ndarray:
        return self.total(coefficients) / self.cells

    def match_mass(self, coefficients: np.ndarray, other: np.ndarray | None, by_piece: bool) -> None:
        pieces = self.pieces if by_piece else self.whole
        wanted = 0.0 if other is None else pieces.sums(self.device.download(other))
        with self.device.on_host(coefficients) as cells:
            sizes = np.abs(cells)  # An even shift would swamp a tail.
            sizes += pieces.spread(pieces.sums(sizes) == 0)
            cells += pieces.spread((wanted - pieces.sums(cells)) / pieces.sums(sizes)) * sizes

    def mean_products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return self.total(left, right) / self.cells
