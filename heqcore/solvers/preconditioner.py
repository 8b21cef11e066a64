"""The stage equations with constant coefficients, which a Fourier transform makes diagonal.

Their Jacobian at one mode is I + z a, with z = Δt |G| (L + σ), where the shift σ stands in for the curvature
of the pointwise energy. As in a simplified Newton iteration, it is inverted through a transformation of the
tableau (Hairer and Wanner, Solving Ordinary Differential Equations II, Section IV.8).

Fields that a quadratic term with a constant coefficient ties together form a *block*, whose z is a matrix.
A term of odd order, such as u ∂v, has an imaginary entry. Most such terms are in L, and the others in the
pointwise remainder.
"""

import bisect
import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple

import numpy as np
import scipy.linalg

from heqcore.discrete.arrays import PerChannel, PerField, PerStage, StageMatrix
from heqcore.discrete.spectral import Pairs, SpectralOperators, Symbols, entries_of
from heqcore.discrete.system import System
from heqcore.kernels import (
    Axes,
    Complex,
    Number,
    Record,
    Value,
    cached_method,
    chunks_of,
    maximum,
    times,
    turned,
)
from heqcore.models.channels import Channel, channels_in
from heqcore.models.cross_terms import MAX_BLOCK, blocks_of
from heqcore.models.form import Form
from heqcore.models.linear import pair_of
from heqcore.solvers.mode_matrix import Eigenbasis, ModeMatrix, eliminate
from heqcore.solvers.stages import Problem
from heqcore.space import IDENTITY, Derivative, Grid
from heqcore.space.spectral import has_product_symbol

Pair = tuple[Channel, Channel]
Products = Annotated[np.ndarray, Axes("product", "mode")]

# With more fields, a kernel that took the remainder's cross terms too would be too long.
MAX_FIELDS = 12


@dataclass(frozen=True)
class Layout:
    """Which terms a ``Stiffness`` has. A *product* is a row with the symbol of two derivatives."""

    channels: tuple[Channel, ...]
    equilibria: tuple[int, ...]
    pairs: Pairs
    couplings: Pairs
    coupling_products: tuple[int, ...]
    sinks: tuple[tuple[int, int], ...]
    """The field of each, and its product."""
    blocks: tuple[tuple[int, ...], ...]


@dataclass(frozen=True, eq=False)
class Stiffness(Record):
    """The constants in z."""

    layout: Layout
    rates: PerField
    """Δt times the mobility."""
    shifts: PerChannel
    couplings: Annotated[np.ndarray, Axes("coupling")]
    sinks: Annotated[np.ndarray, Axes("sink")]
    """Times Δt."""
    least: Number
    """z stays above this, away from the poles of (I + z a)⁻¹."""
    pole: Number
    """The distance of the nearest one from 0."""

    def matrix(self, symbols: Symbols, products: Products) -> ModeMatrix:
        layout, shifted, squares = self.layout, list(symbols.linear), iter(symbols.squared_derivatives)
        for (field, derivative), shift in zip(layout.channels, self.shifts, strict=True):
            shifted[field] = shifted[field] + (shift if derivative == IDENTITY else shift * next(squares))
        couplings = self.couplings * products[list(layout.coupling_products)]
        cross = entries_of(layout.pairs + layout.couplings, [*symbols.cross, *couplings])
        for field in range(len(shifted)):
            shifted[field] = shifted[field] + 2 * cross.pop((field, field), 0.0)
        return ModeMatrix(shifted, cross, layout.equilibria)

    def diagonal(self, symbols: Symbols, products: Products) -> list[Value]:
        """Each field's z with the others of its block held still, at the mode that a kernel is tracing."""
        factors = zip(self.rates, symbols.conductance, self.matrix(symbols, products).diagonal, strict=True)
        stiffnesses = [rate * conductance * symbol for rate, conductance, symbol in factors]
        for (field, product), sink in zip(self.layout.sinks, self.sinks, strict=True):
            stiffnesses[field] = stiffnesses[field] + sink * products[product]
        return [maximum(z, self.least) for z in stiffnesses]

    def block(self, fields: tuple[int, ...], symbols: Symbols, products: Products) -> tuple[Any, list[Value]]:
        """The matrix z of a block, and each field's own z when the others follow it."""
        entries, rates = self.matrix(symbols, products).entries, self.rates * symbols.conductance
        shifted = np.array([[rates[i] * entries.get((i, j), 0.0) for j in fields] for i in fields], object)
        np.fill_diagonal(shifted, np.array(self.diagonal(symbols, products))[list(fields)] + self.pole)
        units = np.eye(len(fields), dtype=object)
        compliances = eliminate(shifted, units, self.pole + self.least).diagonal()
        own = [maximum(1 / each.real - self.pole, self.least) for each in compliances]
        return shifted - units * self.pole, own

    def eigenbasis(self, symbols: Symbols, products: Products) -> Eigenbasis:
        """Of z."""
        entries, rates = self.matrix(symbols, products).entries, self.rates * symbols.conductance
        return Eigenbasis(self.diagonal(symbols, products), rates, entries, self.layout.blocks)

    def at(self, symbols: Symbols, products: Products) -> list[Value]:
        """Each field's z, with the others following it."""
        stiffnesses = np.array(self.diagonal(symbols, products))
        for fields in self.layout.blocks:
            stiffnesses[list(fields)] = self.block(fields, symbols, products)[1]
        return list(stiffnesses)


