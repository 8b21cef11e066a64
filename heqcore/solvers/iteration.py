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
# A field whose slopes grow by this factor in one iteration has only now been reached by the others' motion.
WAKING = 1e3
UNSOLVED = "the equations of a step could not be solved"


def _relative_size(sizes: list[float], units: list[float]) -> float:
    return math.hypot(*[size / unit for size, unit in zip(sizes, units, strict=True)])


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
        system = self.stages.system
        scales, least_share_left = system.sizes(problem.reading), self._least_share_left()
        previous = record = last_slopes = [math.inf] * system.fields
        record_at = 0
        for iteration in range(limit):
            sizes = self._correct(problem, iteration)
            if penalties:
                penalties.amend(self._mixer.slot, sizes)
            corrections, slopes = sizes[:2]
            self.iterations += 1
            self.last_iterations = iteration + 1
            floors = [ROUND_OFF * max(pair) for pair in zip(scales, slopes, strict=True)]
            allowed = list(map(max, target(slopes), floors))
            # The fields have their own units, so each counts against the error that it is allowed.
            size, least, last = (_relative_size(each, allowed) for each in (corrections, record, previous))
            woken = 0 < iteration < system.fields and any(
                now > WAKING * before for now, before in zip(slopes, last_slopes, strict=True)
            )
            if not (size < (math.inf if woken else max(1e3 * least, 1.0)) and max(slopes) < 1e100):
                return False
            if not iteration or woken:
                self._weigh(allowed)
            self._update(problem)
            self.slope_sizes[:] = slopes

            if iteration == 0:  # An old figure is trusted less at each step, until it is measured again.
                ratio = self.contraction = min(1.0, 1.5 * self.contraction)
            else:
                ratio = max(size / last, 1e-3) if last else 1e-3
                self.contraction = min(1.0, ratio) if iteration == 1 else self.contraction
            share_left = max(least_share_left, min(ratio / max(1 - ratio, 1e-6), 2.0))
            if size < least / 2 or woken:
                record, record_at = corrections, iteration
            # A large step amplifies round-off, which may be all that is left.
            settled = iteration - record_at >= 3
            small = all(
                share_left * correction <= most or (settled and correction < 1e3 * floor)
                for correction, most, floor in zip(corrections, allowed, floors, strict=True)
            )
            if small and self._accept(problem, sizes):
                return True
            if iteration - record_at >= patience:
                return False
            previous, last_slopes = corrections, slopes
        return False

    def _weigh(self, allowed: list[float]) -> None:
        """Begin to mix with the present correction, counting each field's against its ``allowed`` error."""
        mixer = self._mixer
        if mixer.place:
            mixer.slots[0][...] = mixer.slot
        mixer.restart()
        mixer.units[:] = allowed

    def iterate_afresh(self, problem: Problem, target: Target) -> bool:
        """A guess from far away may have led astray, and the largest curvature is the safe shift."""
        problem.slopes.clear()
        self.contraction = 1.0
        safe = problem.made_safe()
        return self.iterate(safe, target, limit=1000, patience=30) or self._persist(problem, target)
