"""Iterating on the stage equations until they are solved to a tolerance."""

import functools
import math
from abc import abstractmethod

import numpy as np

from heqcore.discrete.state import State
from heqcore.kernels import Operation, cached_method, perform
from heqcore.solvers.anderson import Anderson
from heqcore.solvers.interface import Accuracy, Outcome, Solver
from heqcore.solvers.penalties import Penalties
from heqcore.solvers.stages import Problem
from heqcore.solvers.unknowns import Unknowns

ROUND_OFF = 1e-15
# A field whose slopes grow by this factor in one iteration has only now been reached by the others' motion.
WAKING = 1e3


def _relative_size(sizes: list[float], units: list[float]) -> float:
    return math.hypot(*[size / unit for size, unit in zip(sizes, units, strict=True)])


class Iteration(Solver):
    """Anderson-accelerated iteration on a preconditioned residual.

    The error left is taken as Θ/(1 − Θ) times the last correction, with Θ the rate of contraction
    (Hairer and Wanner, Solving Ordinary Differential Equations II, Section IV.8).
    """

    _mixer: Anderson

    @abstractmethod
    def _begin(self, problem: Problem, accuracy: Accuracy) -> Accuracy:
        """Take up the guess. Returns the accuracy to which the corrections are held."""

    @abstractmethod
    def _correct(self, problem: Problem, iteration: int) -> list[list[float]]:
        """Write the next correction to the mixer. Returns its size and the slopes' by field, and any more."""

    @abstractmethod
    def _accept(self, problem: Problem, accuracy: Accuracy, sizes: list[list[float]]) -> bool:
        """Whether a small correction means a solution, by a test that no preconditioner can fake."""

    def _update(self, problem: Problem, units: list[float] | None) -> None:
        """Move by that correction, mixed with the earlier ones. New ``units`` restart the mixing."""
        if units:
            self._mixer.restart_with(units)
        self._mixer.update()

    def _take_up(self, problem: Problem, penalties: Penalties | Unknowns) -> None:
        penalties.begin(problem)
        penalties.linearise(problem)

    def _least_share_left(self) -> float:
        """The error is taken as at least this share of the last correction.

        Any work is measured at the last iterate but one, so that must then be a solution too.
        """
        form = self.stages.system.form
        return 1.0 if form.sources or form.noises else 0.0

    @functools.cached_property
    def _penalties(self) -> Penalties:
        return Penalties(self.stages)

    @functools.cached_property
    def _unknowns(self) -> Unknowns | None:
        stages = self.stages
        return (
            Unknowns(stages)
            if stages.responses and stages.responses.roots and np.triu(stages.a).any()
            else None
        )

    @cached_method
    def _make_real(self, slopes: State) -> list[Operation]:
        return self.stages.system.space.bind_make_real(slopes.coefficients)

    def solve(self, problem: Problem, accuracy: Accuracy) -> Outcome:
        system, penalties = self.stages.system, None
        perform(self._make_real(problem.slopes))
        accuracy = self._begin(problem, accuracy)
        if unknowns := self._unknowns:
            self._take_up(problem, unknowns)
        if system.form.penalised and problem.frozen is None and np.triu(self.stages.a).any():
            self._take_up(problem, penalties := self._penalties)

        scales, least_share_left = system.sizes(problem.reading), self._least_share_left()
        solved, contraction = False, accuracy.contraction
        previous = record = last_slopes = [math.inf] * system.fields
        record_at = 0
        for iteration in range(accuracy.limit):
            sizes = self._correct(problem, iteration)
            if penalties:
                penalties.amend(self._mixer.slot, sizes)
            if unknowns:
                unknowns.amend(self._mixer.slot, sizes)
            corrections, slopes = sizes[:2]
            floors = [ROUND_OFF * max(pair) for pair in zip(scales, slopes, strict=True)]
            allowed = list(map(max, accuracy.allowed(slopes), floors))
            # The fields have their own units, so each counts against the error that it is allowed.
            size, least, last = (_relative_size(each, allowed) for each in (corrections, record, previous))
            woken = 0 < iteration < system.fields and any(
                now > WAKING * before for now, before in zip(slopes, last_slopes, strict=True)
            )
            if not (size < (math.inf if woken else max(1e3 * least, 1.0)) and max(slopes) < 1e100):
                break
            self._update(problem, allowed if woken or not iteration else None)

            if iteration == 0:  # An old figure is trusted less at each step, until it is measured again.
                ratio = contraction = min(1.0, 1.5 * contraction)
            else:
                ratio = max(size / last, 1e-3) if last else 1e-3
                contraction = min(1.0, ratio) if iteration == 1 else contraction
            share_left = max(least_share_left, min(ratio / max(1 - ratio, 1e-6), 2.0))
            if size < least / 2 or woken:
                record, record_at = corrections, iteration
            # A large step amplifies round-off, which may be all that is left.
            settled = iteration - record_at >= 3
            small = all(
                share_left * correction <= most or (settled and correction < 1e3 * floor)
                for correction, most, floor in zip(corrections, allowed, floors, strict=True)
            )
            solved = small and self._accept(problem, accuracy, sizes)
            if solved or iteration - record_at >= accuracy.patience:
                break
            previous, last_slopes = corrections, slopes
        if penalties:
            penalties.end()
        return Outcome(solved, self.stages, iteration + 1, slopes, contraction)
