"""The iteration on a spectral space, preconditioned with constant coefficients."""

import functools

import numpy as np

from heqcore.kernels import Arena
from heqcore.solvers.anderson import Anderson
from heqcore.solvers.iteration import ROUND_OFF, Iteration, Target
from heqcore.solvers.penalties import Penalties
from heqcore.solvers.residual_test import ResidualTest
from heqcore.solvers.spectral_stages import SpectralStages
from heqcore.solvers.split.scope import mixing_depth
from heqcore.solvers.split.stages import MAX_OVERSTATEMENT, SplitStages
from heqcore.solvers.stages import Problem

# With several fields, a split solve that wanders for longer may settle on a false root, beyond a ridge of the
# energy.
MOST_COUPLED_ITERATIONS = 14
# Single precision holds corrections from this size's inverse up to it, with room to spare.
SINGLE_RANGE = 1e30


def _in_single_range(sizes: list[float], target: Target) -> bool:
    if min(sizes) * ROUND_OFF > 1 / SINGLE_RANGE:
        return max(sizes) < SINGLE_RANGE
    pairs = zip(sizes, target(sizes), strict=True)
    return all(size < SINGLE_RANGE and (most > 1 / SINGLE_RANGE or not size) for size, most in pairs)


class FourierIteration(Iteration):
    """Its iterations are the cheapest, and are few unless the coefficients range widely.

    If it ``splits``, it takes the equations in their split form in the steps which that suits.
    """

    stages: SpectralStages

    def __init__(
        self, stages: SpectralStages, residual_test: ResidualTest | None, splits: bool = False
    ) -> None:
        """With no ``residual_test`` the hidden error is not tested, so the result is good only as a guess."""
        self._depth = depth = mixing_depth(stages.system.derivation, stages.system.grid, splits)
        self._single_mixer = Anderson(
            stages.shape, stages.system.threads, depth=depth, rows=stages.system.rows
        )
        super().__init__(stages, self._single_mixer)
        self._residual_test, self.splits = residual_test, splits
        self.is_split = False
        """Whether the last solve was."""
        self.keeps_every_digit = False
        """Whether to do without single precision, whose noise would swamp a faint seed."""

    @functools.cached_property
    def _split(self) -> SplitStages:
        return SplitStages(self.stages, self._single_mixer.memory)

    @functools.cached_property
    def _double_mixer(self) -> Anderson:
        return Anderson(self.stages.shape, self.stages.system.threads, np.float64, self._depth)

    def idle_memory(self) -> Arena:
        """For work on another grid, between this one's solves."""
        return Arena(self._single_mixer.memory)

    @property
    def fits(self) -> bool:
        """Whether the last solve was split, and no other iteration would do much better."""
        return self.is_split and self._split.overstatement < MAX_OVERSTATEMENT

    def iterate(self, problem: Problem, target: Target, limit: int, patience: int) -> bool:
        self.is_split, self._mixer = self.splits, self._single_mixer  # The target asks.
        self.is_split = self.splits and not self.keeps_every_digit and self._split.tune(problem, target)
        if not self.is_split:
            return self._iterate_on_slopes(problem, target, limit, patience)
        if self.stages.system.fields > 1:
            limit = min(limit, MOST_COUPLED_ITERATIONS)
        try:
            return super().iterate(problem, target, limit, patience)
        finally:
            self._split.end()

    def _iterate_on_slopes(self, problem: Problem, target: Target, limit: int, patience: int) -> bool:
        """The corrections are kept in single precision if that has the range for them."""
        sizes = problem.reading.sizes.tolist()
        if not self.keeps_every_digit and _in_single_range(sizes, target):
            if super().iterate(problem, target, limit, patience):
                return True
            # A field that starts from 0 shows its size only in its slopes.
            sizes = [size or slope for size, slope in zip(sizes, self.slope_sizes.tolist(), strict=True)]
            if _in_single_range(sizes, target):
                return False
            problem.slopes.clear()
        self._mixer = self._double_mixer
        return super().iterate(problem, target, limit, patience)

    def _least_share_left(self) -> float:
        """A split solve contracts so unevenly that one good iteration says little of the next."""
        return 1.0 if self.is_split else super()._least_share_left()

    def _begin(self, problem: Problem) -> None:
        if self.is_split:
            self._split.begin(problem)
        else:
            self._mixer.start(problem.slopes.coefficients)

    def _take_up(self, problem: Problem, penalties: Penalties) -> None:
        penalties.begin(problem)
        penalties.linearise(problem)

    def _correct(self, problem: Problem, iteration: int) -> list[list[float]]:
        if self.is_split:
            return self._split.iterate(first=not iteration)
        if iteration:
            self.stages.to_values(problem.slopes)
        return self.stages.correct(problem, self._mixer.slot)

    def _weigh(self, allowed: list[float]) -> None:
        if not self.is_split:
            super()._weigh(allowed)

    def _update(self, problem: Problem) -> None:
        if not self.is_split:
            self._mixer.update()

    def _accept(self, problem: Problem, sizes: list[list[float]]) -> bool:
        test = self._residual_test
        if self.is_split:
            change, dissipation = self._split.powers(problem)
            return not test or test.balances(
                problem, [change], [dissipation], [0.0], test.lag_share(sizes[1])
            )
        _, slopes, hidden = sizes
        return not test or test.passes(problem, hidden, slopes)
