"""Solving the stage equations, by whichever iteration has lately been cheaper."""

import functools
import operator

import numpy as np

from heqcore.discrete.system import LEAST_SIZE, System
from heqcore.solvers.fourier import FourierIteration
from heqcore.solvers.iteration import UNSOLVED, Iteration, StepFailure, Target
from heqcore.solvers.local.memory import may_solve_locally
from heqcore.solvers.local.solver import LocalIteration
from heqcore.solvers.local.stages import LocalStages
from heqcore.solvers.newton import solve_by_newton
from heqcore.solvers.residual_test import ResidualTest
from heqcore.solvers.round_off import is_stale, measure_round_off
from heqcore.solvers.spectral_stages import SpectralStages
from heqcore.solvers.stages import Problem, Stages
from heqcore.solvers.two_grid import TwoGridIteration

FOURIER, LOCAL = 0, 1
# A local iteration costs this many Fourier ones; on one axis, where it factorises, the second figure.
LOCAL_COST, LOCAL_COST_ON_ONE_AXIS = 2.2, 8.0
# A polynomial energy has both only if it couples fields, which makes multigrid dearer.
LOCAL_COST_IF_COUPLED = 3.0
# The local iterations that a solve is expected to take, until that has been measured
EXPECTED_ITERATIONS, EXPECTED_TO_ROUND_OFF = 8, 24
# A Fourier solve takes at least this many iterations for each unit of ``Reading.sqrt_condition``.
LEAST_FOURIER_ITERATIONS = 3
# The local iteration has more to set up at each step, so it aims at this many times the iterations.
LOCAL_ALLOWANCE = 2.0
# At each local step, the Fourier iteration's cost fades by this factor, so that it is tried again.
FADING = 0.99


