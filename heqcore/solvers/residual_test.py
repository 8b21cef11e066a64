"""The test of a solve on its raw residual, which its preconditioner cannot fake.

A solver stops when its correction is small. The correction is the residual divided by the preconditioner's
stiffness, so a preconditioner that is far too stiff makes any guess look like the solution. That happens
when a logarithm's tail dominates the mean curvature, when a mobility spans decades, and when strongly coupled
fields move together. The *hidden error* is what the correction leaves out if the flow is everywhere only as
stiff as at its softest point. It comes from the raw residual, and no overstated stiffness can shrink it.
"""

import numpy as np

from heqcore.discrete.state import Reading
from heqcore.discrete.stiffness import energy_round_off, source_stiffness
from heqcore.discrete.system import System
from heqcore.solvers.interface import Accuracy
from heqcore.solvers.stages import Problem

PerStage = np.ndarray | list[float]

# A step may hide this many tolerances as a share of its change, but never above the second figure.
SHARE_OF_CHANGE, LARGEST_SHARE = 100.0, 0.1
# However large its change, it may hide this many tolerances as a share of the field's scale.
SHARE_OF_SCALE = 10.0
# The last iterate but one of a split solve may lag or lead by this many tolerances.
LAG = 0.1
# The relative error of a field's values after a transform and a few sums.
NOISE = 2e-15
# Round-off excuses a residual only up to this many times the round-off at the softest point.
TRUSTED_CONTRAST = 1e6


class ResidualTest:
    """Whether each field's hidden error in a step is within its allowance.

    That is in proportion to the step's change and to its share of the time so far, so that many small steps
    hide no more than a few large ones.
    """

    def __init__(self, system: System, initial: Reading) -> None:
        self._system, self._initial = system, initial
        channels = system.form.channels
        self._of_fields = np.equal.outer([channel.field for channel in channels], range(system.fields))
        self._growing_tails = [
            (channel.field, index)
            for index, channel in enumerate(channels)
            if not (system.derivation.polynomial or channel.derivative.order)
            if channel.field in system.varying and not system.model.conserved[channel.field]
        ]

    def passes(self, problem: Problem, accuracy: Accuracy, hidden: list[float], slopes: list[float]) -> bool:
        tolerance = accuracy.hidden_tolerance
        share = min(SHARE_OF_CHANGE * tolerance, LARGEST_SHARE)
        floor = tolerance * problem.dt / (problem.t + problem.dt)
        allowed = [
            min(share * slope, SHARE_OF_SCALE * tolerance * max(scale, slope)) + floor * scale
            for slope, scale in zip(slopes, accuracy.hidden_scales, strict=True)
        ]
        for field, channel in self._growing_tails:
            # With no conservation to hold it, a tail can grow as fast as its mobility does, and its error
            # with it. The curvature of a logarithm tells how thin the thinnest tail is.
            least, _, largest = np.abs(problem.reading.curvatures[:, channel])
            allowed[field] *= min(1.0, 100 * max(least, 1e-12 * largest) / largest) if largest else 1.0
        if all(error <= most for error, most in zip(hidden, allowed, strict=True)):
            return True
        return bool((hidden <= allowed + self._round_off(problem)).all())

    def lag_share(self, accuracy: Accuracy, slopes: list[float]) -> float:
        """The share of its speed that a step with these slopes may miss, if that is all of its error."""
        pace = max(
            slope / max(scale, slope) for slope, scale in zip(slopes, accuracy.hidden_scales, strict=True)
        )
        return min(LARGEST_SHARE, LAG * accuracy.hidden_tolerance / pace) if pace else LARGEST_SHARE

    def balances(
        self,
        problem: Problem,
        accuracy: Accuracy,
        changes: PerStage,
        dissipations: PerStage,
        works: PerStage,
        share: float = LARGEST_SHARE,
        slack: float = 0.0,
    ) -> bool:
        """Whether the mean of μ·K at each stage is Δt times that of μ·(Gμ + S), as the equations imply.

        This is the test for a preconditioner that knows each point's own stiffness. Slopes that lag fail it.
        """
        system, reading = self._system, problem.reading
        # Unlike the reading's own scale, this leaves out the constant under a root.
        scale = abs(reading.energy) + 1e-20 * self._initial.energy_scale
        scale = scale / system.space.volume + system.constants.initial_curvature * reading.sizes.max() ** 2
        floor = 1e-3 * accuracy.hidden_tolerance * problem.dt / (problem.t + problem.dt) + 10 * NOISE
        # A stiff source turns the least error of a stage into a large one of its own value.
        stiffness = problem.dt * source_stiffness(system, reading)
        allowed = share * (sum(dissipations) + sum(map(abs, works))) + floor * scale * (1 + stiffness)
        gaps = (abs(sum(parts) - work) for *parts, work in zip(changes, dissipations, works, strict=True))
        if (excess := sum(gaps) - allowed - slack) <= 0:
            return True
        slopes = problem.slopes.coefficients
        sizes = np.sqrt(system.space.mean_products(slopes, slopes).max(axis=0))
        return bool(excess <= energy_round_off(system, reading, sizes, problem.dt))

    def _forces(self, reading: Reading, curvatures: np.ndarray) -> np.ndarray:
        """The size of the pointwise forces on each field, at the least, mean and largest curvature.

        The cross term of two fields is at most the geometric mean of their own.
        """
        system, groups = self._system, self._system.derivation.groups
        roots = np.sqrt(np.abs(curvatures) * system.operators.channel_norms @ self._of_fields)
        return roots * ((roots * reading.sizes) @ np.equal.outer(groups, groups))

    def _round_off(self, problem: Problem) -> np.ndarray:
        """The residual that remains in a state at rest, which grows with the step.

        It need not die away with a field, as exp(u) − 1 shows, so it is never less than at the start.
        """
        system, reading, initial = self._system, problem.reading, self._initial
        least_force = self._forces(initial, initial.curvatures)[0]
        forces = np.maximum(self._forces(reading, problem.curvatures), least_force)
        softest, _, stiffest = system.mobilities_of(reading) * forces
        sizes = np.array(system.sizes(reading))
        trusted = np.minimum(np.maximum(softest, stiffest), TRUSTED_CONTRAST * softest)
        rates = system.operators.mobility_norms * trusted
        rates += source_stiffness(system, reading) * sizes
        return NOISE * (np.maximum(sizes, initial.sizes) + problem.dt * rates)
