"""The stages of an exponential Runge-Kutta step, which need no solve.

At each mode the rate R is split at z = Δt |G| (L + σ), where the *stabiliser* σ stands in for the curvature
of the pointwise energy, as in the Fourier preconditioner. What is left is explicit: the *force*
F_j = Δt R(U_j) + z (U_j − u) at the stage U_j. The next stage is u + Σ_j a_j(z) F_j. Written so, a step keeps
every mass and every state of rest exactly, whatever the stabiliser.

Where constant cross terms make z a matrix, the forces are held in its eigenvectors.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, NamedTuple

import numpy as np

from heqcore.discrete.arrays import (
    Channels,
    Eliminated,
    FieldModes,
    Modes,
    Positions,
    StageModes,
    Values,
)
from heqcore.discrete.dependents import Dependents
from heqcore.discrete.sources import Sources
from heqcore.discrete.spectral import SpectralOperators, Symbols, times_linear
from heqcore.discrete.state import Reading, State
from heqcore.discrete.system import System
from heqcore.discrete.transfers import bind_to_potentials
from heqcore.kernels import (
    Axes,
    Call,
    Kernel,
    Max,
    Number,
    Operation,
    Sums,
    Value,
    cached_method,
    maximum,
    side_by_side,
    where_less,
)
from heqcore.models.form import Form
from heqcore.models.point import StagePoints, StageUniforms
from heqcore.solvers.preconditioner import FourierPreconditioner, Products, Stiffness
from heqcore.solvers.stages import Problem

# The φ functions are summed as series of this many terms up to this argument.
SERIES_TERMS, SERIES_REACH = 11, 0.25
# The stabiliser is at least this share of the largest curvature. Long steps of ETDRK4 are stable from 0.6 on.
STABLE_SHARE = 0.65


@dataclass(frozen=True)
class ExponentialTable:
    """Stage i + 1 is at ``nodes[i]`` = c, and has a_j = Σ_k ``weights[i][k − 1][j]`` cᵏ φ_k(−cz).

    The last is the new state, and with any other c the state between steps.
    """

    nodes: tuple[float, ...]
    weights: tuple[tuple[tuple[float, ...], ...], ...]
    estimate: int = 0
    """The power of Δt in the gap between the last two stages, if that estimates the error."""
    implicit: bool = False
    """Whether 1/(1 + z) stands in for φ₁(−z)."""

    def row(self, stage: int, node: Any, z: Any) -> np.ndarray:
        weights = np.array(self.weights[stage], object)
        phis = [1 / (1 + node * z)] if self.implicit else _phis(-(node * z), len(weights))
        return np.array([node**k * phi for k, phi in enumerate(phis, 1)]) @ weights


def _phis(x: Any, count: int) -> list[Any]:
    """φ₁(x) = (eˣ − 1)/x and the next ones, for a traced x or for 0."""
    series: Any = 0.0
    near = [series := 1 / math.factorial(k) + x * series for k in range(count + SERIES_TERMS - 1, 0, -1)]
    if not isinstance(x, Value):
        return near[::-1][:count]
    phi, inverse = x.trace.call("exp", maximum(x, -50.0)), 1 / x
    far = [phi := (phi - 1 / math.factorial(k)) * inverse for k in range(count)]
    return [where_less(abs(x), SERIES_REACH, *pair) for pair in zip(near[::-1], far, strict=False)]


def _bounded(zs: np.ndarray, stiffness: Stiffness) -> np.ndarray:
    return np.array([maximum(z, stiffness.least) for z in zs])


@Kernel
def _pointwise(
    out: Channels,
    drives: Annotated[np.ndarray, Axes("source", "point")] | None,
    values: Values,
    eliminated: Eliminated | None,
    positions: Positions,
    *,
    form: Form,
    offset: Number,
    uniforms: StageUniforms,
) -> Sums:
    """The remainder's derivative in each channel, and the sources' terms."""
    stage = StagePoints(form, (values, None, None, eliminated, positions), offset, np.zeros((1, 1)), uniforms)
    potentials = stage.potentials(0)
    out[...] = [potentials[channel.symbol] for channel in form.channels]
    if drives is not None:
        drives[...] = [stage.at[0](drive) for drive in form.drives]
    return stage.power_sums()


@Kernel
def _next_stage(
    out: FieldModes,
    newest: FieldModes,
    earlier: StageModes,
    base: FieldModes,
    drains: FieldModes | None,
    kept: Modes | None,
    symbols: Symbols,
    products: Products,
    weights: Modes,
    *,
    table: ExponentialTable,
    dt: Number,
    assumed: Stiffness,
    softest: Stiffness,
) -> Sums:
    """Take ``out`` from one stage to the next. ``newest`` has the pointwise part of μ, and then the force.

    The ``drains`` are the negatives of the sources and the noise.
    """
    stage, weight, held = len(earlier), weights[()], list(assumed.layout.equilibria)
    present, basis = out.copy() if stage else base, assumed.eigenbasis(symbols, products)
    zs = _bounded(basis.values, assumed)
    mu = newest + times_linear(symbols.linear, symbols.cross, assumed.layout.pairs, present)
    friction = assumed.rates * symbols.conductance * mu
    fed = 0 * mu if drains is None or kept is None else -dt * kept[()] * drains
    forces = np.array(
        [*earlier, basis.into(fed - friction) + (zs * basis.into(present - base) if stage else 0)]
    )
    forces[:, held] = friction[held] = 0.0
    rows = (table.row(stage, table.nodes[stage], z) for z in zs)
    changes = basis.out_of(np.array([row @ own for row, own in zip(rows, forces.T, strict=True)]))
    out[...] = base + changes
    out[held] = present[held]
    sums = {"works": weight * mu * fed, "dissipations": weight * mu * friction} if drains is not None else {}
    if stage + 1 < len(table.nodes):
        newest[...] = forces[-1]
        return sums
    least_zs = np.array(replace(softest, least=-1e300).diagonal(symbols, products))
    if assumed.layout.blocks:
        least_zs = basis.changed_by(least_zs - assumed.diagonal(symbols, products))
    free = basis.out_of(forces[0] / np.array([1 + maximum(z, 0.0) for z in least_zs]))
    least_zs[held] = 0.0
    squares = weight * np.array([changes, out - present, free]) ** 2
    return sums | {"squares": squares, "growths": Max(-least_zs)}


@Kernel
def _between(
    out: FieldModes,
    start: FieldModes,
    end: FieldModes,
    forces: StageModes,
    symbols: Symbols,
    products: Products,
    *,
    table: ExponentialTable,
    share: Number,
    assumed: Stiffness,
) -> None:
    """The last force is not kept, since it follows from the step's end."""
    basis = assumed.eigenbasis(symbols, products)
    changes = basis.into(end - start)
    for field, z in enumerate(_bounded(basis.values, assumed)):
        part, whole, own = table.row(-1, share, z), table.row(-1, 1.0, z), forces[:, field]
        last = (changes[field] - sum(whole[:-1] * own)) / whole[-1]
        changes[field] = sum(part[:-1] * own) + part[-1] * last
    out[...] = start + basis.out_of(changes)


