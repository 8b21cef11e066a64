"""The stage equations with constant coefficients, which a Fourier transform makes diagonal.

Their Jacobian at one mode is I + z a, with z = Δt |G| (L + σ), where the shift σ stands in for the curvature
of the pointwise energy. As in a simplified Newton iteration, it is inverted through a transformation of the
tableau (Hairer and Wanner, Solving Ordinary Differential Equations II, Section IV.8).

Fields that a quadratic term with a constant coefficient ties together form a *block*, whose z is a matrix.
A term of odd order, such as u ∂v, has an imaginary entry. A kernel sees a real or an imaginary part alone,
so such a block is solved as a real one of twice the size, for the fields x and for ix.
"""

import bisect
import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple

import numpy as np
import scipy.linalg

from heqcore.discrete.arrays import PerChannel, PerField, PerStage, StageMatrix
from heqcore.discrete.spectral import Pairs, SpectralOperators, Symbols
from heqcore.discrete.system import System
from heqcore.kernels import Axes, Number, Record, Value, cached_method, chunks_of, maximum
from heqcore.models.channels import Channel, channels_in
from heqcore.models.form import Form
from heqcore.solvers.mode_matrix import ModeMatrix, eliminate
from heqcore.solvers.stages import Problem
from heqcore.space import IDENTITY, Derivative, Grid
from heqcore.space.spectral import has_product_symbol

Pair = tuple[Channel, Channel]
Products = Annotated[np.ndarray, Axes("product", "mode")]

# A block's work grows with the cube of its fields, and a kernel's length with all the fields.
MAX_BLOCK, MAX_FIELDS = 6, 12


@dataclass(frozen=True)
class Layout:
    """Which terms a ``Stiffness`` has. A *product* is a row with the symbol of two derivatives."""

    channels: tuple[Channel, ...]
    equilibria: tuple[int, ...]
    pairs: Pairs
    couplings: tuple[tuple[int, int, int], ...]
    """The two fields of each, and its product."""
    sinks: tuple[tuple[int, int], ...]
    """The field of each, and its product."""
    twists: tuple[tuple[int, int, int], ...]
    """The couplings whose symbol is i times their product."""
    blocks: tuple[tuple[int, ...], ...]


