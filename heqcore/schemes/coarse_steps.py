"""Adaptive steps on a coarser grid, for as long as the solution leaves the shorter waves empty.

The state's coefficients stay on the full grid; its values and the last slopes come there only when they are
asked for. A step takes the longer waves to the coarse grid and back. It is then checked on a grid that stands
for the full one: the force of the new state must not differ there by enough to matter. If it does, the step
is taken again on a finer grid. So the grid that was asked for still decides the result.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from heqcore.discrete.regridding import copy_modes, count_work_of, on_grid, share_constants, shared_with
from heqcore.discrete.state import Reading, State
from heqcore.discrete.system import System
from heqcore.kernels import Arena
from heqcore.schemes.adaptive import SOLVER_SHARE, AdaptiveSteps, Attempt
from heqcore.schemes.method import Method
from heqcore.schemes.step import Step
from heqcore.schemes.step_size import AIMED_ITERATIONS
from heqcore.solvers.coarse_grids import SIDE_SHARES, Level, check_shape, coarse_shapes

# A grid is tried if the waves that it lacks hold at most this share of the error that a solve may have.
# After a step that did not hold, that share is cut, and recovers by the second figure at each step.
ROOM, RECOVERY = 0.5, 1.1
# With less than this share of the points, the check is most of a step's cost, so it may have more iterations.
CHEAP_SHARE, CHEAP_ALLOWANCE = 0.12, 1.5
# The way to a coarse grid and back costs an iteration on this share of the points, and on so many more.
TRANSFER_SHARE, TRANSFER_POINTS = 0.5, 60_000
# A grid must be this much cheaper than every finer one that suits, since it takes time to set up.
LEAST_GAIN = 1.25
# A step's own passes cost as much as its iterations, if those are this few.
FEW_ITERATIONS = 3
# If even the finest grid lacks this many times too much, the waves are measured only every so many steps.
FAR, MEASURE_EVERY = 100.0, 8


@dataclass(frozen=True, eq=False)
class _Coarse:
    """All that belongs to one coarse grid."""

    steps: AdaptiveSteps
    level: Level
    check: Level
    checked: State | None
    """On the grid of the ``check``, unless that is the full one."""
    shared: np.ndarray
    """1 for the modes that go to the full grid and back, and 0 for the others."""
    arena: Arena


def _level_of(steps: AdaptiveSteps, shapes: list[tuple[int, ...]]) -> Level:
    """Once a step is solved, nothing needs the potentials or the slopes' values."""
    assert steps.engine.solver.fourier
    return Level(
        steps.system, shapes, steps.engine.slopes.values[0], steps.engine.solver.fourier.stages.potentials[0]
    )


