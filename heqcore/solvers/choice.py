"""Which solver takes each step. It goes by the model and by counts, so a run always takes the same steps."""

import functools

import numpy as np

from heqcore.discrete.state import Reading
from heqcore.discrete.system import LEAST_SIZE, System
from heqcore.solvers import last_resorts
from heqcore.solvers.fourier import FourierSolver
from heqcore.solvers.interface import UNSOLVED, Accuracy, Outcome, Solver, StepFailure
from heqcore.solvers.local.memory import may_solve_locally
from heqcore.solvers.local.solver import LocalSolver
from heqcore.solvers.local.stages import LocalStages
from heqcore.solvers.preconditioner import order_of_cross_terms
from heqcore.solvers.residual_test import ResidualTest
from heqcore.solvers.round_off import is_stale, measure_round_off
from heqcore.solvers.spectral_stages import SpectralStages
from heqcore.solvers.split.scope import mixing_depth
from heqcore.solvers.split.solver import SplitSolver
from heqcore.solvers.stages import Problem, Stages

# The two families of solvers: those that work by transforms, and the one that works cell by cell.
SPECTRAL, LOCAL = 0, 1
# A local iteration costs this many Fourier ones; on one axis, where it factorises, the second figure.
LOCAL_COST, LOCAL_COST_ON_ONE_AXIS = 2.2, 8.0
# Fields that the energy couples fill each cell's block, which makes multigrid dearer.
LOCAL_COST_IF_COUPLED = 5.0
# Differences miss how constant cross terms of derivatives cancel the fields' own, so local solves often fail.
# Beyond this order of such a term, they are not worth trying.
LOCAL_COST_IF_CROSSED, HIGHEST_CROSSED = 6.0, 2
# A curved constraint fills each cell's block. Its mobility vanishes only across it, where nothing moves.
LOCAL_COST_IF_PROJECTED = 7.0
# The local iterations that a solve is expected to take, until that has been measured
EXPECTED_ITERATIONS, EXPECTED_TO_ROUND_OFF = 8, 24
# A Fourier solve takes at least this many iterations for each unit of ``Reading.sqrt_condition``.
LEAST_FOURIER_ITERATIONS = 3
# The local iteration has more to set up at each step, so it aims at this many times the iterations.
LOCAL_ALLOWANCE = 2.0
# No shorter step makes an equilibrium field easier to solve for, so while it converges it has this many.
EQUILIBRIUM_ITERATIONS = 150
# At each local step, the Fourier iteration's cost fades by this factor, so that it is tried again.
FADING = 0.99
# The hidden error is a worst case, and is mostly far above the true one, so a fixed step's tolerance for it
# is at least this.
HIDDEN_TOLERANCE = 1e-6


class Experience:
    """What the solves so far tell of the next."""

    def __init__(self) -> None:
        self.family = SPECTRAL
        """That of the last solve."""
        self.costs, self.contractions = np.zeros(2), np.ones(2)
        """Of a step by each family, lately. The costs are counted in Fourier iterations."""
        self.is_pressed, self.pressure = False, 0.0
        """Whether the last solve was against bounds, and how hard they pushed."""
        self.multipliers: np.ndarray | None = None
        """Those of the bounds, if there are any."""

    def forget(self) -> None:
        self.family, self.costs[:], self.contractions[:] = SPECTRAL, 0.0, 1.0
        self.is_pressed, self.pressure = False, 0.0


def fixed_accuracy(system: System, reading: Reading, tolerance: float) -> Accuracy:
    """For a step that has no error estimate, and so is solved nearly to round-off."""
    hidden_tolerance = max(HIDDEN_TOLERANCE, 50 * tolerance)
    if system.varying or system.space.name != "spectral":
        tolerance /= 100  # The dissipation is then known only at the last iterate but one.
    return Accuracy(
        scales=np.maximum(reading.sizes, LEAST_SIZE).tolist(),
        of_scale=tolerance,
        of_motion=100 * tolerance,  # Small steps are many, so each may only err in proportion to its change.
        factors=[1.0] * system.fields,
        hidden_tolerance=hidden_tolerance,
        hidden_scales=reading.fluctuations.tolist(),
        limit=400,
        patience=12,
    )