class Motion(NamedTuple):
    """Root mean squares of each field in a step."""

    changes: np.ndarray
    errors: np.ndarray
    """The gaps between the last two stages."""
    free_changes: np.ndarray
    """About what the changes would be, if the stabiliser were the least curvature."""
    growth: float
    """Δt times the fastest growth that the least curvatures would allow."""


class _Stage(NamedTuple):
    pointwise: Call
    modes: Call
    run: Operation


class ExponentialStages:
    """It keeps all ``forces`` but the last, whose memory is ``spare`` between steps."""

    def __init__(self, system: System, table: ExponentialTable, forces: np.ndarray) -> None:
        assert isinstance(system.operators, SpectralOperators)
        self._system, self._table, self._forces = system, table, forces
        self._space, form = system.operators.space, system.form
        self.spare = system.device.rows((system.fields,), self._space.size)
        self._split = FourierPreconditioner(system, system.operators, np.ones((1, 1)))
        self._dependents, self._sources = (
            Dependents(form, self._space, system.positions, 1),
            Sources(system, 1),
        )
        self._drains = system.device.rows((1, system.fields), self._space.size) if form.driven else None
        self._dt, self._share = np.zeros(()), np.zeros(())
        least = system.operators.least_linear
        self._floors = np.array([0.0 if c.derivative.order else least[c.field] for c in form.channels])
        # A cross term can be as stiff as the two fields' own.
        self._shares = np.array([1.0 if c in form.coupled_channels else STABLE_SHARE for c in form.channels])

    def stabiliser(self, reading: Reading, boost: float) -> np.ndarray:
        """For each channel, the middle of its curvatures, or what keeps the stiffest point stable.

        So a linear flow is followed exactly. The ``boost`` adds so many times the curvature's size.
        """
        least, _, largest = reading.curvatures + self._floors
        stable = np.minimum(self._shares * largest, largest)
        return np.maximum((least + largest) / 2, stable) + boost * np.maximum(largest, -least) - self._floors

    def tune(self, problem: Problem) -> None:
        """For steps from its base, with its shifts as the stabiliser."""
        self._split.tune(problem)
        self._dt[...], softest = problem.dt, self._split.softest
        softest.rates[:] = self._split.assumed.rates
        np.copyto(softest.shifts, problem.curvatures[0], where=~self._split.of_equilibria)

    def advance(self, stage: int, base: State, out: State) -> tuple[float, float]:
        """Take the coefficients of ``out`` from this stage to the next, using up its values.

        Stage 0 is the ``base``. Returns Δt times the power that is put in there, and that dissipated.
        """
        system, bound = self._system, self._bind(stage, base, out)
        if system.has_dependents:
            state, dependents = out if stage else base, self._dependents
            # The energy may have no derivative in the time at its very start, as with √t.
            dependents.set_times(np.clip(max(float(state.time), 1e-100), *system.window), 0.0)
            dependents.guess(state.values)
            arrays = state.values, self._as_stack(state), None
            dependents.update(arrays, np.zeros((1, 1)), system.constants.offset)
        bound.run()
        if not system.form.driven:
            return 0.0, 0.0
        timed = self._dt * self._space.average(np.sum(bound.pointwise.results.get("powers", 0.0)))
        works, dissipations = (bound.modes.results[name].sum() for name in ("works", "dissipations"))
        return self._space.volume * (works + timed), self._space.volume * dissipations

    def motion(self, base: State, out: State) -> Motion:
        """After the last stage."""
        results = self._bind(len(self._forces), base, out).modes.results
        changes, errors, free_changes = np.sqrt(results["squares"])
        return Motion(changes, errors, free_changes, float(results["growths"].max()))

    def between(self, start: State, end: State, share: float) -> None:
        """Write to ``spare`` the coefficients at this ``share`` of the last step."""
        self._share[...] = share
        self._bind_between(start, end).run()

    @cached_method
    def _as_stack(self, state: State) -> np.ndarray:
        return state.values[None]

    @cached_method
    def _bind(self, stage: int, base: State, out: State) -> _Stage:
        system, space, form, drives = self._system, self._space, self._system.form, self._sources.values
        is_last = stage == len(self._forces)
        newest = self.spare if is_last else self._forces[stage]
        pointwise = _pointwise.bind(
            *(out.values, None if drives is None else drives[0], (out if stage else base).values),
            *(self._dependents.eliminated, system.positions),
            **system.pointwise_with(self._dependents.uniforms),
        )
        operations = [
            pointwise.run,
            *bind_to_potentials(form, space, out.values[None], newest[None], form.pulled),
        ]
        if self._drains is not None:
            operations.append(partial(system.device.copy, self._drains, 0.0))
            operations += self._sources.bind(self._drains, newest[None])
        calls = [
            _next_stage.bind(
                *(out.coefficients[fields], newest[fields], self._forces[:stage, fields]),
                base.coefficients[fields],
                *((None, None) if self._drains is None else (self._drains[0, fields], space.kept)),
                *(symbols, products, space.weights),
                table=self._table,
                dt=self._dt,
                assumed=assumed,
                softest=softest,
                device=system.device,
            )
            for fields, symbols, products, assumed, softest in self._split.groups
        ]
        modes = side_by_side(calls, ["works", "dissipations", "squares", "growths"])
        operations += [modes.run, *(space.bind_make_real(out.coefficients) if is_last else ())]
        return _Stage(pointwise, modes, system.device.chain(operations))

    @cached_method
    def _bind_between(self, start: State, end: State) -> Call:
        calls = [
            _between.bind(
                *(self.spare[fields], start.coefficients[fields], end.coefficients[fields]),
                *(self._forces[:, fields], symbols, products),
                table=self._table,
                share=self._share,
                assumed=assumed,
                device=self._system.device,
            )
            for fields, symbols, products, assumed, _ in self._split.groups
        ]
        return side_by_side(calls, [])