@dataclass(frozen=True, eq=False)
class Stiffness(Record):
    """The constants in z."""

    layout: Layout
    rates: PerField
    """Δt times the mobility."""
    shifts: PerChannel
    couplings: Annotated[np.ndarray, Axes("coupling")]
    twists: Annotated[np.ndarray, Axes("twist")]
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
        cross: dict[tuple[int, int], Any] = dict(zip(layout.pairs, symbols.cross, strict=True))
        for (first, second, product), coupling in zip(layout.couplings, self.couplings, strict=True):
            if first == second:
                shifted[first] = shifted[first] + 2 * coupling * products[product]
            else:
                cross[first, second] = cross.get((first, second), 0.0) + coupling * products[product]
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
        real, imaginary = np.zeros((2, len(self.rates), len(self.rates)), object)
        for pair, entry in self.matrix(symbols, products).entries.items():
            real[pair] = entry
        for (first, second, product), twist in zip(self.layout.twists, self.twists, strict=True):
            imaginary[first, second] += twist * products[product]
            imaginary[second, first] -= twist * products[product]
        rates = (self.rates * symbols.conductance)[:, None]
        real, imaginary = rates * real, rates * imaginary
        np.fill_diagonal(real, [z + self.pole for z in self.diagonal(symbols, products)])
        shifted, imaginary = (part[np.ix_(fields, fields)] for part in (real, imaginary))
        if any(first in fields for first, _, _ in self.layout.twists):
            shifted = np.kron(shifted, np.eye(2)) + np.kron(imaginary, [[0, 1], [-1, 0]])
        units = np.eye(len(shifted), dtype=object)
        inverse = eliminate(shifted, units, self.pole + self.least)
        compliances = inverse.diagonal()[:: len(shifted) // len(fields)]
        return shifted - units * self.pole, [
            maximum(1 / each - self.pole, self.least) for each in compliances
        ]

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
        """The same for a matrix z, with a column of ``right`` for each of its rows."""
        triangle, x = self.triangle, self.rotation.T @ right
        end = len(x)
        for size in reversed(self.blocks):
            own = slice(end - size, end)
            known = x[own] - triangle[own, end:] @ x[end:] @ z.T
            matrix = np.eye(known.size) + np.kron(triangle[own, own], z)
            x[own], end = eliminate(matrix, known.ravel()).reshape(size, -1), end - size
        return self.rotation @ x


@functools.lru_cache(maxsize=64)
def _constant_terms(form: Form, grid: Grid) -> tuple[dict[Pair, bool], tuple[tuple[int, ...], ...]]:
    """The cross terms to take mode by mode, each with whether it is imaginary; and the blocks they form."""
    blocks = np.arange(1 + form.channels[-1].field)
    terms = {
        (left, right): imaginary
        for (left, right), entry in (form.cross_terms.items() if len(blocks) <= MAX_FIELDS else ())
        if entry.is_number
        for imaginary in (False, True)[: 1 + (left.field != right.field)]
        if has_product_symbol(left.derivative, right.derivative, grid, imaginary)
    }
    for left, right in terms:
        blocks[blocks == blocks[right.field]] = blocks[left.field]
    sizes = np.bincount(blocks)
    taken = {
        pair: imaginary for pair, imaginary in terms.items() if sizes[blocks[pair[0].field]] <= MAX_BLOCK
    }
    members = (tuple(np.flatnonzero(blocks == block).tolist()) for block in range(len(sizes)))
    return taken, tuple(fields for fields in members if 1 < len(fields) <= MAX_BLOCK)


def order_of_cross_terms(system: System) -> int:
    """The most derivatives that one of those terms has. A nonlocal operator counts as one."""
    terms = _constant_terms(system.form, system.grid)[0]
    return max((sum(d.order or d != IDENTITY for _, d in pair) for pair in terms), default=0)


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

        def placed(pairs: list[Pair]) -> tuple[tuple[int, int, int], ...]:
            return tuple((a.field, b.field, product(a.derivative, b.derivative)) for a, b in pairs)

        constant, blocks = _constant_terms(form, system.grid)
        real, twists = ([pair for pair in constant if constant[pair] == kind] for kind in (False, True))
        self._constant = real, twists
        pairs = [*(form.couplings[index] for index in self._couplings), *real]
        layout = Layout(
            *(form.channels, form.equilibria, operators.pairs),
            couplings=placed(pairs),
            sinks=tuple((field, product(IDENTITY, derivative)) for field, derivative in form.sinks),
            twists=placed(twists),
            blocks=blocks,
        )
        self._products = system.device.rows((len(derivatives),), operators.space.size)
        for row, pair in zip(self._products, derivatives, strict=True):
            system.device.write(row, operators.space.product_symbol(*pair))
        self._sink_signs = np.array([(-1.0) ** (derivative.order // 2) for _, derivative in form.sinks])
        # Two reactions that feed each other can cancel each other's damping.
        fed = form.fed_fields if len(form.fed_fields) > 1 else []
        self._sure_sinks = np.array([field not in fed for field, _ in form.sinks])
        sizes = system.fields, len(form.channels), len(pairs), len(twists), len(form.sinks)
        pole = 1 / max(float(self.schur.radius), 0.1)
        self.assumed, self.softest = (
            Stiffness(layout, *map(np.zeros, sizes), least, pole)  # type: ignore[call-arg]
            for least in (-pole / 2, 0.0)
        )
        chunks = [slice(0, system.fields)] if form.equilibria or constant else chunks_of(system.fields)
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
    def _coefficients(self, frozen: bool) -> list[list[float]]:
        """Of the real and the imaginary constant terms. A linear scheme has none that are under a root."""
        form = self._system.form
        entries = (
            [(form.frozen_curvature if frozen else form.curvature)(*p) for p in ps] for ps in self._constant
        )
        return [[float(entry) if entry.is_number else 0.0 for entry in part] for part in entries]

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
        if assumed.couplings.size or assumed.twists.size:
            real, twists = self._coefficients(problem.frozen is not None)
            assumed.couplings[:] = softest.couplings[:] = [*problem.couplings[1, self._couplings], *real]
            assumed.twists[:] = softest.twists[:] = twists
        if system.form.sinks:
            sinks = problem.dt * problem.reading.sinks
            assumed.sinks[:] = self._sink_signs * sinks[1 if problem.shifts is None else 2]
            softest.sinks[:] = self._sink_signs * self._sure_sinks * sinks[0]
        if system.varying:
            softest.rates[:] = problem.dt * self._surely_stiff * system.mobilities_of(problem.reading)[0]
            # Midway between the mean and the largest mobility
            assumed.rates[system.varying] = problem.dt * problem.reading.mobilities[1:].mean(axis=0)
