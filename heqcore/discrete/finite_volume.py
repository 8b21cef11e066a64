"""L and G on finite volumes, where both are products of differences."""

import functools
import math
from collections import defaultdict
from typing import Annotated

import numpy as np

from heqcore.discrete.arrays import FieldModes, PerField, PerStage, Probes, StageModes, StageRow
from heqcore.discrete.operators import Advance, Norms, Operators, Roughness
from heqcore.kernels import (
    Axes,
    Call,
    Gather,
    Kernel,
    Number,
    Operation,
    Row,
    Sums,
    Total,
    cached_method,
    perform,
)
from heqcore.models.linear import pair_of
from heqcore.models.quadratize import Quadratized
from heqcore.space import Derivative
from heqcore.space.finite_volume import FiniteVolume
from heqcore.space.mesh import HIGH
from heqcore.space.stencil import Stencil

# With s the mean of sin²(k h/2) over the squared gradient, an interface moves wrongly by the share of s that
# is the first figure. The next two give the share of it that is unresolved, as the one times exp(−other/√s).
DISPERSION, INTERFACE_SHARE, INTERFACE_DECAY = 0.7, 30.0, 4.4


def _quadratic(
    values: FieldModes, stiff: FieldModes, means: PerField, own: PerField, volumes: Row | None
) -> Total:
    # The differences sum to 0, so the mean would only add round-off.
    density = ((values - means) * stiff + own * values * values).sum()
    return Total(density if volumes is None else volumes[()] * density)


@Kernel
def _measure(
    values: FieldModes, stiff: FieldModes, volumes: Row | None, *, means: PerField, own: PerField
) -> Sums:
    """In the sizes that control a step, all cells count alike, so the centre of a sphere is not neglected."""
    return {
        "quadratic": _quadratic(values, stiff, means, own, volumes),
        "fluctuations": (values - means) ** 2,
    }


@Kernel
def _advance(
    out: FieldModes,
    base: FieldModes,
    slopes: StageModes,
    stiff_base: FieldModes,
    stiff_slopes: StageModes,
    volumes: Row | None,
    *,
    b: PerStage,
    probes: Probes,
    means: PerField,
    own: PerField,
) -> Sums:
    out[...] = base + b @ slopes
    probed = [
        _quadratic(base + p @ slopes, stiff_base + p @ stiff_slopes, means, own, volumes).terms
        for p in probes
    ]
    return {"probes": Total(probed), "changes": (b @ slopes) ** 2}


@Kernel
def _scale(potentials: StageModes, *, scales: PerStage) -> None:
    potentials[...] = scales[:, None] * potentials


@Kernel
def _rates(
    out: StageRow,
    potentials: StageRow,
    beyond: Annotated[np.ndarray, Axes("axis", "side", "stage", "point")] | None,
    shares: Annotated[np.ndarray, Axes("axis", "side", "point")] | None,
    *,
    weights: Annotated[np.ndarray, Axes("axis")],
    share: Number,
) -> Sums:
    if beyond is None:
        out[...] = weights[0] * potentials
        return {"dissipations": share * out * potentials}
    drops = potentials - beyond
    fluxes = drops if shares is None else shares[..., None] * drops
    out[...] = weights @ fluxes.sum(axis=1)
    return {"dissipations": share * (weights @ (fluxes * drops)[:, HIGH])}


@Kernel
def _differences_squared(
    values: Row,
    beyond: Annotated[np.ndarray, Axes("axis", "side", "point")],
    inner: Annotated[np.ndarray, Axes("axis", "point")],
    *,
    weights: Annotated[np.ndarray, Axes("axis")],
) -> Sums:
    """Of the first and of the second differences, each over the squared spacing."""
    drops = beyond - values
    return {"squares": [weights @ drops[:, HIGH] ** 2, weights @ (inner * drops.sum(axis=1) ** 2)]}


