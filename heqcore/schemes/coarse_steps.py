"""Adaptive steps on a coarser grid, for as long as the solution leaves the shorter waves empty.

The state stays on the full grid. A step takes its longer waves to the coarse grid and back, and is then checked
on the full grid: the force of the new state must not differ there by enough to matter. If it does, the step is
taken again on a finer one. So the grid that was asked for still decides the result.
"""

import math
from dataclasses import replace
from typing import Annotated

import numpy as np

from heqcore.discrete import measure
from heqcore.discrete.arrays import FieldModes, Modes, PerField
from heqcore.discrete.spectral import SpectralOperators
from heqcore.discrete.state import Reading, State
from heqcore.discrete.system import System
from heqcore.kernels import Arena, Axes, Kernel, Sums, larger, perform, where_less
from heqcore.schemes.adaptive import SOLVER_SHARE, AdaptiveSteps, Attempt, Rate
from heqcore.schemes.method import Method
from heqcore.schemes.step import Step
from heqcore.solvers.split import may_split_on
from heqcore.space import Grid

# A coarse grid has about one of these shares of the points along each axis, and at most the second figure's
# share of all points. With more, it would save little beside the check.
SIDE_SHARES, LARGEST_SHARE = (5 / 8, 1 / 2, 3 / 8, 5 / 16, 1 / 4, 3 / 16, 1 / 8), {2: 0.42, 3: 0.15}
# A grid is tried if the waves that it lacks hold at most this share of the error that a solve may have.
# After a step that did not hold, that share is cut, and recovers by the second figure at each step.
ROOM, RECOVERY = 0.5, 1.1
# With less than this share of the points, the check is most of a step's cost, so it may have more iterations.
CHEAP_SHARE, CHEAP_ALLOWANCE = 0.12, 1.5


def coarse_shapes(grid: Grid) -> list[tuple[int, ...]]:
    """Ever coarser grids, with sides that transform fast."""
    sides = np.unique(np.outer([4, 5, 6, 7], 2 ** np.arange(2, 24)))
    shapes = (
        tuple(min(points, int(sides[np.abs(sides - share * points).argmin()])) for points in grid.shape)
        for share in SIDE_SHARES
    )
    largest = LARGEST_SHARE[grid.ndim] * grid.size
    return [shape for shape in dict.fromkeys(shapes) if math.prod(shape) <= largest and may_split_on(shape)]


def _beyond(squares: np.ndarray, lacking: Modes, grids: int) -> list[list[object]]:
    """For each coarse grid, the ``squares`` of the modes that it lacks."""
    return [
        [where_less(grids - grid - 0.5, lacking[()], each, 0.0) for each in squares] for grid in range(grids)
    ]


@Kernel
def _tails(coefficients: FieldModes, weights: Modes, lacking: Modes, *, grids: int) -> Sums:
    return {"squares": _beyond(weights[()] * coefficients**2, lacking, grids)}


@Kernel
def _missed(
    forces: Annotated[np.ndarray, Axes("grid", "field", "mode")],
    linear: FieldModes,
    conductance: FieldModes,
    weights: Modes,
    lacking: Modes,
    *,
    rates: PerField,
    least: PerField,
    grids: int,
) -> Sums:
    """How far the gap between two grids' ``forces`` would move the fields in a step, at the ``least`` curvature."""
    g = rates * conductance
    damping = np.array([1 + larger(z, 0.0) for z in g * (linear + least)])
    squares = weights[()] * (g * (forces[0] - forces[1]) / damping) ** 2
    undamped = [where_less(each, 2.0, square, 0.0) for each, square in zip(damping, squares, strict=True)]
    return {"all": squares, "undamped": undamped, "squares": _beyond(squares, lacking, grids)}


def _transfer(out: State, system: System, state: State, other: System) -> Reading:
    """Fill and read a state of one ``system`` from that of the ``other``."""
    system.copy_modes(out.coefficients, other, state.coefficients)
    system.to_values(out.coefficients, out.values)
    sums = measure.define_values(out.values, system.positions, **system.pointwise)
    return system.reading(out, system.operators.measure(out.coefficients), sums)


def _transform_forces(stepper: AdaptiveSteps, state: State) -> np.ndarray:
    """The coefficients of the pointwise part of μ, in the first of the idle solver's rows of potentials."""
    system, stages = stepper.system, stepper.engine.solver.stages
    values = stepper.engine.slopes.values[0]
    measure.evaluate_values(
        *(values, state.values[: system.fields], system.positions),
        form=system.form,
        uniforms=system.uniforms,
        expressions=tuple(system.form.forces),
        threads=system.threads,
    )
    perform(system.space.bind_forward(values, stages.potentials[0]))
    return stages.potentials[0]


