"""What a solver of the stage equations is asked, and what it answers."""

import operator
from abc import ABC, abstractmethod
from typing import NamedTuple

from heqcore.discrete.domain import Violation
from heqcore.solvers.stages import Problem, Stages

UNSOLVED = "the equations of a step could not be solved"


class StepFailure(Exception):
    """A step could not be taken; the message says why. ``violation`` is how it left the model's domain."""

    def __init__(self, message: str, violation: Violation | None = None) -> None:
        super().__init__(violation.text if violation else message)
        self.violation = violation


class Accuracy(NamedTuple):
    """How well to solve, and how long to try.

    Each list has a number for each field. They are lists because, between passes that empty the caches, a
    call into NumPy costs more than its arithmetic saves.
    """

    scales: list[float]
    """What a field's error is measured against, unless its slopes are larger."""
    of_scale: float
    """The error may be this share of the scale,"""
    of_motion: float
    """and this share of the motion of the field that moves most."""
    factors: list[float]
    """Each field's allowed error is then multiplied by these."""
    hidden_tolerance: float
    hidden_scales: list[float]
    """These two are for the ``ResidualTest``."""
    limit: int
    """The most iterations."""
    patience: int
    """The error must halve within this many."""
    amplifications: list[float] | None = None
    """If known, by what factor the error in slow motion exceeds the last correction."""
    keeps_every_digit: bool = False
    """Whether to do without single precision, whose noise would swamp a faint seed."""
    contraction: float = 1.0
    """By how much a first iteration has lately cut the error. It lets an easy solve stop after one."""
    slack: float = 1.0
    """The error may be up to this many times larger in a step whose kinks make a larger one anyway."""

    def allowed(self, slopes: list[float]) -> list[float]:
        """The root-mean-square error of each field, if its slopes are of this size."""
        scales = list(map(max, self.scales, slopes))
        share = min(self.of_scale, self.of_motion * max(map(operator.truediv, slopes, scales)))
        return [share * scale * factor for scale, factor in zip(scales, self.factors, strict=True)]

    def cautious(self, least: float) -> "Accuracy":
        """For a solver whose corrections understate its error by the ``amplifications``, or ``least``."""
        if self.amplifications is None:
            return self
        pairs = zip(self.factors, self.amplifications, strict=True)
        return self._replace(factors=[factor / max(least, own) for factor, own in pairs], amplifications=None)


class Outcome(NamedTuple):
    solved: bool
    stages: Stages
    """The solver's own, as it last evaluated them."""
    iterations: int
    slopes: list[float]
    """The root-mean-square size of each field's slopes."""
    contraction: float = 1.0
    """For the ``Accuracy`` of the next solve."""
    is_final: bool = False
    """Whether no other solver would do much better."""


class Solver(ABC):
    """It keeps nothing from one solve to the next but its memory and its bound kernels."""

    stages: Stages

    def suits(self, problem: Problem, accuracy: Accuracy) -> bool:
        """Asked just before each ``solve``, if another solver could stand in."""
        return True

    @abstractmethod
    def solve(self, problem: Problem, accuracy: Accuracy) -> Outcome:
        """From the guess in ``problem.slopes``. It leaves the solution in their coefficients alone."""
