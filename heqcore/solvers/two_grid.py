"""A first guess from a coarser grid, for solutions that leave the upper half of their wavenumbers empty.

This is nested iteration, as in full multigrid, with the transfers done by truncating the spectrum.
"""

import functools
import math

import numpy as np

from heqcore.discrete.regridding import copy_modes, count_work_of, on_grid, share_constants
from heqcore.kernels import Arena
from heqcore.solvers.fourier import FourierIteration
from heqcore.solvers.iteration import Target
from heqcore.solvers.spectral_stages import SpectralStages
from heqcore.solvers.stages import Problem

# On a smaller grid, or in an easier solve, a coarse solve costs more than it saves.
LEAST_POINTS = 128 * 128
LEAST_ITERATIONS = 4
# The upper modes may hold at most this many times the error that the solve is allowed.
TAIL = 10.0


class _Level:
    """The same equations on a grid with half the points along each long axis."""

    def __init__(self, fine: SpectralStages, splits: bool, arena: Arena) -> None:
        system = fine.system
        shape = tuple(points if points < 16 else 2 * -(-points // 4) for points in system.grid.shape)
        self.arena, self.system = arena, on_grid(system, shape, arena.rows)
        self.solver = TwoGridIteration(SpectralStages(self.system, fine.a), None, splits)
        self.base = self.system.allocate()
        self.slopes = self.system.allocate(len(fine.a), slopes=True)


class TwoGridIteration(FourierIteration):
    """Does most of its iterations on the coarse grid, where it can.

    The result is tested on the full grid like any other, so the coarse grid affects only the cost.
    """

    allowed_tail = TAIL

    def forget(self) -> None:
        super().forget()
        self.allowed_tail = TAIL

    @functools.cached_property
    def _level(self) -> _Level:
        return _Level(self.stages, self.splits, self.idle_memory())

    @functools.cached_property
    def may_coarsen(self) -> bool:
        system, form = self.stages.system, self.stages.system.form
        return not (system.has_dependents or form.driven or form.arrays or form.equilibria)

    @functools.cached_property
    def _upper_weights(self) -> np.ndarray:
        space = self.stages.operators.space
        weights = space.band(0.5)
        np.subtract(1, weights, out=weights)
        weights *= space.weights
        return weights

    def _tail(self, problem: Problem, target: Target) -> float:
        """The upper modes in units of the allowed error; infinite if the coarse grid is of no use anyway."""
        system, reading = self.stages.system, problem.reading
        # The coarse grid takes the auxiliary variables as defined, so they must not have drifted.
        drifted = abs(reading.modified_energy - reading.energy) > 1e-13 * reading.energy_scale
        if (
            self.last_iterations < LEAST_ITERATIONS
            or system.grid.size < LEAST_POINTS
            or drifted
            or self.keeps_every_digit
            or not self.may_coarsen
            or problem.shifts is not None
        ):
            return math.inf
        tails = self.stages.operators.weighted_norms(problem.base.coefficients, self._upper_weights)
        return float((tails / target(self.slope_sizes.tolist())).max())

    def iterate(self, problem: Problem, target: Target, limit: int, patience: int) -> bool:
        self.is_split = False  # The target asks, and a restart would not know of the last solve.
        self.allowed_tail = min(TAIL, 1.05 * self.allowed_tail)
        tail = self._tail(problem, target)
        if not tail <= self.allowed_tail:
            return super().iterate(problem, target, limit, patience)
        system, space, level = self.stages.system, self.stages.operators.space, self._level
        coarse, solver = level.system, level.solver
        share_constants(coarse, system)
        level.arena.clear()
        for own, fine in ((level.base, problem.base), (level.slopes, problem.slopes)):
            copy_modes(coarse, own.coefficients, system, fine.coefficients)
        coarse.to_values(level.base.coefficients, level.base.values)
        coarse.define_auxiliaries(level.base)
        solver.stages.to_values(level.slopes)

        solver.contraction, solver.last_iterations, solver.iterations = 1.0, self.last_iterations, 0
        solver.slope_sizes[:], solver.allowed_tail = self.slope_sizes, 1.0
        posed = Problem(level.base, level.slopes, problem.dt, problem.reading)
        converged = solver.iterate(
            posed, lambda slopes: [most / 2 for most in target(slopes)], limit, patience
        )
        self.iterations += count_work_of(system, coarse, solver.iterations)
        if not converged:
            return False

        for row in np.ndindex(problem.slopes.coefficients.shape[:-1]):  # The upper modes keep their guess.
            space.copy_modes(
                problem.slopes.coefficients[row],
                solver.stages.operators.space,
                level.slopes.coefficients[row],
            )
        self.stages.to_values(problem.slopes)
        self.contraction = 1 / 3  # The guess has passed its test once; a correction as small confirms it.
        converged = super().iterate(problem, target, limit, patience)
        if self.last_iterations > 2:  # The coarse grid missed too much, so ask for a smaller tail.
            self.allowed_tail = tail / 4
        self.last_iterations += solver.last_iterations * 2 // 3
        return converged