class CoarseSteps(AdaptiveSteps):
    """For the runs that have the split iteration. A coarse grid keeps nothing from one step to the next."""

    def __init__(self, system: System, fields: np.ndarray, method: Method) -> None:
        super().__init__(system, fields, method, splits=True)
        assert isinstance(system.operators, SpectralOperators)
        self._operators, self._method = system.operators, method
        simple = system.derivation.polynomial and not (
            system.form.coordinates or self.engine.solver.has_choice
        )
        usable = simple and self._ends_on_node and len(self._nodes) > 1
        self._shapes = coarse_shapes(system.grid) if usable else []
        self._levels: dict[int, tuple[AdaptiveSteps, Arena]] = {}
        self._coarse: AdaptiveSteps | None = None
        """That of the last attempt."""
        self.room = ROOM
        self.missed = np.zeros((len(SIDE_SHARES), system.fields))
        """For each coarse grid, the mean square of the waves beyond it that the last step left out."""
        if self._shapes:
            count, linear = len(self._shapes), self._operators.symbols.linear
            self._lacking = self._operators.space.grids_lacking(self._shapes)
            upper = (self._lacking >= count - grid for grid in range(count))
            self._softest = np.array([linear.min(axis=1, where=modes, initial=np.inf) for modes in upper])

    def _allowed(self) -> np.ndarray:
        """The error that a solve may have in each field."""
        return self._solver_tolerance * np.array(self._scales())

    def _suitable_grids(self) -> dict[int, float]:
        """The coarsest first, each with the waves that it lacks as a share of the allowed error."""
        history, count = self.history, len(self._shapes)
        arrays = history.state().coefficients, self._operators.space.weights, self._lacking
        tails = _tails(*arrays, grids=count, threads=self.system.threads)["squares"] + self.missed[:count]
        shares = (np.sqrt(tails) / self._allowed()).max(axis=1)
        # A wave that may grow is never left out, however small it is.
        stable = (self._softest + history.reading.curvatures[0] > 0).all(axis=1)
        return {
            grid: shares[grid] for grid in reversed(range(count)) if stable[grid] and shares[grid] < self.room
        }

    def attempt(self, dt: float, rate: Rate) -> Attempt:
        self.room = min(ROOM, RECOVERY * self.room)
        for grid, share in self._suitable_grids().items() if self._shapes else ():
            if not share < self.room:
                continue
            coarse = self._load(grid)
            try:
                error, step, effort = coarse.attempt(dt, coarse.present_rate())
            finally:
                self.tally.iterations += self.system.count_work_of(coarse.system, coarse.tally.iterations)
                coarse.tally.iterations = 0
            if not step or self._lift(coarse, step, dt):
                self._step_scales = coarse._step_scales
                cheap = coarse.system.grid.size < CHEAP_SHARE * self.system.grid.size
                return Attempt(error, step, effort / CHEAP_ALLOWANCE if cheap else effort)
            self.room = max(share, self.room / 100, 1e-20) / 2
        self._coarse, self.missed[:] = None, 0
        return super().attempt(dt, rate)

    def _load(self, grid: int) -> AdaptiveSteps:
        """A stepper on this coarse grid, at the present state."""
        system, solver = self.system, self.engine.solver.fourier
        assert solver
        if grid not in self._levels:
            arena = solver.idle_memory()
            small = system.on_grid(self._shapes[grid], arena.rows)
            stand_in = np.repeat(self.initial.means[:, None], small.grid.size, axis=1)
            self._levels[grid] = AdaptiveSteps(small, stand_in, self._method, splits=True), arena
            vars(self._levels[grid][0].initial).update(vars(self.initial))
        coarse, arena = self._levels[grid]
        if coarse is not self._coarse:
            arena.clear()
        self._coarse, small, state = coarse, coarse.system, coarse.history.state()
        small.share_constants(system)
        coarse.history.reading = _transfer(state, small, self.history.state(), system)
        small.copy_modes(coarse.engine.last_slopes.coefficients, system, self.engine.last_slopes.coefficients)
        coarse.engine.last_dt, coarse.engine.has_last_values = self.engine.last_dt, False
        coarse.t, coarse.peaks = self.t, self.peaks
        _hand_over(self, coarse)
        return coarse

    def _lift(self, coarse: AdaptiveSteps, step: Step, dt: float) -> bool:
        """Bring a step to the full grid, and tell whether it holds there."""
        system, small, before = self.system, coarse.system, self.history.reading
        state, solved = self.history.state(-1), coarse.history.state(-1)
        reading = _transfer(state, system, solved, small)

        self.engine.has_last_values = False
        _transform_forces(self, state)
        forces, symbols = self.engine.solver.stages.potentials[:2], self._operators.symbols
        system.copy_modes(forces[1], small, _transform_forces(coarse, solved))
        system.count_work_of(small, 0)
        missed = _missed(
            *(forces, symbols.linear, symbols.conductance, self._operators.space.weights, self._lacking),
            rates=dt * system.mobilities,
            least=reading.curvatures[0].copy(),
            grids=len(self._shapes),
            threads=system.threads,
        )
        self.missed[: len(self._shapes)] = missed["squares"]
        rises = reading.energy - before.energy > self._energy_noise(reading)
        # As in a solve, an error must also stay below the motion, unless the step damps it.
        lags = np.sqrt(missed["undamped"].max()) > SOLVER_SHARE * step.changes.max()
        if rises or lags or not (np.sqrt(missed["all"]) <= self._allowed()).all():
            return False
        # The scheme's own law is that of the coarse grid.
        fall = step.reading.modified_energy - coarse.history.reading.energy
        step.reading = replace(reading, modified_energy=before.energy + fall, drift=step.reading.drift)
        return True

    def _keep_slopes(self, dt: float) -> None:
        if not (coarse := self._coarse):
            return super()._keep_slopes(dt)
        coarse.engine.accept(dt)
        self.system.copy_modes(
            self.engine.slopes.coefficients, coarse.system, coarse.engine.last_slopes.coefficients
        )
        self.engine.keep_slopes(dt, has_values=False)
        _hand_over(coarse, self)
        return None


def _hand_over(source: AdaptiveSteps, target: AdaptiveSteps) -> None:
    """What one step has learnt for the next."""
    old, new = source.engine.solver.fourier, target.engine.solver.fourier
    assert old and new
    new.contraction, new.last_iterations, new.slope_sizes[:] = (
        old.contraction,
        old.last_iterations,
        old.slope_sizes,
    )
    target.engine.starting_values.degree = source.engine.starting_values.degree
    target.error_amplification = source.error_amplification
