"""Iterating on the stage equations until they are solved to a tolerance."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from heqcore.discrete.domain import Violation
from heqcore.solvers.anderson import Anderson
from heqcore.solvers.penalties import Penalties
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


class Iteration(ABC):
    """Anderson-accelerated iteration on a preconditioned residual.

    The error left is taken as Θ/(1 − Θ) times the last correction, with Θ the rate of contraction
    (Hairer and Wanner, Solving Ordinary Differential Equations II, Section IV.8).
    """

    def __init__(self, stages: Stages, mixer: Anderson) -> None:
        self.stages, self._mixer = stages, mixer
        self.contraction = 1.0
        """By how much a first iteration has lately cut the error; it lets an easy solve stop after one."""
        self.last_iterations = 0
        self.slope_sizes = np.zeros(stages.system.fields)
        """Of each field, in the last attempt."""
        self.iterations = 0
        """Since they were last collected."""

    @abstractmethod
    def _begin(self, problem: Problem) -> None:
        """Take up the guess."""

    @abstractmethod
    def _take_up(self, problem: Problem, penalties: Penalties) -> None:
        """Begin and linearise them at the guess."""

    @abstractmethod
    def _correct(self, problem: Problem, iteration: int) -> list[list[float]]:
        """Write the next correction to the mixer. Returns its size and the slopes' by field, and any more."""

    @abstractmethod
    def _update(self, problem: Problem) -> None:
        """Move by that correction, mixed with the earlier ones."""

    @abstractmethod
    def _accept(self, problem: Problem, sizes: list[list[float]]) -> bool:
        """Whether a small correction means a solution, by a test that no preconditioner can fake."""

    def _persist(self, problem: Problem, target: Target) -> bool:
        """A last way to a solution, if there is one."""
        return False

    def _least_share_left(self) -> float:
        """The error is taken as at least this share of the last correction.

        Any work is measured at the last iterate but one, so that must then be a solution too.
        """
        form = self.stages.system.form
        return 1.0 if form.sources or form.noises else 0.0

    def forget(self) -> None:
        """Make the next solve independent of all earlier ones."""
        self.contraction, self.last_iterations = 1.0, 0

    def iterate(self, problem: Problem, target: Target, limit: int, patience: int) -> bool:
        """Whether the slopes converge in ``limit`` iterations, halving the error in every ``patience``.

        On success the slopes' coefficients are the solution, and their values are stale.
        """
        system = self.stages.system
        system.space.make_real(problem.slopes.coefficients)
        self._begin(problem)
        if not (system.form.penalised and problem.frozen is None and np.triu(self.stages.a).any()):
            return self._converge(problem, target, limit, patience, None)
        try:
            self._take_up(problem, self._penalties)
            return self._converge(problem, target, limit, patience, self._penalties)
        finally:
            self._penalties.end()

    @functools.cached_property
    def _penalties(self) -> Penalties:
        return Penalties(self.stages)

    def _converge(
        self, problem: Problem, target: Target, limit: int, patience: int, penalties: Penalties | None
    ) -> bool:
        scale, previous, record, record_at = self.stages.scale(problem), math.inf, math.inf, 0
        initial_size = self.stages.system.initial_size
        least_share_left = self._least_share_left()
        for iteration in range(limit):
            sizes = self._correct(problem, iteration)
            if penalties:
                penalties.amend(self._mixer.slot, sizes)
            corrections, slopes = sizes[:2]
            self.iterations += 1
            self.last_iterations = iteration + 1
            size = math.hypot(*corrections)
            if not size < min(1e3 * record, 1e30):
                return False
            self._update(problem)
            self.slope_sizes[:] = slopes

            if iteration == 0:  # An old figure is trusted less at each step, until it is measured again.
                ratio = self.contraction = min(1.0, 1.5 * self.contraction)
            else:
                ratio = max(size / previous, 1e-3) if previous else 1e-3
                self.contraction = min(1.0, ratio) if iteration == 1 else self.contraction
            floor = ROUND_OFF * max(scale, *slopes)
            share_left = max(least_share_left, min(ratio / max(1 - ratio, 1e-6), 2.0))
            if size < record / 2:
                record, record_at = size, iteration
            small = all(
                share_left * c <= max(most, floor)
                for c, most in zip(corrections, target(slopes), strict=True)
            )
            # A large step amplifies round-off, which may be all that is left.
            settled = iteration - record_at >= 3 and size < max(1e3 * floor, 1e-14 * initial_size)
            if (small or settled) and self._accept(problem, sizes):
                return True
            if iteration - record_at >= patience:
                return False
            previous = size
        return False

    def iterate_afresh(self, problem: Problem, target: Target) -> bool:
        """A guess from far away may have led astray, and the largest curvature is the safe shift."""
        problem.slopes.clear()
        self.contraction = 1.0
        safe = problem.made_safe()
        return self.iterate(safe, target, limit=1000, patience=30) or self._persist(problem, target)
