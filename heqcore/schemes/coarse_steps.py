"""Adaptive steps on a coarser grid, for as long as the solution leaves the shorter waves empty.

The state stays on the full grid. A step takes its longer waves to the coarse grid and back, and is then
checked on the full grid: the force of the new state must not differ there by enough to matter. If it does,
the step is taken again on a finer one. So the grid that was asked for still decides the result.
"""

import math
from dataclasses import replace

import numpy as np

from heqcore.discrete.regridding import copy_modes, count_work_of, on_grid, share_constants
from heqcore.discrete.system import System
from heqcore.kernels import Arena
from heqcore.schemes.adaptive import SOLVER_SHARE, AdaptiveSteps, Attempt, Rate
from heqcore.schemes.method import Method
from heqcore.schemes.step import Step
from heqcore.schemes.step_size import AIMED_ITERATIONS
from heqcore.solvers.coarse_grids import SIDE_SHARES, CoarseGrids, Idle, coarse_shapes, transfer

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


class CoarseSteps(AdaptiveSteps):
    """For the runs that have the split iteration. A coarse grid keeps nothing from one step to the next."""

    def __init__(self, system: System, fields: np.ndarray, method: Method) -> None:
        super().__init__(system, fields, method, splits=True)
        self._method = method
        simple = system.derivation.polynomial and not system.form.coordinates
        usable = simple and not self.engine.solver.has_choice and self._ends_on_node and len(self._nodes) > 1
        shapes = coarse_shapes(system.grid) if usable else []
        self._grids = CoarseGrids(system, shapes) if shapes else None
        if shapes:
            self.engine.solver.keep_to_own_grid()
        self._levels: dict[int, tuple[AdaptiveSteps, Arena]] = {}
        self._coarse: AdaptiveSteps | None = None
        """That of the last attempt."""
        self.room = ROOM
        self.missed = np.zeros((len(SIDE_SHARES), system.fields))
        """For each coarse grid, the mean square of the waves beyond it that the last step left out."""

    def _allowed(self) -> np.ndarray:
        """The error that a solve may have in each field."""
        return self._solver_tolerance * np.array(self._scales())

    def _candidates(self) -> dict[int, float]:
        """The grids that are worth a try, from the coarsest.

        With each come the waves that it lacks, as a share of the allowed error.
        """
        if not self._grids:
            return {}
        points = self.system.grid.size
        iterations = min(max(self.engine.solver.last_iterations, FEW_ITERATIONS), AIMED_ITERATIONS)
        transfer_cost = TRANSFER_SHARE * points + TRANSFER_POINTS
        costs = [iterations * math.prod(shape) + transfer_cost for shape in self._grids.shapes]
        if iterations * points <= LEAST_GAIN * costs[-1]:
            return {}
        tails = self._grids.tails(self.history.state(), self.history.reading)
        shares = (np.sqrt(tails + self.missed[: len(tails)]) / self._allowed()).max(axis=1).tolist()
        suited = [grid for grid, share in enumerate(shares) if share < self.room]
        if not suited or iterations * points <= (enough := LEAST_GAIN * costs[suited[-1]]):
            return {}
        first = next(grid for grid in suited if costs[grid] <= enough)
        return {grid: shares[grid] for grid in reversed(suited) if grid <= first}

    def attempt(self, dt: float, rate: Rate) -> Attempt:
        self.room = min(ROOM, RECOVERY * self.room)
        for grid, share in self._candidates().items():
            if not share < self.room:
                continue
            coarse = self._load(grid)
            try:
                error, step, effort = coarse.attempt(dt, coarse.present_rate())
            finally:
                self.tally.iterations += count_work_of(self.system, coarse.system, coarse.tally.iterations)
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
        assert solver and self._grids
        if grid not in self._levels:
            arena = solver.idle_memory()
            small = on_grid(system, self._grids.shapes[grid], arena.rows)
            stand_in = np.repeat(self.initial.means[:, None], small.grid.size, axis=1)
            self._levels[grid] = AdaptiveSteps(small, stand_in, self._method, splits=True), arena
            vars(self._levels[grid][0].initial).update(vars(self.initial))
            self._levels[grid][0].engine.solver.keep_to_own_grid()
        coarse, arena = self._levels[grid]
        if coarse is not self._coarse:
            arena.clear()
        self._coarse, small, state = coarse, coarse.system, coarse.history.state()
        share_constants(small, system)
        coarse.history.reading = transfer(state, small, self.history.state(), system)
        copy_modes(
            small, coarse.engine.last_slopes.coefficients, system, self.engine.last_slopes.coefficients
        )
        coarse.engine.last_dt, coarse.engine.has_last_values = self.engine.last_dt, False
        coarse.t, coarse.peaks = self.t, self.peaks
        coarse.engine.solver.forget()
        _hand_over(self, coarse)
        return coarse

    def _lift(self, coarse: AdaptiveSteps, step: Step, dt: float) -> bool:
        """Bring a step to the full grid, and tell whether it holds there."""
        system, small, before = self.system, coarse.system, self.history.reading
        reading = transfer(self.history.state(-1), system, coarse.history.state(-1), small)
        self.engine.has_last_values = False
        assert self._grids
        fine, solved = (
            Idle(s.history.state(-1), s.engine.solver.stages, s.engine.slopes) for s in (self, coarse)
        )
        missed = self._grids.missed(fine, solved, reading, dt)
        self.missed[: len(missed.beyond)] = missed.beyond
        count_work_of(system, small, 0)
        rises = reading.energy - before.energy > self._energy_noise(reading)
        # As in a solve, an error must also stay below the motion, unless the step damps it.
        lags = np.sqrt(missed.undamped.max()) > SOLVER_SHARE * step.changes.max()
        if rises or lags or not (np.sqrt(missed.whole) <= self._allowed()).all():
            return False
        # The scheme's own law is that of the coarse grid.
        fall = step.reading.modified_energy - coarse.history.reading.energy
        step.reading = replace(reading, modified_energy=before.energy + fall, drift=step.reading.drift)
        return True

    def _keep_slopes(self, dt: float) -> None:
        if not (coarse := self._coarse):
            super()._keep_slopes(dt)
            return
        coarse.engine.accept(dt)
        copy_modes(
            self.system,
            self.engine.slopes.coefficients,
            coarse.system,
            coarse.engine.last_slopes.coefficients,
        )
        self.engine.keep_slopes(dt, has_values=False)
        _hand_over(coarse, self)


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