class CoarseSteps(AdaptiveSteps):
    """For the runs that have the split iteration. A coarse grid keeps nothing that a checkpoint lacks."""

    def __init__(self, system: System, fields: np.ndarray, method: Method) -> None:
        super().__init__(system, fields, method, splits=True)
        self._method = method
        simple = system.derivation.polynomial and not system.form.coordinates
        usable = simple and not self.engine.solver.has_choice and self._ends_on_node and len(self._nodes) > 1
        self._shapes = coarse_shapes(system.grid) if usable else []
        self._full = _level_of(self, self._shapes)
        if self._shapes:
            self.engine.solver.keep_to_own_grid()
        self._grids: dict[int, _Coarse] = {}
        self._coarse: _Coarse | None = None
        """That of the last attempt."""
        unused = self.history.without_values(-1), self.engine.last_slopes
        self._holders: dict[State, _Coarse | None] = dict.fromkeys(unused)
        """The states and slopes that are known to have no waves beyond a coarse grid, or none at all."""
        self._with_slopes: _Coarse | None = None
        """The grid that alone holds the last slopes, if they are not yet on the full one."""
        self.room = ROOM
        self.missed = np.zeros((len(SIDE_SHARES), system.fields))
        """For each coarse grid, the mean square of the waves beyond it that the last step left out."""
        self.tails = np.full_like(self.missed, np.nan)
        """The same of the state's own waves: NaN until they are measured, and infinite if far too large."""

    @functools.cached_property
    def _softest(self) -> np.ndarray:
        return self._full.softest()

    def _allowed(self) -> np.ndarray:
        """The error that a solve may have in each field."""
        return self._solver_tolerance * np.array(self.scales.of(self.history.reading))

    def _candidates(self) -> dict[int, float]:
        """The grids that are worth a try, from the coarsest.

        With each come the waves that it lacks, as a share of the allowed error.
        """
        if not (count := len(self._shapes)) or self.growth.seeds or self.growth.incubates:
            return {}
        points = self.system.grid.size
        iterations = min(max(self.engine.solver.last_iterations, FEW_ITERATIONS), AIMED_ITERATIONS)
        transfer_cost = TRANSFER_SHARE * points + TRANSFER_POINTS
        costs = [iterations * math.prod(shape) + transfer_cost for shape in self._shapes]
        if iterations * points <= LEAST_GAIN * costs[-1] or self.tails[0, 0] == math.inf:
            return {}
        if math.isnan(self.tails[0, 0]):
            self.tails[:count] = self._full.tails(self.history.without_values())
        shares = (np.sqrt(self.tails + self.missed)[:count] / self._allowed()).max(axis=1).tolist()
        if shares[0] > FAR * ROOM:
            self.tails[:] = math.inf
            return {}
        # Waves that may grow must be kept, however small they are.
        stable = (self._softest + self.history.reading.curvatures[0] > 0).all(axis=1)
        suited = [grid for grid, share in enumerate(shares) if share < self.room and stable[grid]]
        if not suited or iterations * points <= (enough := LEAST_GAIN * costs[suited[-1]]):
            return {}
        first = next(grid for grid in suited if costs[grid] <= enough)
        return {grid: shares[grid] for grid in reversed(suited) if grid <= first}

    def _speeds(self) -> np.ndarray:
        grid = next(iter(self._candidates()), None)
        if grid is not None:
            return self._load(grid).steps._speeds()
        self._holders.clear()
        return super()._speeds()

    def attempt(self, dt: float, share: float) -> Attempt:
        self.room = min(ROOM, RECOVERY * self.room)
        for grid, lacking in self._candidates().items():
            if not lacking < self.room:
                continue
            coarse = self._load(grid)
            steps = coarse.steps
            try:
                error, step, effort = steps.attempt(dt, share)
            finally:
                self.tally.iterations += count_work_of(self.system, steps.system, steps.tally.iterations)
                steps.tally.iterations = 0
            if not step or self._lift(coarse, step, dt):
                self._step_scales = steps._step_scales
                cheap = steps.system.grid.size < CHEAP_SHARE * self.system.grid.size
                return Attempt(error, step, effort / CHEAP_ALLOWANCE if cheap else effort)
            self.room = max(lacking, self.room / 100, 1e-20) / 2
        self._coarse, self.missed[:] = None, 0
        self.lift_slopes()
        self._holders.clear()
        return super().attempt(dt, share)

    def _set_up(self, shape: tuple[int, ...]) -> _Coarse:
        system, solver = self.system, self.engine.solver.fourier
        assert solver
        arena = solver.idle_memory()
        small = on_grid(system, shape, arena.rows)
        stand_in = np.repeat(self.initial.means[:, None], small.grid.size, axis=1)
        steps = AdaptiveSteps(small, stand_in, self._method, splits=True)
        vars(steps.initial).update(vars(self.initial))
        steps.engine.solver.keep_to_own_grid()
        check, checked = self._full, None
        if (exact := check_shape(system, shape)) != system.grid.shape:
            between = on_grid(system, exact, arena.rows)
            spare = between.allocate(slopes=True)
            check = Level(between, self._shapes, spare.values, spare.coefficients)
            checked = check.scratch_state()
        level = _level_of(steps, self._shapes)
        return _Coarse(steps, level, check, checked, shared_with(small, system), arena)

    def _load(self, grid: int) -> _Coarse:
        """This coarse grid, at the present state."""
        if self._grids.get(grid) is not self._with_slopes:
            self.lift_slopes()
        if grid not in self._grids:
            self._coarse = self._grids[grid] = self._set_up(self._shapes[grid])
        elif self._grids[grid] is not self._coarse:
            self._coarse = self._grids[grid]
            self._coarse.arena.clear()
        coarse, system = self._grids[grid], self.system
        steps, small, state = coarse.steps, coarse.steps.system, coarse.steps.history.state()
        share_constants(small, system)
        copy_modes(small, state.coefficients, system, self.history.without_values().coefficients)
        steps.history.reading = coarse.level.read(state)
        if not self._with_slopes:
            copy_modes(
                small, steps.engine.last_slopes.coefficients, system, self.engine.last_slopes.coefficients
            )
        steps.engine.last_dt, steps.engine.has_last_values = self.engine.last_dt, False
        steps.t, steps._known_rate = self.t, None
        steps.scales.take_from(self.scales)
        steps.engine.solver.forget()
        _hand_over(self, steps)
        return coarse

    def _take(self, out: State, coarse: _Coarse, source: State) -> None:
        """Bring coefficients to the full grid."""
        clear = self._holders.get(out, self) not in (coarse, None)
        copy_modes(self.system, out.coefficients, coarse.steps.system, source.coefficients, clear)
        self._holders[out] = coarse

    def lift_slopes(self) -> None:
        """Before the last slopes are read on the full grid."""
        if coarse := self._with_slopes:
            self._take(self.engine.last_slopes, coarse, coarse.steps.engine.last_slopes)
        self._with_slopes = None

    def forget_grids(self) -> None:
        """Before the arrays on the full grid are overwritten from outside."""
        self._holders.clear()
        self._with_slopes = None

    def state_at(self, t: float) -> tuple[State, Reading]:
        if t < self.t:
            self.lift_slopes()
        return super().state_at(t)

    def _lift(self, coarse: _Coarse, step: Step, dt: float) -> bool:
        """Bring a step to the full grid, and tell whether it holds there."""
        steps, check, before = coarse.steps, coarse.check, self.history.reading
        solved = steps.history.state(-1)
        self._take(
            state := self.history.defer(self._full.fill_values if coarse.checked else None), coarse, solved
        )
        self.engine.has_last_values = False
        if coarse.checked:
            share_constants(check.system, self.system)
            copy_modes(
                check.system, (state := coarse.checked).coefficients, steps.system, solved.coefficients, False
            )
        reading = check.read(state, with_forces=True)
        missed = check.missed(state, reading, coarse.level, solved, dt)
        self.missed[: len(missed.beyond)] = missed.beyond
        for other in {steps.system, check.system} - {self.system}:
            count_work_of(self.system, other, 0)
        rises = reading.energy - before.energy > self._energy_noise(reading)
        # As in a solve, an error must also stay below the motion, unless the step damps it.
        allowed = self._allowed()
        lags = (np.sqrt(missed.undamped) / allowed).max() > SOLVER_SHARE * (step.changes / allowed).max()
        if rises or lags or not (np.sqrt(missed.whole) <= allowed).all():
            return False
        self.tails[: len(missed.tails)] = missed.tails
        # The scheme's own law is that of the coarse grid.
        fall = step.reading.modified_energy - steps.history.reading.energy
        step.reading = replace(reading, modified_energy=before.energy + fall, drift=step.reading.drift)
        return True

    def _keep_slopes(self, dt: float) -> None:
        if not (coarse := self._coarse):
            if self.tails[0, 0] != math.inf or self.history.count % MEASURE_EVERY == 0:
                self.tails[:] = math.nan
            super()._keep_slopes(dt)
            return
        # No engine swaps its two stacks of slopes, so each kernel is bound to only one of them.
        (engine := coarse.steps.engine).learn()
        np.multiply(engine.slopes.coefficients, coarse.shared, out=engine.last_slopes.coefficients)
        self.engine.last_dt, self._with_slopes = dt, coarse
        _hand_over(coarse.steps, self)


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
    target.error_amplification[:] = source.error_amplification
