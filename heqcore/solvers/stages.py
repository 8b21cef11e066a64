"""The stage equations K_i = Δt N(Y_i) B Y_i at Y_i = base + Σ a_ij K_j, which every scheme solves.

The slopes of the auxiliary variables follow pointwise from those of the fields, so the fields' slopes
are the only unknowns. A linear scheme is the case of one stage with N frozen.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple

import numpy as np

from heqcore.discrete.arrays import (
    Eliminated,
    FieldModes,
    PerStage,
    Positions,
    StageChannels,
    StageMatrix,
    StageModes,
    Values,
)
from heqcore.discrete.dependents import Dependents
from heqcore.discrete.domain import Violation, find_violation
from heqcore.discrete.flux import BoundFlux, Flux
from heqcore.discrete.responses import Responses
from heqcore.discrete.sources import Sources
from heqcore.discrete.state import Reading, State
from heqcore.discrete.system import System
from heqcore.discrete.transfers import bind_to_potentials
from heqcore.kernels import (
    Axes,
    Call,
    Kernel,
    Number,
    Operation,
    Record,
    Sums,
    cached_method,
    in_chunks,
    perform,
)
from heqcore.models.feedback import no_root
from heqcore.models.form import Form
from heqcore.models.point import StagePoints, StageUniforms

# The name in a space's workspace of the memory for a solve's iterates. Between solves it is free.
ITERATES = "iterates"


@Kernel
def pointwise_potentials(
    slopes: StageChannels,
    saved: Annotated[np.ndarray, Axes("stage", "mobility_channel", "point")] | None,
    sources: Annotated[np.ndarray, Axes("stage", "source", "point")] | None,
    base: Values,
    frozen: Values | None,
    eliminated: Eliminated | None,
    positions: Positions,
    *,
    form: Form,
    offset: Number,
    uniforms: StageUniforms,
    a: StageMatrix,
) -> Sums:
    """Replace each channel's slope by the modified density's derivative in that channel, at the stage.

    The values of the mobilities' channels there are ``saved``, and the ``sources`` are evaluated. With
    feedback, all channels are kept in their place.
    """
    stages = StagePoints(form, (base, slopes.copy(), frozen, eliminated, positions), offset, a, uniforms)
    for stage in range(len(a)):
        potentials = stages.potentials(stage)
        slopes[stage] = [potentials[channel.symbol] for channel in form.channels]
        if saved is not None:
            saved[stage] = [stages.linearised[stage](channel.symbol) for channel in form.mobility_channels]
        if sources is not None:
            wanted = form.variables[: len(form.channels)] if form.feedback else form.drives
            sources[stage] = list(map(stages.at[stage], wanted))
    return stages.scalar_sums()


@in_chunks("field")
def _stage_states(out: StageModes, base: FieldModes, slopes: StageModes, *, a: StageMatrix) -> None:
    out[...] = base + a @ slopes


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
    """The curvature that the Fourier preconditioner assumes for each channel. By default it is the mean."""
    t: float = 0.0
    """The time that belongs to the base."""

    @property
    def curvatures(self) -> np.ndarray:
        return self.reading.curvatures if self.frozen is None else self.reading.frozen_curvatures

    @property
    def couplings(self) -> np.ndarray:
        return self.reading.couplings if self.frozen is None else self.reading.frozen_couplings

    def made_safe(self) -> "Problem":
        """With the largest curvature assumed, which is slow and sure."""
        return replace(self, shifts=np.maximum(self.curvatures[2], self.curvatures[1]))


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
    dampings: np.ndarray
    """The factor by which the filter shrinks each field's own motion in the step; NaN if it is unknown."""


class _Evaluation(NamedTuple):
    pointwise: Call
    to_potentials: Operation
    """It runs the ``pointwise`` call, and the transforms."""
    linear_part: list[Operation]
    flux: BoundFlux | None
    sources: list[Operation]