class Chooser:
    """Finite volumes have the local solver, and the built-in models on a spectral grid the spectral ones.

    Other flows have both families, and take the one that has lately been cheaper.
    """

    def __init__(
        self,
        system: System,
        a: np.ndarray,
        initial: Reading,
        experience: Experience,
        linear: bool = False,
        splits: bool = False,
    ) -> None:
        """The equations are ``linear`` if N is frozen, as in CN and BDF. ``splits`` adds that solver."""
        self.system, self._a, self._linear, self.experience = system, a, linear, experience
        self._test = ResidualTest(system, initial)
        self._spectral: list[Solver] = []
        """The first that suits a step takes it. The last suits all."""
        if system.space.name == "spectral":
            parts = (
                SpectralStages(system, a),
                self._test,
                mixing_depth(system.derivation, system.grid, splits),
            )
            self._spectral.append(FourierSolver(*parts))
            if splits:
                self._spectral.insert(0, SplitSolver(*parts))
        self._has_both = bool(self._spectral) and may_solve_locally(system.model, system.grid, a)
        crossed = order_of_cross_terms(system) if self._has_both and not system.has_flux else 0
        self._has_both &= crossed <= HIGHEST_CROSSED or not system.derivation.polynomial
        self.may_be_local = self._has_both or not self._spectral
        self._local_cost = LOCAL_COST if system.grid.ndim > 1 else LOCAL_COST_ON_ONE_AXIS
        if len({channel.field for channel in system.form.coupled_channels}) > 1:
            self._local_cost = max(self._local_cost, LOCAL_COST_IF_COUPLED)
        if crossed:
            self._local_cost = max(self._local_cost, LOCAL_COST_IF_CROSSED)
        if system.form.limits.can_stray and system.form.cross_mobilities:
            self._local_cost = max(self._local_cost, LOCAL_COST_IF_PROJECTED)
        self.persistent = True
        """Whether to try the last resorts."""
        self.iterations = 0
        """Since they were last collected."""

    @functools.cached_property
    def _local(self) -> Solver:
        return LocalSolver(LocalStages(self.system, self._a, self._linear), self._test)

    @property
    def is_pressed(self) -> bool:
        """Whether the last solve was against bounds."""
        return False

    def pushes(self, outcome: Outcome) -> np.ndarray | float:
        """By how much any bounds held each field back in the last solve."""
        return 0.0

    @property
    def _is_local(self) -> bool:
        return self.experience.family == LOCAL or not self._spectral

    @property
    def stages(self) -> Stages:
        """Those of the last solve."""
        return (self._local if self._is_local else self._spectral[-1]).stages

    def solve(self, problem: Problem, accuracy: Accuracy) -> Outcome:
        """As a ``Solver`` does. Where a spectral one fails, the local one is tried."""
        experience, costs, device = self.experience, self.experience.costs, self.system.device
        # Where a mobility varies, a spectral solver needs more iterations, however short the step.
        slower, guess = problem.reading.sqrt_condition, None
        limit, patience = round(slower * accuracy.limit), round(slower * accuracy.patience)
        if self._has_both:
            expected = EXPECTED_ITERATIONS if accuracy.limit < 100 else EXPECTED_TO_ROUND_OFF
            costs[LOCAL] = costs[LOCAL] or self._local_cost * expected
            is_cheaper = max(costs[SPECTRAL], LEAST_FOURIER_ITERATIONS * slower) <= costs[LOCAL]
            experience.family, limit = SPECTRAL if is_cheaper else LOCAL, min(limit, round(2 * costs[LOCAL]))
            if is_cheaper:
                guess = self.system.space.workspace.rows(
                    "guess", self.stages.shape[:-1], self.stages.shape[-1]
                )
                device.copy(guess, problem.slopes.coefficients)

        if not self._is_local:
            solver = next(each for each in self._spectral if each.suits(problem, accuracy))
            contraction = experience.contractions[SPECTRAL].item()
            longer = accuracy._replace(limit=limit, patience=patience, contraction=contraction)
            outcome = self._noted(solver.solve(problem, longer))
            if guess is not None and not (outcome.solved or outcome.is_final):
                self._note_cost(outcome.iterations + 2 * costs[LOCAL])
                device.copy(problem.slopes.coefficients, guess)
                experience.family = LOCAL
        if self._is_local:
            contraction = experience.contractions[LOCAL].item()
            limit = max(accuracy.limit, EQUILIBRIUM_ITERATIONS * bool(self.system.form.equilibria))
            longer = accuracy._replace(limit=limit, contraction=contraction)
            outcome = self._noted(self._local.solve(problem, longer))

        if not outcome.solved or is_stale(problem, self.system):
            measure_round_off(problem, outcome.stages)
        return outcome

    def insist(self, problem: Problem, accuracy: Accuracy) -> Outcome:
        """Solve by any means, and fill in the slopes' values too, or raise StepFailure."""
        if not (outcome := self.solve(problem, accuracy)).solved:
            if self.system.form.limits.can_stray:  # The last resorts know nothing of them.
                raise StepFailure(UNSOLVED)
            if not self.persistent:
                raise StepFailure("the solution blew up")
            outcome = self._by_last_resorts(problem, accuracy)
        self.count_step(outcome)
        self.system.fill_values(problem.slopes)
        return outcome

    def _by_last_resorts(self, problem: Problem, accuracy: Accuracy) -> Outcome:
        solver = self._local if self._is_local else self._spectral[-1]
        outcome = self._noted(last_resorts.from_zero(solver, problem, accuracy))
        if not outcome.solved and self._is_local:
            outcome = self._noted(last_resorts.by_continuation(solver, problem, accuracy))
        outside = None if outcome.solved else self.stages.find_violation(problem)
        if not outcome.solved and self._spectral:  # The local solver is Newton's method already.
            self.experience.family = SPECTRAL
            outcome = self._noted(
                last_resorts.by_newton(self.stages, self._test, problem.made_safe(), accuracy)
            )
        if not outcome.solved:
            raise StepFailure(UNSOLVED, outside)
        return outcome

    def _noted(self, outcome: Outcome) -> Outcome:
        self.experience.contractions[int(self._is_local)] = outcome.contraction
        self.iterations += outcome.iterations
        return outcome

    def _note_cost(self, cost: float) -> None:
        costs, family = self.experience.costs, self.experience.family
        costs[family] += (cost - costs[family]) / 4

    def effort(self, problem: Problem, outcome: Outcome) -> float:
        """The last solve's iterations, less those that no shorter step would save."""
        return outcome.iterations / (LOCAL_ALLOWANCE if self._is_local else problem.reading.sqrt_condition)

    def count_step(self, outcome: Outcome, shortfall: float = 1.0) -> None:
        """After a step that its accuracy would have let be ``shortfall`` times as long."""
        if self._has_both:
            cost = outcome.iterations * (self._local_cost if self._is_local else 1.0)
            self._note_cost(cost * (1.0 if outcome.is_final else shortfall))
            self.experience.costs[SPECTRAL] *= FADING if self._is_local else 1