class FiniteVolumeOperators(Operators):
    """L is the exact derivative of the discrete energy, in which ‖∂u‖² sums the faces' squared differences.

    That equals the mean over the corners, so it does not matter whether a term is in L or in the density.
    """

    def __init__(self, space: FiniteVolume, energy: Quadratized, conserved: tuple[bool, ...]) -> None:
        self.space, self._channels, self._conserved = space, energy.form.channels, conserved
        self._terms = [
            (left, right, 2 * value)
            for terms in (energy.spectral, energy.stabiliser)
            for monomial, value in terms.items()
            for left, right in [pair_of(monomial)]
        ]
        self.own = np.zeros(len(conserved))
        self._products: list[list[tuple[float, list[Stencil]]]] = [[] for _ in conserved]
        self._find_products()

        grid = space.grid
        waves = [np.append(np.linspace(0, 0.5, 24), 0.5 / size) for size in grid.shape]
        squares = [(2 * np.sin(np.pi * wave) / h) ** 2 for wave, h in zip(waves, grid.spacing, strict=True)]
        self._squares = np.meshgrid(*squares, indexing="ij")
        self._conductances = [sum(self._squares) if conserves else 1.0 for conserves in conserved]
        self.channel_norms = np.array([np.max(self._symbol(d, d)) for _, d in self._channels])
        self.mobility_norms = np.array([np.max(symbol) for symbol in self._conductances])
        self.linear_norms = self.waves(np.zeros(len(self._channels)))[1].max(axis=1)

    def _symbol(self, left: Derivative, right: Derivative) -> np.ndarray:
        odd = math.prod(self._squares[axis] for axis in left.odd_axes)
        return np.asarray(left.even_symbol(self._squares) * right.even_symbol(self._squares) * odd)

    def _find_products(self) -> None:
        """L, as ``own`` and sums of products of second differences."""
        space, axes = self.space, np.eye(self.space.grid.ndim)
        # Terms that differ only in the axis of one first derivative share a stencil.
        gradients: dict[tuple[int, Derivative, Derivative], np.ndarray] = defaultdict(lambda: 0 * axes[0])
        for (field, left), (_, right), value in self._terms:
            odd = left.odd_axes
            if len(odd) == 1:
                gradients[field, left.even(), right.even()] += value * axes[odd[0]]
            elif left.order + right.order:
                middle = [space.second_difference(-axes[axis]) for axis in odd]
                self._products[field].append((value, space.even_part(left) + middle + space.even_part(right)))
            else:
                self.own[field] += value
        for (field, left, right), weights in gradients.items():
            middle = [space.squared_gradient(field, weights)]
            self._products[field].append((1.0, space.even_part(left) + middle + space.even_part(right)))

    def _bind_differences(self, out: np.ndarray, source: np.ndarray, add: bool) -> list[Operation]:
        """L less its ``own`` part, on rows or stacks whose last axis but one is the field."""
        operations = []
        for field, products in enumerate(self._products):
            for index, (value, stencils) in enumerate(products):
                arrays = source[..., field, :], out[..., field, :]
                operations += self.space.stencils.bind(stencils, *arrays, value, add or index > 0)
        return operations

    @cached_method
    def _bound_differences(self, source: np.ndarray) -> tuple[np.ndarray, list[Operation]]:
        space, shape = self.space, source.shape[:-1]
        out = space.workspace.rows(("differences", shape), shape, space.size)
        return out, self._bind_differences(out, source, False)

    def _differences(self, source: np.ndarray) -> np.ndarray:
        out, operations = self._bound_differences(source)
        perform(operations)
        return out

    def measure(self, coefficients: np.ndarray) -> Norms:
        space, means = self.space, self.space.means(coefficients)
        stiff = self._differences(coefficients)
        sums = _measure(
            coefficients, stiff, space.cell_volumes, means=means, own=self.own, device=space.device
        )
        return Norms(
            means, np.sqrt(sums["fluctuations"] / space.cells), sums["quadratic"] / (2 * space.cells)
        )

    def advance(
        self, out: np.ndarray, base: np.ndarray, slopes: np.ndarray, b: np.ndarray, probes: np.ndarray
    ) -> Advance:
        space = self.space
        sums = _advance(
            *(out, base, slopes, self._differences(base), self._differences(slopes), space.cell_volumes),
            b=b,
            probes=probes,
            means=space.means(base),
            own=self.own,
            device=space.device,
        )
        changes, probed = np.sqrt(sums["changes"] / space.cells), sums["probes"] / (2 * space.cells)
        return Advance(self.measure(out), changes, probed, friction=None)

    def bind_linear(
        self, potentials: np.ndarray, states: np.ndarray, scales: np.ndarray | None
    ) -> list[Operation]:
        operations: list[Operation] = []
        if scales is not None:
            operations.append(_scale.bind(potentials, scales=scales, device=self.space.device).run)
        for field in np.flatnonzero(self.own):
            arrays = states[:, field], potentials[:, field]
            operations += self.space.stencils.bind([], *arrays, self.own[field], add=True)
        return operations + self._bind_differences(potentials, states, True)

    def bind_rates(self, out: np.ndarray, potentials: np.ndarray, field: int, mobility: float) -> Call:
        space, conserved = self.space, self._conserved[field]
        return _rates.bind(
            *(out, potentials, Gather(potentials, space.stencils.neighbours) if conserved else None),
            space.device.upload(space.face_shares) if space.metric and conserved else None,
            weighted_by=space.cell_volumes,
            weights=mobility / np.square(space.grid.spacing if conserved else [1.0]),
            share=1 / space.cells,
            device=space.device,
        )

    def waves(self, curvatures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        hessians = np.zeros((len(self.own), *self._squares[0].shape))
        pointwise = zip(self._channels, self._channels, curvatures, strict=True)
        for (field, left), (_, right), value in (*self._terms, *pointwise):
            hessians[field] += value * self._symbol(left, right)
        conductances = np.array([np.broadcast_to(each, hessians.shape[1:]) for each in self._conductances])
        return conductances.reshape(len(hessians), -1), hessians.reshape(len(hessians), -1)

    def squared_wavenumbers(self) -> np.ndarray:
        return np.ravel(sum(self._squares))

    @functools.cached_property
    def _inner(self) -> np.ndarray:
        """1 where both faces along an axis are open. Beside a wall, even a smooth field may have a slope."""
        return self.space.device.upload(self.space.mesh.open.min(axis=1))

    @cached_method
    def _bind_roughness(self, coefficients: np.ndarray) -> list[Call]:
        space, weights = self.space, 1 / np.square(self.space.grid.spacing)
        return [
            _differences_squared.bind(
                row, Gather(row, space.stencils.neighbours), self._inner, weights=weights, device=space.device
            )
            for row in coefficients
        ]

    def roughness(self, coefficients: np.ndarray) -> Roughness:
        """What is unresolved is taken to be as for an interface with the same mean of sin²(k h/2)."""
        calls = self._bind_roughness(coefficients)
        perform(call.run for call in calls)
        first, second = np.transpose([call.results["squares"] for call in calls]) / self.space.cells
        sines = second / np.maximum(4 * first, 1e-300)
        shares = INTERFACE_SHARE * np.exp(-INTERFACE_DECAY / np.sqrt(np.maximum(sines, 1e-6)))
        return Roughness(first, first * max(self.space.grid.spacing) ** 2 * shares, DISPERSION * sines)