class Stages(ABC):
    """The stage equations of the matrix ``a``. A subclass preconditions them.

    Each pass over the grid evicts the interpreter from the caches, and makes the Python after it
    several times slower. So the calls of an evaluation are bound once for each set of arrays, and what
    differs between problems reaches them through small arrays that are changed in place.
    """

    to_mean_square: float
    """From a correction's sum of squares over all stages."""

    def __init__(self, system: System, a: np.ndarray, keeps_fluxes: bool = False) -> None:
        self.system, self.a = system, np.array(a, float, order="C")
        self.shape = (len(a), system.fields, system.space.size)
        """Of the slopes' coefficients."""
        self.correction_shape: tuple[int, ...] = self.shape
        self.dissipations = np.zeros(len(a))
        """With a ``flux``, the mean of −μ·Gμ at each stage, as last evaluated."""
        self.potentials = system.device.rows(self.shape[:-1], system.space.size)
        """With a ``flux``, μ. Otherwise its pointwise part, still to be multiplied by any ``scales``."""
        self.scales = np.zeros(len(a)) if system.form.scalar else None
        self.dependents = Dependents(
            system.form, system.space, system.positions, len(a), system.constants.unknowns
        )
        self.sources = Sources(system, len(a))
        self.flux = None
        if system.has_flux or keeps_fluxes:
            self.flux = Flux(system, self.potentials, self.dependents, keeps_fluxes)
        self.responses = None
        if self.flux and system.form.feedback:
            arrays = self.potentials, self.flux.rates, self.dependents.uniforms.values
            self.responses = Responses(system, self.sources, *arrays)
        self._guessed: Problem | None = None
        self._answered: Problem | None = None
        self._states = system.device.rows(self.shape[:-1], system.space.size if self.flux else 0)

    def evaluate(self, problem: Problem, at: State | None) -> None:
        """Compute the ``potentials`` and any flux. This uses up the slopes' values."""
        pointwise, to_potentials, linear_part, flux, sources = self.bound(problem, at)
        if self.system.has_dependents:
            self.update_dependents(problem, at)
        to_potentials()
        if self.scales is not None:
            roots, changes = self.scalar_slopes(pointwise.results)
            self.scales[:] = (at.scalar if at else problem.base.scalar + self.a @ changes) / roots
        if flux:
            perform(linear_part)
            self.dissipations[:] = flux.apply()
            perform(sources)
            if self.responses:
                if self.responses.roots and problem is not self._answered:
                    self.responses.roots.restart()
                self._answered = problem
                self.responses.evaluate(problem.slopes.coefficients if self.a.any() else None, problem.dt)
            self.dissipations += self.sources.losses

    def unknowns(self) -> np.ndarray:
        """Their values and scales at the last stage, as last evaluated."""
        parts = self.dependents.roots, self.responses and self.responses.roots
        return np.hstack([roots.last for roots in parts if roots])

    def _linearisation(
        self, base: State, slopes: State, frozen: State | None, at: State | None
    ) -> tuple[tuple[Any, Any, Any], np.ndarray]:
        """The values of the base, the slopes and any frozen state, and the matrix between the first two."""
        if at:
            return (at.values, slopes.values, None), 0 * self.a
        return (base.values, slopes.values, frozen and frozen.values), self.a

    def update_dependents(self, problem: Problem, at: State | None = None) -> None:
        """For the present values of the slopes."""
        system, dependents = self.system, self.dependents
        # The energy may have no derivative in the time at its very start, as with √t.
        times = np.maximum(problem.t + problem.dt * self.a.sum(axis=1), 1e-100)
        dependents.set_times(np.clip(times, *system.window), problem.dt)
        if problem is not self._guessed:
            dependents.guess(problem.base.values)
        arrays, a = self._linearisation(problem.base, problem.slopes, problem.frozen, at)
        dependents.update(arrays, a, system.constants.offset)
        finite = (
            dependents.eliminated is None
            or np.isfinite(system.device.reduce(np.add, dependents.eliminated)).all()
        )
        self._guessed = problem if finite else None

    def bound(self, problem: Problem, at: State | None) -> _Evaluation:
        return self._bind_evaluation(problem.base, problem.slopes, problem.frozen, at)

    @cached_method
    def _bind_evaluation(
        self, base: State, slopes: State, frozen: State | None, at: State | None
    ) -> _Evaluation:
        system, flux = self.system, self.flux
        (base_values, _, frozen_values), a = self._linearisation(base, slopes, frozen, at)
        drives = self.responses.channels if self.responses else self.sources.values
        pointwise = pointwise_potentials.bind(
            *(slopes.values, flux.point_values if flux else None, drives),
            *(base_values, frozen_values, self.dependents.eliminated, system.positions),
            a=a,
            **system.pointwise_with(self.dependents.uniforms),
        )
        form = system.form
        transforms = bind_to_potentials(form, system.space, slopes.values, self.potentials, form.pulled)
        to_potentials = system.device.chain([pointwise.run, *transforms])
        if flux is None:
            return _Evaluation(pointwise, to_potentials, [], None, [])
        states = self._states, base.coefficients, slopes.coefficients
        linear_part = [_stage_states.bind(*states, a=self.a, device=system.device).run]
        linear_part += system.operators.bind_linear(self.potentials, self._states, self.scales)
        linear_part += self.bind_added_potentials()
        fixed = at or frozen
        bound = flux.bind(fixed.coefficients[None] if fixed else self._states)
        sources = [] if self.responses else self.sources.bind(flux.rates, self.potentials)
        return _Evaluation(pointwise, to_potentials, linear_part, bound, sources)

    def bind_added_potentials(self) -> list[Operation]:
        """Add to μ what the energy does not give."""
        return []

    @abstractmethod
    def correct(self, problem: Problem, out: np.ndarray | None, at: State | None = None) -> list[list[float]]:
        """Write the preconditioned residual to ``out``, or add it to the slopes. This uses up their values.

        With ``at``, the pointwise terms are taken there instead of at the stages. Returns, for each
        field, the root-mean-square correction, corrected slope and hidden error, to within a small factor.
        """

    @abstractmethod
    def estimate_error(
        self,
        problem: Problem,
        defect: Defect,
        rate: np.ndarray,
        last_slopes: np.ndarray | None,
        with_dampings: bool = False,
    ) -> ErrorEstimate:
        """The error of a solved step: its defect, filtered so that stiff modes count less.

        ``last_slopes`` are given if ``rate`` is not their polynomial's slope, as with Gauss.
        Dampings that cost a solve are found only ``with_dampings``.
        """

    @abstractmethod
    def damp(self, problem: Problem, coefficients: np.ndarray) -> None:
        """Multiply by about (I − Δt J)⁻¹ in place. It needs the matrix [[1]], and one ``correct`` before."""

    @abstractmethod
    def respond(self, problem: Problem, stage: int, potentials: np.ndarray, out: np.ndarray) -> None:
        """Write the correction that a change of μ at one stage causes. This uses up the last evaluation."""

    @abstractmethod
    def answer(self, problem: Problem, out: np.ndarray) -> None:
        """The same for a change of −Gμ and the sources, which is in the flux's rates."""

    def to_coefficients(self, correction: np.ndarray, out: np.ndarray) -> None:
        self.system.device.copy(out, correction)

    @abstractmethod
    def to_dual(self, coefficients: np.ndarray, out: np.ndarray) -> None:
        """Write that whose plain product with a correction is the mean of their product as fields."""

    def as_slopes(self, correction: np.ndarray) -> np.ndarray:
        """What it does to the slopes, until the next call."""
        return correction

    def sizes_of(self, correction: np.ndarray) -> np.ndarray:
        """For each field, as ``correct`` measures it."""
        return np.sqrt(self.to_mean_square * self.system.device.dot(correction, correction).sum(axis=0))

    def scalar_slopes(self, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
        """The scalar auxiliary variable's definition and slope at each stage."""
        average = self.system.space.average
        roots = self.system.root(average(sums["stage_remainders"]))
        return roots, average(sums["stage_changes"]) / roots

    def find_violation(self, problem: Problem) -> Violation | None:
        """How the present stage values leave the model's domain, if they do."""
        self.system.fill_values(problem.slopes)
        download, channels = self.system.device.download, len(self.system.form.channels)
        changes = np.einsum("ij,jcn->icn", self.a, download(problem.slopes.values))
        candidates = (
            [problem.frozen.values] if problem.frozen else download(problem.base.values[:channels]) + changes
        )
        found = next(filter(None, (find_violation(self.system, values) for values in candidates)), None)
        unknowns = self.system.derivation.equations.unknowns
        if unknowns and not np.isfinite(self.unknowns()).all():
            return Violation(no_root(unknowns) + (f", as {found.text}" if found else ""))
        return found
