"""The split solver: the constants of a solve, and the order of its passes."""

import functools
import math
import operator

import numpy as np

from heqcore.solvers.interface import Accuracy, Outcome
from heqcore.solvers.iteration import Iteration
from heqcore.solvers.preconditioner import SchurForm
from heqcore.solvers.residual_test import ResidualTest
from heqcore.solvers.spectral_stages import SpectralStages
from heqcore.solvers.split.passes import Passes, Setting
from heqcore.solvers.split.points import Split
from heqcore.solvers.split.pointwise import FRICTION, sweep_matrix
from heqcore.solvers.split.precision import Precision
from heqcore.solvers.stages import Problem

# The split's curvature is at least this share of the mean. Below that, short waves in the stiff places lag.
LEAST_SHARE = 1 / 6
# A lone field's is then lowered by this factor, toward that of its interfaces, where most of the motion is.
# The second applies too where nothing corrects for sliding. Several need the margin for their cross terms.
SOFTENING, FURTHER_SOFTENING = 0.7, 0.65
# Mixing pays for its passes only where an iteration leaves more than this share of the error.
SLOW_CONTRACTION = 0.3
# With less than this stiffness z, at the largest curvature, the correction for sliding saves little time.
# The longer steps that it allows there stride over vanishing domains, and are less accurate.
LEAST_STIFFNESS = 6.0
# Its further calls from Python cost as much as a pass over this many points.
CALLS_IN_POINTS = 30_000
# A curvature of this many times the split's is a logarithm's tail or a penalty, and is left to others.
MAX_CONTRAST = 50.0
# Allowed errors beyond this size or its inverse, in the model's units, leave too little range for the moves.
MOVES_RANGE = 1e24
# Fields are at rest but for round-off if a step moves them by less than this share of their size, plus the
# second for each unit of z. The split would amplify that until its solves failed, and keep the steps short.
AT_REST, AT_REST_BY_STIFFNESS = 1e-10, 1e-12
# The split has no cross terms. Where they make the fields' motion this many times softer, it is a poor fit.
MAX_OVERSTATEMENT = 10.0
# With several fields, a solve that wanders for longer may settle on a false root, beyond a ridge of the
# energy.
MOST_COUPLED_ITERATIONS = 14


