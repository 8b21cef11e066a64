"""The stage equations K_i = Δt N(Y_i) B Y_i at Y_i = base + Σ a_ij K_j, which every scheme solves.

The slopes of the auxiliary variables follow pointwise from those of the fields, so the fields' slopes
are the only unknowns. A linear scheme is the case of one stage with N frozen.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from heqcore.discrete.arrays import PerStage, Positions, StageChannels, StageMatrix, Values
from heqcore.discrete.state import Reading, State
from heqcore.discrete.system import System, Violation
from heqcore.kernels import Axes, Kernel, Number, Operation, Record, Sums, perform
from heqcore.models.form import Form, Point


@Kernel
def pointwise_potentials(
    slopes: StageChannels,
    mobilities: Annotated[np.ndarray, Axes("stage", "mobility", "point")],
    base: Values,
    frozen: Values | None,
    positions: Positions,
    *,
    form: Form,
    offset: Number,
    a: StageMatrix,
) -> Sums:
    """Replace each channel's slope by the modified density's derivative in that channel, at the stage."""
    point = Point(form, positions, offset)
    sums = point.scalar_sums(base, slopes, frozen, a)
    for stage, values in enumerate(base + a @ point.all_slopes(base, slopes, frozen, a)):
        slopes[stage] = point.potentials(values, frozen)
        mobilities[stage] = [point.at(values if frozen is None else frozen)(m) for m in form.mobilities]
    return sums


@dataclass(frozen=True)
class Problem:
    """One instance of the stage equations. ``slopes`` holds the guess, and then the solution."""

    base: State
    slopes: State
    dt: float
    reading: Reading
    """Of a state nearby, to tune the preconditioner."""
    frozen: State | None = None
    """Where a linear scheme evaluates N."""
    shifts: np.ndarray | float | None = None
    """The curvature that the preconditioner assumes for each channel. By default it is the mean."""

    @property
    def curvatures(self) -> np.ndarray:
        return self.reading.curvatures if self.frozen is None else self.reading.frozen_curvatures


@dataclass(frozen=True, eq=False)
class Defect(Record):
    """By how much a collocation polynomial misses the equation at the start of its step, times Δt.

    It is ``at_start``·K − ``rate_factor`` × the rate there. The slopes of the step before give that rate too,
    as ``at_end``·K. ``gamma`` times the defect is the error of a mode that is not stiff.
    """

    at_start: PerStage
    at_end: PerStage
    rate_factor: Number
    gamma: Number


class ErrorEstimate(NamedTuple):
    errors: np.ndarray
    """The root-mean-square error of each field."""
    damping: float | None
    """The factor by which the filter shrinks the step's own motion; None if there is no motion."""


class Stages(ABC):
    """The stage equations of the matrix ``a``. A subclass evaluates and preconditions them on one space."""

    def __init__(self, system: System, a: np.ndarray) -> None:
        self.system, self.a = system, np.array(a, float, order="C")
        self.shape = (len(a), system.fields, system.space.size)
        """Of the unknowns."""
        self.dissipations = np.zeros(len(a))
        """Where a mobility varies, the mean of −μ·Gμ at each stage, as last evaluated."""
        self._inverses: dict[State, list[Operation]] = {}

    @abstractmethod
    def correct(self, problem: Problem, out: np.ndarray | None, at: State | None = None) -> list[list[float]]:
        """Write the preconditioned residual to ``out``, or add it to the slopes. This uses up their values.

        With ``at``, the pointwise terms are taken there instead of at the stages. Returns, for each
        field, the root-mean-square correction, corrected slope and hidden error, to within a small factor.
        """

    @abstractmethod
    def estimate_error(
        self, problem: Problem, defect: Defect, rate: np.ndarray, last_slopes: np.ndarray | None
    ) -> ErrorEstimate:
        """The error of a solved step: its defect, filtered so that stiff modes count less.

        ``last_slopes`` are given if ``rate`` is not their polynomial's slope, as with Gauss.
        """

    def to_values(self, slopes: State) -> None:
        if slopes not in self._inverses:
            self._inverses[slopes] = [
                operation
                for coefficients, values in zip(slopes.coefficients, slopes.values, strict=True)
                for row, (field, derivative) in zip(values, self.system.form.channels, strict=True)
                for operation in self.system.space.bind_inverse(coefficients[field], row, derivative)
            ]
        perform(self._inverses[slopes])

    def scalar_slopes(self, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
        """The scalar auxiliary variable's definition and slope at each stage."""
        average = self.system.space.average
        roots = self.system.root(average(sums["stage_remainders"]))
        return roots, average(sums["stage_changes"]) / roots

    def find_violation(self, problem: Problem) -> Violation | None:
        """How the present stage values leave the model's domain, if they do."""
        self.to_values(problem.slopes)
        channels = len(self.system.form.channels)
        stages = problem.base.values[:channels] + np.einsum("ij,jcn->icn", self.a, problem.slopes.values)
        candidates = stages if problem.frozen is None else [problem.frozen.values[:channels]]
        return next(filter(None, map(self.system.find_violation, candidates)), None)
