"""One solve in split form: its constants, and the order of its passes."""

import numpy as np

from heqcore.kernels import perform
from heqcore.solvers.iteration import Target
from heqcore.solvers.preconditioner import SchurForm
from heqcore.solvers.spectral_stages import SpectralStages
from heqcore.solvers.split.passes import Passes, Setting
from heqcore.solvers.split.points import Split
from heqcore.solvers.split.precision import Precision
from heqcore.solvers.stages import Problem

# The split's curvature is at least this share of the mean. Below that, short waves in the stiff places lag.
LEAST_SHARE = 1 / 6
# A lone field's is then lowered by this factor, toward that of its interfaces, where most of the motion is.
# Several fields need the margin for their cross terms.
SOFTENING = 0.7
# With less than this stiffness z, at the largest curvature, the correction for sliding saves little time.
# The longer steps that it allows there stride over vanishing domains, and are less accurate.
LEAST_STIFFNESS = 12.0
# Its further calls from Python cost as much as a pass over this many points.
CALLS_IN_POINTS = 30_000
# A curvature of this many times the split's is a logarithm's tail or a penalty, and is left to others.
MAX_CONTRAST = 50.0
# Forces beyond this size or its inverse, in the model's units, leave too little range for the moves.
MOVES_RANGE = 1e22
# The split has no cross terms. Where they make the fields' motion this many times softer, it is a poor fit.
MAX_OVERSTATEMENT = 10.0


class SplitStages:
    """Between its solves, the ``memory`` of the iteration on K is free for that."""

    def __init__(self, stages: SpectralStages, memory: np.ndarray) -> None:
        self._stages, system, symbols = stages, stages.system, stages.operators.symbols
        self._space, self._schur, nodes = stages.operators.space, SchurForm.of(stages.a), stages.a.sum(axis=1)
        weights = np.linalg.solve(np.vander(nodes, increasing=True).T, 1 / np.arange(1, len(nodes) + 1))
        shifts, curvatures, frictions, rates = np.zeros((4, system.fields))
        self._nudge = np.zeros(())
        self._split = Split(shifts, curvatures, frictions, rates, self._nudge, weights)
        self._passes = Passes(stages, memory, self._split, self._schur)
        self._least_linear = np.min(symbols.linear, axis=1, where=self._space.weights > 0, initial=np.inf)
        self._precision = Precision(system, symbols.linear.max(axis=1))
        self._pinned = tuple(np.flatnonzero(symbols.conductance[:, 0] == 0).tolist())
        self._entries = len(nodes) * self._space.points
        self._stiffnesses = np.zeros(system.fields)
        self.overstatement = 0.0
        """Of the curvature along the last guess, by the lack of cross terms."""

    def tune(self, problem: Problem, target: Target) -> bool:
        """Choose the constants, and tell whether the split suits this step."""
        split, system, size = self._split, self._stages.system, problem.reading.size
        self.overstatement = 0.0
        least, mean, largest = problem.curvatures + self._least_linear
        # A well is about twice as curved as the hump beside it.
        curvatures = np.minimum(np.maximum(2 * np.abs(least), LEAST_SHARE * mean), mean)
        split.curvatures[:] = curvatures * (SOFTENING if system.fields == 1 else 1.0)
        split.shifts[:] = split.curvatures - self._least_linear
        # While much of the box is unstable, the round-off of single precision would seed it.
        if not ((mean > np.maximum(-least / 2, 0)) & (largest < MAX_CONTRAST * split.curvatures)).all():
            return False
        if not 1 / MOVES_RANGE < split.curvatures.max() * size < MOVES_RANGE:
            return False
        split.rates[:] = problem.dt * system.mobilities
        squares, linear, frictions = self._measure(problem)
        if not frictions.sum():
            return False
        self._stiffnesses[:] = (linear + split.shifts * squares) / frictions.sum()
        fastest = 1 / (split.rates * system.operators.mobility_norms)
        split.frictions[:] = np.where(frictions > 0, frictions / squares, fastest) / self._schur.radius
        least_stiffness = LEAST_STIFFNESS * (1 + CALLS_IN_POINTS / (system.fields * self._space.points))
        slides = bool(self._stiffnesses @ (largest / split.curvatures) >= least_stiffness)
        single = self._suits_single(problem, target, np.sqrt(squares / len(self._stages.a)))
        self._setting = Setting(problem.base, problem.slopes, single, slides)
        # With neither, the iteration on K is as fast.
        return single or slides

    def _suits_single(self, problem: Problem, target: Target, motions: np.ndarray) -> bool:
        precision, curvatures, z = self._precision, self._split.curvatures, float(self._stiffnesses.sum())
        if not precision.has_range(problem.reading.size, motions.max(), curvatures, self._split.rates):
            return False
        return precision.has_digits(problem.base.values, motions, curvatures, z, target(motions.tolist()))

    def _measure(self, problem: Problem, with_pending: bool = False) -> np.ndarray:
        """For each field, the sums over the stages of (K, K), (K, LK) and (K, K/g)."""
        call = self._passes.motion(problem.slopes, with_pending)
        call.run()
        sums = call.results["sums"]
        sums[2] /= self._split.rates
        return sums

    def begin(self, problem: Problem) -> None:
        """Take up the guess, with its values."""
        passes, setting = self._passes, self._setting
        start = passes.start(setting, self._pinned)
        self._nudge[...] = 1e-3 * np.sqrt(self._split.curvatures @ problem.reading.fluctuations**2)
        perform(start.to_modes)
        start.survey.run()
        sums = start.survey.results
        self.overstatement = float(sums["assumed"] / (sums["actual"] + 1e-300))
        start.forces[:, self._pinned, 0] = sums["forces"] / self._space.points
        perform(start.to_points)
        if setting.slides:
            passes.sliding.begin(self._stiffnesses)
        passes.mixer.start(passes.forces(setting), reports=True)
        passes.clear_moves(setting)

    def iterate(self, first: bool) -> list[list[float]]:
        """Move τ and the slopes' coefficients. Returns the size of their move and their own, by field."""
        mixer = self._passes.mixer
        self._round = passes = self._passes.round(self._setting, mixer.place)
        if not first:
            perform(passes.to_points)
        passes.residuals.run()
        perform(passes.slide)
        mixer.update()
        perform(passes.to_modes)
        passes.response.run()
        moves, slopes = (call.results["squares"].tolist() for call in (passes.response, passes.residuals))
        return [
            [mixer.shortening * (self._stages.to_mean_square * move) ** 0.5 for move in moves],
            [(slope / self._entries) ** 0.5 for slope in slopes],
        ]

    def end(self) -> None:
        """Hand the potentials back."""
        self._space.clear_padding(self._stages.potentials)

    def powers(self, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
        """The mean of μ·K over the step for the last iterate but one, and the dissipation to match it.

        Only this brings the slopes' coefficients up to date.
        """
        single = self._setting.single
        dissipation = self._measure(problem, single)[2].sum(keepdims=True) / len(self._stages.a)
        if single:
            self._passes.pending(problem.slopes).fill(0)
        return self._round.residuals.results["lag"] / self._space.points - dissipation, dissipation