@dataclass(frozen=True, eq=False)
class SchurForm(Record):
    """The real Schur form a = Q T Qᵀ, with T block upper triangular.

    Unlike a matrix of eigenvectors, Q is orthogonal for every tableau, however high its order.
    """

    triangle: StageMatrix
    rotation: StageMatrix
    blocks: tuple[int, ...]
    """The sizes of T's diagonal blocks."""
    radius: Number
    """The spectral radius of a."""
    inverse: StageMatrix

    @classmethod
    def of(cls, a: np.ndarray) -> "SchurForm":
        return cls._of_rows(tuple(map(tuple, a.tolist())))

    @classmethod
    @functools.lru_cache(maxsize=64)
    def _of_rows(cls, entries: tuple[tuple[float, ...], ...]) -> "SchurForm":
        a = np.array(entries, float)
        triangle, rotation = scipy.linalg.schur(a, output="real")
        starts = [row for row in range(len(a)) if row == 0 or triangle[row, row - 1] == 0]
        blocks = tuple(int(size) for size in np.diff([*starts, len(a)]))
        radius = float(np.abs(np.linalg.eigvals(a)).max())
        return cls(triangle.copy(), rotation.copy(), blocks, radius, np.linalg.pinv(a).copy())

    def solve_shifted(self, right: PerStage, z: Value) -> PerStage:
        """(I + z a)⁻¹ ``right`` at one mode, by back substitution."""
        triangle, x = self.triangle, self.rotation.T @ right
        end = len(x)
        for size in reversed(self.blocks):
            i, j = end - size, end - 1
            known = [x[row] - z * sum(triangle[row, end:] * x[end:]) for row in range(i, end)]
            first, last = 1 + z * triangle[i, i], 1 + z * triangle[j, j]
            if size == 1:
                x[i] = known[0] / first
            else:
                upper, lower = z * triangle[i, j], z * triangle[j, i]
                scale = 1 / (first * last - upper * lower)
                x[i] = scale * (last * known[0] - upper * known[1])
                x[j] = scale * (first * known[1] - lower * known[0])
            end = i
        return self.rotation @ x

    def solve_block(self, right: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The same for a matrix z, with a column of ``right`` for each of its rows.

        A diagonal block of two stages acts as a complex number on the first plus i times the second. That i
        is also the modes' own, so a complex z needs the conjugate number too.
        """
        triangle, x, unit = self.triangle, self.rotation.T @ right, np.eye(len(z))
        end, is_complex = len(x), any(isinstance(entry, Complex) for entry in z.flat)
        for size in reversed(self.blocks):
            i, j = end - size, end - 1
            known = [x[row] - times(z, triangle[row, end:] @ x[end:]).sum(axis=1) for row in range(i, end)]
            # Each part of a mode solves for the multiple of it whose real part that is.
            whole = np.array([[Complex(v, -turned(v)) if is_complex else v for v in row] for row in known])
            if size == 1:
                x[i] = [each.real for each in eliminate(unit + triangle[i, i] * z, whole[0])[:, 0]]
            else:
                scale, signs = (-triangle[i, j] / triangle[j, i]) ** 0.5, (1, -1)[: 1 + is_complex]
                x[i:end] = 0.0
                for sign in signs:
                    number = Complex(triangle[i, i], sign * scale * triangle[j, i])
                    both = eliminate(unit + z * number, whole[0] + whole[1] * Complex(0.0, sign * scale))[
                        :, 0
                    ]
                    x[i] += [each.real * (1 / len(signs)) for each in both]
                    x[j] += [each.imag * (sign / len(signs) / scale) for each in both]
            end = i
        return self.rotation @ x


@functools.lru_cache(maxsize=64)
def _constant_terms(
    form: Form, grid: Grid, pairs: Pairs
) -> tuple[dict[Pair, bool], tuple[tuple[int, ...], ...]]:
    """The remainder's cross terms to take mode by mode, each with whether it is imaginary; and the blocks.

    Those also have the ``pairs`` of L.
    """
    terms = {
        (left, right): imaginary
        for (left, right), entry in (form.cross_terms.items() if form.channels[-1].field < MAX_FIELDS else ())
        if entry.is_number
        for imaginary in (False, True)[: 1 + (left.field != right.field)]
        if has_product_symbol(left.derivative, right.derivative, grid, imaginary)
    }
    tied = [(first, second) for first, second, _ in pairs if {first, second} <= form.tied]
    blocks = blocks_of([*tied, *((left.field, right.field) for left, right in terms)])
    crowded = {field for block in blocks if len(block) > MAX_BLOCK for field in block}
    taken = {pair: imaginary for pair, imaginary in terms.items() if pair[0].field not in crowded}
    blocks = blocks_of([*tied, *((left.field, right.field) for left, right in taken)])
    return taken, tuple(block for block in blocks if len(block) > 1)


def order_of_cross_terms(system: System) -> int:
    """The most derivatives that a constant one has. A nonlocal operator counts as one."""
    pairs = *_constant_terms(system.form, system.grid, ())[0], *map(pair_of, system.derivation.energy.crossed)
    return max((sum(d.order or d != IDENTITY for _, d in pair) for pair in pairs), default=0)


class Group(NamedTuple):
    """The part of a preconditioner for some ``fields`` that no others are coupled to."""

    fields: slice
    symbols: Symbols
    products: Products
    assumed: Stiffness
    softest: Stiffness


class FourierPreconditioner:
    """The ``assumed`` stiffness, which preconditions, and that of the ``softest`` point, which checks it.

    ``tune`` changes both in place, so that bound kernels follow them.
    """

    def __init__(self, system: System, operators: SpectralOperators, a: np.ndarray) -> None:
        self._system, form = system, system.form
        self.schur = SchurForm.of(a)
        self._couplings = [
            index
            for index, (left, right) in enumerate(form.couplings)
            if has_product_symbol(left.derivative, right.derivative, system.grid)
        ]
        derivatives: dict[tuple[Derivative, Derivative], int] = {}

        def product(left: Derivative, right: Derivative) -> int:
            return derivatives.setdefault((left, right), len(derivatives))

        constant, blocks = _constant_terms(form, system.grid, operators.pairs)
        self._constant, pairs = list(constant), {form.couplings[i]: False for i in self._couplings} | constant
        self.has_pointwise_derivatives = any(c.derivative != IDENTITY for pair in constant for c in pair)
        """Whether it takes any from the remainder's constant cross terms."""
        layout = Layout(
            *(form.channels, form.equilibria, operators.pairs),
            couplings=tuple((a.field, b.field, imaginary) for (a, b), imaginary in pairs.items()),
            coupling_products=tuple(product(a.derivative, b.derivative) for a, b in pairs),
            sinks=tuple((field, product(IDENTITY, derivative)) for field, derivative in form.sinks),
            blocks=blocks,
        )
        self._products = system.device.rows((len(derivatives),), operators.space.size)
        for row, pair in zip(self._products, derivatives, strict=True):
            system.device.write(row, operators.space.product_symbol(*pair))
        self._sink_signs = np.array([(-1.0) ** (derivative.order // 2) for _, derivative in form.sinks])
        # Two reactions that feed each other can cancel each other's damping.
        fed = form.fed_fields if len(form.fed_fields) > 1 else []
        self._sure_sinks = np.array([field not in fed for field, _ in form.sinks])
        sizes = system.fields, len(form.channels), len(pairs), len(form.sinks)
        pole = 1 / max(float(self.schur.radius), 0.1)
        self.assumed, self.softest = (
            Stiffness(layout, *map(np.zeros, sizes), least, pole)  # type: ignore[call-arg]
            for least in (-pole / 2, 0.0)
        )
        chunks = (
            [slice(0, system.fields)]
            if form.equilibria or constant or form.tied
            else chunks_of(system.fields)
        )
        self.groups = [self._group(fields, operators.symbols) for fields in chunks]
        self.of_equilibria = np.isin([channel.field for channel in form.channels], form.equilibria)
        self._tuned: Problem | None = None

        # The softest point has only the stiffness that no motion can escape. The curvature of a logarithm
        # can fall by decades within a step. Cross terms can cancel a channel's curvature, with the part
        # that L holds; those of a derivative can cancel all of L.
        self._surely_stiff = np.ones(system.fields, bool)
        self._surest_shifts = np.full(len(form.channels), np.inf if system.derivation.polynomial else 0.0)
        for channel in form.coupled_channels:
            partners = channels_in(form.forces[form.channels.index(channel)])
            if all(c == channel or (min(c, channel), max(c, channel)) in constant for c in partners):
                continue
            self._surely_stiff[channel.field] &= channel.derivative == IDENTITY
            self._surest_shifts[form.channels.index(channel)] = -operators.own[channel.field]

    def _group(self, fields: slice, symbols: Symbols) -> Group:
        """Its arrays are views, so that they follow ``tune``."""
        layout, first = self.assumed.layout, fields.start

        def span(owners: Sequence[int]) -> slice:
            return slice(bisect.bisect_left(owners, first), bisect.bisect_left(owners, fields.stop))

        channels, sinks = span([c.field for c in layout.channels]), span([field for field, _ in layout.sinks])
        derivatives = span([c.field for c in layout.channels if c.derivative != IDENTITY])
        own = replace(
            layout,
            channels=tuple(c._replace(field=c.field - first) for c in layout.channels[channels]),
            sinks=tuple((field - first, product) for field, product in layout.sinks[sinks]),
        )
        assumed, softest = (
            replace(s, layout=own, rates=s.rates[fields], shifts=s.shifts[channels], sinks=s.sinks[sinks])
            for s in (self.assumed, self.softest)
        )
        parts = symbols.linear[fields], symbols.conductance[fields], symbols.squared_derivatives[derivatives]
        return Group(fields, Symbols(*parts, symbols.cross), self._products, assumed, softest)

    @cached_method
    def _coefficients(self, frozen: bool) -> list[float]:
        """Of the remainder's constant terms. A linear scheme has none that are under a root."""
        form = self._system.form
        entries = ((form.frozen_curvature if frozen else form.curvature)(*pair) for pair in self._constant)
        return [float(entry) if entry.is_number else 0.0 for entry in entries]

    def tune(self, problem: Problem) -> None:
        if problem is self._tuned:
            return
        self._tuned, system, assumed, softest = problem, self._system, self.assumed, self.softest
        least, mean, _ = problem.curvatures
        assumed.shifts[:] = mean if problem.shifts is None else problem.shifts
        np.minimum(least, self._surest_shifts, out=softest.shifts)
        np.multiply(system.constants.mobilities, problem.dt, assumed.rates)
        np.multiply(assumed.rates, self._surely_stiff, softest.rates)
        if system.form.equilibria:
            assumed.shifts[self.of_equilibria] = softest.shifts[self.of_equilibria] = mean[self.of_equilibria]
        if assumed.couplings.size:
            constant = self._coefficients(problem.frozen is not None)
            assumed.couplings[:] = softest.couplings[:] = [*problem.couplings[1, self._couplings], *constant]
        if system.form.sinks:
            sinks = problem.dt * problem.reading.sinks
            assumed.sinks[:] = self._sink_signs * sinks[1 if problem.shifts is None else 2]
            softest.sinks[:] = self._sink_signs * self._sure_sinks * sinks[0]
        if system.varying:
            softest.rates[:] = problem.dt * self._surely_stiff * system.mobilities_of(problem.reading)[0]
            # Midway between the mean and the largest mobility
            assumed.rates[system.varying] = problem.dt * problem.reading.mobilities[1:].mean(axis=0)