class Solver:
    """Finite volumes have the local iteration, and the built-in models on a spectral grid the Fourier one.

    Other flows have both. Their ``costs`` are counted in iterations and never in seconds, so that a run
    always takes the same steps.
    """

    def __init__(
        self, system: System, a: np.ndarray, test: ResidualTest, linear: bool, splits: bool = False
    ) -> None:
        """The equations are ``linear`` if N is frozen, as in the CN and BDF schemes.

        With ``splits``, the Fourier iteration may take them in their split form.
        """
        self._system, self._a, self._test, self._linear = system, a, test, linear
        self.fourier: FourierIteration | None = None
        if system.space.name == "spectral":
            kind = FourierIteration if linear else TwoGridIteration
            self.fourier = kind(SpectralStages(system, a), test, splits)
        self.has_choice = bool(self.fourier) and may_solve_locally(system.model, system.grid, a)
        self.choice = FOURIER if self.fourier else LOCAL
        self.costs = np.zeros(2)
        """Of a step by each iteration, lately."""
        self.local_contraction = 1.0
        self.persistent = True
        """Whether to try the fallbacks."""
        self.iterations = 0
        """Since they were last collected."""
        self._local_cost = LOCAL_COST if system.grid.ndim > 1 else LOCAL_COST_ON_ONE_AXIS
        if splits and system.derivation.polynomial:
            self._local_cost = LOCAL_COST_IF_COUPLED
        self._spent = 0.0  # On the last attempt

    @functools.cached_property
    def _local(self) -> LocalIteration:
        return LocalIteration(LocalStages(self._system, self._a, self._linear), self._test)

    @property
    def _iteration(self) -> Iteration:
        return self.fourier if self.fourier and self.choice == FOURIER else self._local

    @property
    def stages(self) -> Stages:
        """Those of the last solve."""
        return self._iteration.stages

    @property
    def last_iterations(self) -> int:
        return self._iteration.last_iterations

    @property
    def split_fits(self) -> bool:
        """Whether the last solve was split, and had neither soft motion nor cross terms that it missed."""
        return bool(self.fourier and self.choice == FOURIER and self.fourier.fits)

    def sqrt_condition(self, problem: Problem) -> float:
        """As in ``Reading``, for the iteration in use."""
        return problem.reading.sqrt_condition if self.choice == FOURIER else 1.0

    def effort(self, problem: Problem) -> float:
        """The last solve's iterations, less those that no shorter step would save."""
        allowance = LOCAL_ALLOWANCE if self.choice == LOCAL else self.sqrt_condition(problem)
        return self.last_iterations / allowance

    def keep_to_own_grid(self) -> None:
        """Take no guess from a coarser grid, since the stepper has such grids of its own."""
        assert isinstance(self.fourier, TwoGridIteration)
        self.fourier.may_coarsen = False

    def forget(self) -> None:
        """Make the next solve independent of all earlier ones."""
        self.local_contraction, self.costs[:] = 1.0, 0
        if self.fourier:
            self.fourier.forget()
            self.choice = FOURIER

    def _attempt(self, problem: Problem, target: Target, limit: int, patience: int) -> bool:
        iteration = self._iteration
        if self.choice == FOURIER:
            # Where a mobility varies, it needs more iterations, however short the step.
            slower = problem.reading.sqrt_condition
            limit, patience = round(slower * limit), round(slower * patience)
            if self.has_choice:
                limit = min(limit, round(2 * self.costs[LOCAL]))
            converged = iteration.iterate(problem, target, limit, patience)
        else:
            iteration.contraction = self.local_contraction
            converged = iteration.iterate(problem, target, limit, patience)
            self.local_contraction = iteration.contraction
        self._spent = iteration.iterations * (self._local_cost if self.choice == LOCAL else 1)
        self._collect()
        return converged

    def _collect(self) -> None:
        self.iterations += self._iteration.iterations
        self._iteration.iterations = 0

    def iterate(self, problem: Problem, target: Target, limit: int, patience: int) -> bool:
        """As ``Iteration.iterate``. Where the Fourier iteration fails, the local one is tried."""
        if not self.has_choice:
            return self._attempt(problem, target, limit, patience)
        expected = EXPECTED_ITERATIONS if limit < 100 else EXPECTED_TO_ROUND_OFF
        self.costs[LOCAL] = self.costs[LOCAL] or self._local_cost * expected
        fourier = max(self.costs[FOURIER], LEAST_FOURIER_ITERATIONS * problem.reading.sqrt_condition)
        self.choice = FOURIER if fourier <= self.costs[LOCAL] else LOCAL
        guess = problem.slopes.coefficients.copy() if self.choice == FOURIER else None
        if self._attempt(problem, target, limit, patience):
            return True
        if guess is None or self.split_fits:
            return False
        self._note_cost(self._spent + 2 * self.costs[LOCAL])
        self.choice, problem.slopes.coefficients[...] = LOCAL, guess
        return self._attempt(problem, target, limit, patience)

    def _note_cost(self, cost: float) -> None:
        self.costs[self.choice] += (cost - self.costs[self.choice]) / 4

    def count_step(self, shortfall: float = 1.0) -> None:
        """After a step that its accuracy would have let be ``shortfall`` times as long."""
        if self.has_choice:
            self._note_cost(self._spent * (1.0 if self.split_fits else shortfall))
            self.costs[FOURIER] *= FADING if self.choice == LOCAL else 1

    def solve(self, problem: Problem, tolerance: float) -> None:
        """Solve from the guess in ``problem`` by any means, or raise StepFailure."""
        scales = np.maximum(problem.reading.sizes, LEAST_SIZE).tolist()
        if self._system.varying or not self.fourier:
            tolerance /= 100  # The dissipation is then known only at the last iterate but one.

        def target(slopes: list[float]) -> list[float]:
            # Small steps are many, so each may only add an error in proportion to its change.
            sizes = list(map(max, scales, slopes))
            share = tolerance * min(1.0, 100 * max(map(operator.truediv, slopes, sizes)))
            return [share * size for size in sizes]

        if not self.iterate(problem, target, limit=400, patience=12):
            if not self.persistent:
                raise StepFailure("the solution blew up")
            measure_round_off(problem, self.stages)
            converged = self._iteration.iterate_afresh(problem, target)
            self._collect()
            if not converged:
                self._solve_by_newton(problem.made_safe(), tolerance)
        if is_stale(problem, self._system):
            measure_round_off(problem, self.stages)
        self.count_step()
        self.stages.to_values(problem.slopes)

    def _solve_by_newton(self, problem: Problem, tolerance: float) -> None:
        outside = self.stages.find_violation(problem)
        if not self.fourier:  # The local iteration is Newton's method already.
            raise StepFailure(UNSOLVED, outside)
        self.choice = FOURIER
        proven = functools.partial(self._test.passes, problem)
        converged, evaluations = solve_by_newton(self.stages, problem, tolerance, proven)
        self.iterations += evaluations
        if not converged:
            raise StepFailure(UNSOLVED, outside)
