"""The choice of solver for a model with bounds. Bounds that press on no field cost almost nothing."""

import functools

import numpy as np

from heqcore.discrete.arrays import Positions, StageChannels, StageMatrix, Values
from heqcore.discrete.state import Reading
from heqcore.discrete.system import System
from heqcore.kernels import Evaluator, Kernel, Sums, larger
from heqcore.models.channels import Channel
from heqcore.models.form import Form
from heqcore.solvers.choice import Chooser, Experience
from heqcore.solvers.interface import Accuracy, Outcome
from heqcore.solvers.local.obstacle import ObstacleSolver, ObstacleStages
from heqcore.solvers.round_off import measure_round_off
from heqcore.solvers.stages import Problem, Stages

# The usual solvers are tried again once the bounds push by less than this share of a solve's error.
LEAST_PRESSURE = 0.01


@Kernel
def _overshoots(
    base: Values, slopes: StageChannels, positions: Positions, *, form: Form, reach: StageMatrix
) -> Sums:
    squares = np.zeros(len(form.limits.bounds), object)
    for values in base[: slopes.shape[1]] + reach @ slopes:
        at = Evaluator(dict(zip((*form.coordinates, *form.variables), (*positions, *values), strict=False)))
        for row, (field, low, high) in enumerate(form.limits.bounds):
            sides = ((sign, side) for sign, side in ((-1, low), (1, high)) if side is not None)
            squares[row] += (
                larger(0.0, *(s * (at(Channel(field).symbol) - at(side)) for s, side in sides)) ** 2
            )
    return {"squares": squares}


def make_chooser(
    system: System,
    a: np.ndarray,
    reach: np.ndarray,
    initial: Reading,
    experience: Experience,
    **options: bool,
) -> Chooser:
    """Any bounds hold at base + ``reach`` K. For the other arguments, see ``Chooser``."""
    if system.form.limits.bounds:
        return BoundedChooser(system, a, reach, initial, experience, **options)
    return Chooser(system, a, initial, experience, **options)


class BoundedChooser(Chooser):
    """A step is first solved without the bounds, unless they have pressed on the one before."""

    def __init__(
        self,
        system: System,
        a: np.ndarray,
        reach: np.ndarray,
        initial: Reading,
        experience: Experience,
        **options: bool,
    ) -> None:
        super().__init__(system, a, initial, experience, **options)
        self._reach, self._is_simplex = np.array(reach, float), bool(system.form.limits.simplices)
        self._last = experience.multipliers = system.device.rows((system.fields,), system.space.cells)

    @functools.cached_property
    def _obstacle(self) -> ObstacleSolver:
        stages = ObstacleStages(self.system, self._a, self._linear, self._reach)
        return ObstacleSolver(stages, self._test, self._last)

    @property
    def is_pressed(self) -> bool:
        return self.experience.is_pressed or self._is_simplex

    @property
    def _is_local(self) -> bool:
        return self.is_pressed or super()._is_local

    @property
    def stages(self) -> Stages:
        return self._obstacle.stages if self.is_pressed else super().stages

    def solve(self, problem: Problem, accuracy: Accuracy) -> Outcome:
        experience = self.experience
        if not (self._is_simplex or experience.pressure > LEAST_PRESSURE):
            experience.is_pressed = False
            if (outcome := super().solve(problem, accuracy)).solved and self._is_clear(
                problem, accuracy, outcome
            ):
                return outcome
            if not outcome.solved:
                problem.slopes.clear(self.system.device)
        if not experience.is_pressed:
            self.system.device.copy(self._last, 0.0)
        experience.is_pressed = True
        accuracy = accuracy._replace(contraction=experience.contractions[-1].item())
        if (outcome := self._obstacle.solve(problem, accuracy)).solved:
            self.system.device.copy(self._last, self._obstacle.stages.multipliers[-1])
        elif np.any((pushes := self.pushes(outcome)) > problem.reading.sizes):
            # A field that is held at 0 has no size of its own, but has the round-off of the force on it.
            measure_round_off(problem, outcome.stages, pushes)
        experience.pressure = self._obstacle.pressure if outcome.solved else 1.0
        return self._noted(outcome)

    def pushes(self, outcome: Outcome) -> np.ndarray | float:
        if not self.is_pressed:
            return 0.0
        stages, download = self._obstacle.stages, self.system.device.download
        # The multipliers of a failed solve are sound only where they have one point each to hold.
        is_held = np.equal(outcome.slopes, 0) & np.logical_not(self.system.model.conserved)
        multipliers = np.where(is_held[:, None], download(stages.multipliers[-1]), download(self._last))
        return abs(multipliers).max(axis=1) / stages.obstacle.stiffnesses

    def _is_clear(self, problem: Problem, accuracy: Accuracy, outcome: Outcome) -> bool:
        """Whether the solution passes no bound by more than its own error."""
        system, cells = self.system, self.system.space.cells
        system.fill_values(problem.slopes)
        arrays = (
            each[..., :cells] for each in (problem.base.values, problem.slopes.values, system.positions)
        )
        sums = _overshoots(*arrays, form=system.form, reach=self._reach, device=system.device)
        allowed = np.take(
            accuracy.allowed(outcome.slopes), [bound.field for bound in system.form.limits.bounds]
        )
        return bool((np.sqrt(sums["squares"] / (cells * len(self._reach))) <= allowed).all())

    def count_step(self, outcome: Outcome, shortfall: float = 1.0) -> None:
        if not self.is_pressed:
            super().count_step(outcome, shortfall)
