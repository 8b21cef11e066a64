"""Solving the stage equations to a tolerance."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from heqcore.discrete.system import Violation
from heqcore.solvers.anderson import Anderson
from heqcore.solvers.newton import solve_by_newton
from heqcore.solvers.residual_test import ResidualTest
from heqcore.solvers.stages import Problem, Stages

# The error allowed in each field, from the size of each one's slopes. These are lists because, between
# passes that empty the caches, a call into NumPy costs more than its arithmetic saves.
Target = Callable[[list[float]], list[float]]

ROUND_OFF = 1e-15
UNSOLVED = "the equations of a step could not be solved"


class StepFailure(Exception):
    """A step could not be taken; the message says why. ``violation`` is how it left the model's domain."""

    def __init__(self, message: str, violation: Violation | None = None) -> None:
        super().__init__(violation.text if violation else message)
        self.violation = violation


class Solver:
    """Anderson-accelerated iteration on the preconditioned residual, with slower and surer fallbacks.

    The error left is taken as Θ/(1 − Θ) times the last correction, with Θ the rate of contraction
    (Hairer and Wanner, Solving Ordinary Differential Equations II, Section IV.8).
    """

    def __init__(self, stages: Stages, residual_test: ResidualTest | None) -> None:
        """With no ``residual_test`` the hidden error is not tested, so the result is good only as a guess."""
        self.stages, self._residual_test = stages, residual_test
        self._mixer = Anderson(stages.shape, stages.system.threads)
        self.contraction = 1.0
        """By how much a first iteration has lately cut the error; it lets an easy solve stop after one."""
        self.persistent = True
        """Whether to try the fallbacks."""
        self.last_iterations = 0
        self.slope_sizes = np.zeros(stages.system.fields)
        """Of each field, in the last attempt."""
        self.iterations = 0
        """Since they were last collected."""

    def forget(self) -> None:
        """Make the next solve independent of all earlier ones."""
        self.contraction, self.last_iterations = 1.0, 0

    def scale(self, problem: Problem) -> float:
        """The size of the state. A field that decays is followed for ten decades."""
        return max(problem.reading.size, 1e-10 * self.stages.system.initial_size, 1e-25)

    def iterate(self, problem: Problem, target: Target, limit: int, patience: int) -> bool:
        """Whether the slopes converge in ``limit`` iterations, halving the error in every ``patience``.

        Both grow where a mobility varies. On success the slopes' coefficients are the solution, and
        their values are stale.
        """
        sqrt_condition = problem.reading.sqrt_condition
        limit, patience = round(sqrt_condition * limit), round(sqrt_condition * patience)
        self.stages.system.space.make_real(problem.slopes.coefficients)
        self._mixer.start(problem.slopes.coefficients)
        scale, previous, record, record_at = self.scale(problem), math.inf, math.inf, 0
        initial_size = self.stages.system.initial_size
        for iteration in range(limit):
            if iteration:
                self.stages.to_values(problem.slopes)
            corrections, slopes, hidden = self.stages.correct(problem, self._mixer.slot)
            self.iterations += 1
            self.last_iterations = iteration + 1
            size = math.hypot(*corrections)
            if not size < min(1e3 * record, 1e30):
                return False
            self._mixer.update()
            self.slope_sizes[:] = slopes

            if iteration == 0:  # An old figure is trusted less at each step, until it is measured again.
                ratio = self.contraction = min(1.0, 1.5 * self.contraction)
            else:
                ratio = max(size / previous, 1e-3)
                self.contraction = min(1.0, ratio) if iteration == 1 else self.contraction
            floor = ROUND_OFF * max(scale, *slopes)
            share_left = min(ratio / max(1 - ratio, 1e-6), 2.0)
            if size < record / 2:
                record, record_at = size, iteration
            small = all(
                share_left * c <= max(most, floor)
                for c, most in zip(corrections, target(slopes), strict=True)
            )
            # A large step amplifies round-off, which may be all that is left.
            settled = iteration - record_at >= 3 and size < max(1e3 * floor, 1e-14 * initial_size)
            if (small or settled) and self._proven(problem, hidden, slopes):
                return True
            if iteration - record_at >= patience:
                return False
            previous = size
        return False

    def _proven(self, problem: Problem, hidden: list[float], slopes: list[float]) -> bool:
        return self._residual_test is None or self._residual_test.passes(problem, hidden, slopes)

    def solve(self, problem: Problem, tolerance: float) -> None:
        """Solve from the guess in ``problem`` by any means, or raise StepFailure."""

        scale = self.scale(problem)
        if self.stages.system.varying:  # The dissipation is then known only at the last iterate but one.
            tolerance /= 100

        def target(slopes: list[float]) -> list[float]:
            # Small steps are many, so each may only add an error in proportion to its change.
            return [tolerance * min(max(scale, *slopes), 100 * max(slopes))] * len(slopes)

        if not self.iterate(problem, target, limit=400, patience=12):
            if not self.persistent:
                raise StepFailure("the solution blew up")
            # A guess from far away may have led astray, and the largest curvature is the safe shift.
            problem.slopes.clear()
            problem = replace(problem, shifts=np.maximum(problem.curvatures[2], problem.curvatures[1]))
            self.contraction = 1.0
            if not self.iterate(problem, target, limit=1000, patience=30):
                outside = self.stages.find_violation(problem)
                converged, evaluations = solve_by_newton(
                    self.stages, problem, tolerance * scale, scale, partial(self._proven, problem)
                )
                self.iterations += evaluations
                if not converged:
                    raise StepFailure(UNSOLVED, outside)
        self.stages.to_values(problem.slopes)
