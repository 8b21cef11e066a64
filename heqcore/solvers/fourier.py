"""The iteration on a spectral space, preconditioned with constant coefficients."""

from heqcore.solvers.anderson import Anderson
from heqcore.solvers.iteration import Iteration
from heqcore.solvers.penalties import Penalties
from heqcore.solvers.residual_test import ResidualTest
from heqcore.solvers.spectral_stages import SpectralStages
from heqcore.solvers.stages import Problem


class FourierIteration(Iteration):
    """Its iterations are the cheapest, and are few unless the coefficients range widely."""

    stages: SpectralStages

    def __init__(self, stages: SpectralStages, residual_test: ResidualTest | None) -> None:
        """With no ``residual_test`` the hidden error is not tested, so the result is good only as a guess."""
        super().__init__(stages, Anderson(stages.shape, stages.system.threads))
        self._residual_test = residual_test

    def _begin(self, problem: Problem) -> None:
        self._mixer.start(problem.slopes.coefficients)

    def _take_up(self, problem: Problem, penalties: Penalties) -> None:
        penalties.begin(problem)
        penalties.linearise(problem)

    def _correct(self, problem: Problem, iteration: int) -> list[list[float]]:
        if iteration:
            self.stages.to_values(problem.slopes)
        return self.stages.correct(problem, self._mixer.slot)

    def _update(self, problem: Problem) -> None:
        self._mixer.update()

    def _accept(self, problem: Problem, sizes: list[list[float]]) -> bool:
        _, slopes, hidden = sizes
        return self._residual_test is None or self._residual_test.passes(problem, hidden, slopes)
