"""The solver on a spectral space, preconditioned with constant coefficients."""

import functools
import math

import numpy as np

from heqcore.solvers.anderson import Anderson, stacks_for
from heqcore.solvers.interface import Accuracy, Outcome
from heqcore.solvers.iteration import ROUND_OFF, Iteration
from heqcore.solvers.residual_test import ResidualTest
from heqcore.solvers.spectral_stages import SpectralStages
from heqcore.solvers.stages import ITERATES, Problem

# Single precision holds corrections from this size's inverse up to it, with room to spare.
SINGLE_RANGE = 1e30


def _in_single_range(sizes: list[float], accuracy: Accuracy) -> bool:
    if min(sizes) * ROUND_OFF > 1 / SINGLE_RANGE:
        return max(sizes) < SINGLE_RANGE
    pairs = zip(sizes, accuracy.allowed(sizes), strict=True)
    return all(size < SINGLE_RANGE and (most > 1 / SINGLE_RANGE or not size) for size, most in pairs)


class FourierSolver(Iteration):
    """Its iterations are the cheapest, and are few unless the coefficients range widely."""

    stages: SpectralStages

    def __init__(self, stages: SpectralStages, test: ResidualTest, depth: int) -> None:
        """It mixes this many earlier iterates."""
        self.stages, self._test, system = stages, test, stages.system
        self._shape = (stacks_for(depth), *stages.shape[:-1]), system.space.size
        memory = system.space.workspace.rows(ITERATES, *self._shape, np.float32)
        self._single_mixer = Anderson(memory, system.device)

    @functools.cached_property
    def _double_mixer(self) -> Anderson:
        device = self.stages.system.device
        return Anderson(device.rows(*self._shape), device)

    def solve(self, problem: Problem, accuracy: Accuracy) -> Outcome:
        """The corrections are kept in single precision if that has the range for them."""
        accuracy = accuracy.cautious(math.sqrt(problem.reading.sqrt_condition))
        sizes = problem.reading.sizes.tolist()
        if not accuracy.keeps_every_digit and _in_single_range(sizes, accuracy):
            self._mixer = self._single_mixer
            outcome = super().solve(problem, accuracy)
            # A field that starts from 0 shows its size only in its slopes.
            sizes = [size or slope for size, slope in zip(sizes, outcome.slopes, strict=True)]
            if outcome.solved or _in_single_range(sizes, accuracy):
                return outcome
            problem.slopes.clear(self.stages.system.device)
        self._mixer = self._double_mixer
        return super().solve(problem, accuracy)

    def _begin(self, problem: Problem, accuracy: Accuracy) -> Accuracy:
        self._mixer.start(problem.slopes.coefficients)
        return accuracy

    def _correct(self, problem: Problem, iteration: int) -> list[list[float]]:
        if iteration:
            self.stages.system.fill_values(problem.slopes)
        return self.stages.correct(problem, self._mixer.slot)

    def _accept(self, problem: Problem, accuracy: Accuracy, sizes: list[list[float]]) -> bool:
        _, slopes, hidden = sizes
        return self._test.passes(problem, accuracy, hidden, slopes)