class SplitSolver(Iteration):
    """It takes the steps in which single precision or the correction for sliding saves time."""

    stages: SpectralStages

    def __init__(self, stages: SpectralStages, test: ResidualTest, depth: int) -> None:
        """It borrows the memory of a Fourier solver that mixes to this ``depth``."""
        self.stages, self._test, self._depth, system = stages, test, depth, stages.system
        self._space, self._schur, nodes = stages.operators.space, SchurForm.of(stages.a), stages.a.sum(axis=1)
        weights = np.linalg.solve(np.vander(nodes, increasing=True).T, 1 / np.arange(1, len(nodes) + 1))
        shifts, curvatures, frictions, rates = np.zeros((4, system.fields))
        self._nudge, self._moved = np.zeros(()), np.zeros(())
        sweep = sweep_matrix(stages.a, float(self._schur.radius))
        self._split = Split(shifts, curvatures, frictions, rates, self._nudge, weights, sweep, self._moved)
        self._least_linear = stages.operators.least_linear
        self._pinned = tuple(np.flatnonzero(stages.operators.mean_conductances == 0).tolist())
        self._entries = len(nodes) * self._space.points
        self._stiffnesses: list[float] = []
        self._fits = True
        """Whether the cross terms that the split lacks are weak, along the last guess."""

    @functools.cached_property
    def _passes(self) -> Passes:
        return Passes(self.stages, self._depth, self._split, self._schur)

    @functools.cached_property
    def _precision(self) -> Precision:
        system, linear = self.stages.system, self.stages.operators.symbols.linear
        return Precision(system, system.device.reduce(np.maximum, linear))

    def suits(self, problem: Problem, accuracy: Accuracy) -> bool:
        """It also chooses the constants of the solve.

        It works on lists, since a call into NumPy from empty caches costs more than a few fields' arithmetic.
        """
        if accuracy.keeps_every_digit:
            return False
        split, system = self._split, self.stages.system
        lone = system.fields == 1
        curvatures, contrasts = [], []
        for of_points, linear in zip(problem.curvatures.T.tolist(), self._least_linear, strict=True):
            least, mean, largest = (each + linear for each in of_points)
            # A well is about twice as curved as the hump beside it.
            curvature = min(max(2 * abs(least), LEAST_SHARE * mean), mean) * (SOFTENING if lone else 1.0)
            # While much of the box is unstable, the round-off of single precision would seed it.
            if not (mean > max(-least / 2, 0) and largest < MAX_CONTRAST * curvature):
                return False
            curvatures.append(curvature)
            contrasts.append(largest / curvature)

        passes = self._passes
        split.rates[:] = rates = [problem.dt * mobility for mobility in system.constants.mobilities.tolist()]
        passes.eases[:] = [rate * self._schur.radius for rate in rates]
        motion = passes.motion(problem.slopes)
        motion.run()
        squares, linears, frictions = motion.results["sums"].tolist()
        if not (friction := sum(map(operator.truediv, frictions, rates))):
            return False
        parts = zip(linears, curvatures, self._least_linear, squares, strict=True)
        self._stiffnesses = [
            (linear + (own - least) * square) / friction for linear, own, least, square in parts
        ]
        least_stiffness = LEAST_STIFFNESS * (1 + CALLS_IN_POINTS / (system.fields * self._space.points))
        slides = sum(map(operator.mul, self._stiffnesses, contrasts)) >= least_stiffness

        motions = [math.sqrt(square / len(self.stages.a)) for square in squares]
        sizes, z = system.sizes(problem.reading), sum(self._stiffnesses)
        if max(map(operator.truediv, motions, sizes)) < AT_REST + AT_REST_BY_STIFFNESS * z:
            return False
        allowed = accuracy.allowed(motions)
        passes.mixer.units[:] = forces = list(map(operator.mul, curvatures, allowed))
        if not all(1 / MOVES_RANGE < each < MOVES_RANGE for each in (*forces, *allowed)):
            return False
        single = self._precision.suits(problem, motions, curvatures, rates, z, allowed)
        curvatures[0] *= FURTHER_SOFTENING if lone and not slides else 1.0
        split.curvatures[:], split.shifts[:] = (
            curvatures,
            [*map(operator.sub, curvatures, self._least_linear)],
        )
        softest = zip(motion.results["softest"].tolist(), self._least_linear, strict=True)
        split.frictions[:] = [FRICTION * (each - least) for each, least in softest]
        self._setting = Setting(problem.base, problem.slopes, single, slides)
        # With neither, the iteration on K is as fast.
        return single or slides

    def solve(self, problem: Problem, accuracy: Accuracy) -> Outcome:
        if self.stages.system.fields > 1:
            accuracy = accuracy._replace(limit=min(accuracy.limit, MOST_COUPLED_ITERATIONS))
        outcome = super().solve(problem, accuracy)
        self._space.clear_padding(self.stages.potentials)
        return outcome._replace(is_final=self._fits)

    def _least_share_left(self) -> float:
        """It contracts so unevenly that one good iteration says little of the next."""
        return 1.0

    def _begin(self, problem: Problem, accuracy: Accuracy) -> Accuracy:
        passes, setting = self._passes, self._setting
        start = passes.start(setting, self._pinned)
        if len(self._stiffnesses) > 1:
            self._nudge[...] = 1e-3 * np.sqrt(self._split.curvatures @ problem.reading.fluctuations**2)
        start.to_modes()
        sums = start.survey.results
        self._fits = float(sums["assumed"]) < MAX_OVERSTATEMENT * (float(sums["actual"]) + 1e-300)
        for field, totals in zip(self._pinned, sums["forces"].T, strict=True):
            self._space.device.write(start.forces[:, field, :1], totals[:, None] / self._space.points)
        start.to_points()
        self._mixes, self._last_move = setting.slides, math.inf
        passes.adds[...] = not setting.single
        if setting.slides:
            passes.sliding.begin(np.array(self._stiffnesses))
            passes.start_mixing(setting)
        return accuracy if self._fits else accuracy.cautious(1.0)

    def _correct(self, problem: Problem, iteration: int) -> list[list[float]]:
        """Move τ and the slopes' coefficients. Returns the size of their move and their own, by field."""
        passes, mixer, first = self._passes, self._passes.mixer, not iteration
        self._round = this = passes.round(self._setting, mixer.place if self._mixes else None, first)
        self._moved[()] = not first
        this.at_points()
        if this.slide:
            this.slide()
        if self._mixes:
            mixer.update()
        this.at_modes()
        passes.adds[()] = 1.0
        factor = self.stages.to_mean_square * (mixer.shortening**2 if self._mixes else 1.0)
        moves = [(factor * move) ** 0.5 for move in this.response.results["squares"].tolist()]
        last_move, self._last_move = self._last_move, math.hypot(*moves)
        if not self._mixes and self._last_move > SLOW_CONTRACTION * last_move:
            self._mixes = True
            passes.start_mixing(self._setting)
        return [
            moves,
            [(slope / self._entries) ** 0.5 for slope in this.residuals.results["squares"].tolist()],
        ]

    def _update(self, problem: Problem, units: list[float] | None) -> None:
        """The move was made with the correction."""

    def _accept(self, problem: Problem, accuracy: Accuracy, sizes: list[list[float]]) -> bool:
        """By the mean of μ·K over the step for the last iterate but one, and the dissipation to match it.

        Only this brings the slopes' coefficients up to date.
        """
        friction = self._passes.friction(problem.slopes, self._setting.single)
        friction.run()
        self._passes.adds[()] = not self._setting.single
        parts = map(operator.truediv, friction.results["sums"].tolist(), self._split.rates.tolist())
        dissipation = sum(parts) / len(self.stages.a)
        change = float(self._round.residuals.results["lag"]) / self._space.points - dissipation
        share = self._test.lag_share(accuracy, sizes[1])
        return self._test.balances(problem, accuracy, [change], [dissipation], [0.0], share)
