"""The stage equations on any space, preconditioned with each cell's own coefficients."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from heqcore.discrete.arrays import (
    FieldModes,
    PerStage,
    Positions,
    StageCells,
    StageMatrix,
    StageModes,
    Values,
)
from heqcore.discrete.flux import Flux
from heqcore.discrete.state import State, linear_combination
from heqcore.discrete.system import System
from heqcore.kernels import Call, Kernel, Number, Operation, Sums, cached_method, perform
from heqcore.models.domain import Edge
from heqcore.models.form import Form
from heqcore.solvers.local.edges import fields_and_rooms
from heqcore.solvers.local.jacobian import Jacobian
from heqcore.solvers.stages import Defect, ErrorEstimate, Problem, Stages
from heqcore.space import IDENTITY


@Kernel
def _residuals(
    out: StageModes, slopes: StageModes, factors: FieldModes | None, *, dt: Number, moving: tuple[int, ...]
) -> None:
    """Δt Gμ − K, from −Gμ in ``out``. Only the ``moving`` fields have the K."""
    out[...] = (-dt * out - np.array(moving) * slopes) * (1.0 if factors is None else factors)


@Kernel
def _correction(
    out: StageCells,
    wanted: StageCells | None,
    residuals: StageCells,
    slopes: StageCells,
    base: Values,
    positions: Positions,
    *,
    form: Form,
    edges: tuple[Edge, ...],
    a: StageMatrix,
    inverse: StageMatrix,
) -> Sums:
    if wanted is None:
        out[...] = residuals
    else:
        moves = wanted.copy()
        fields, rooms = fields_and_rooms(edges, form, base, positions, out.shape[1])
        for stage, move, explicit in zip(fields + a @ slopes, moves, abs(a) @ abs(residuals), strict=True):
            for room in rooms:
                room.lengthen(stage, move, explicit)
        out[...] = inverse @ moves
    return {"squares": [(part * part).sum(axis=0) for part in (out, slopes + out)]}


@Kernel
def _defects(
    out: StageModes,
    slopes: StageModes,
    rate: FieldModes,
    factors: FieldModes | None,
    *,
    defect: Defect,
    moving: tuple[int, ...],
) -> None:
    defects = np.array(moving) * (defect.at_start @ slopes - defect.rate_factor * rate)
    out[...] = defects * (1.0 if factors is None else factors)


@Kernel
def _errors(moves: StageCells, *, weights: PerStage) -> Sums:
    return {"squares": (weights @ moves) ** 2}


@functools.cache
def _filter_weights(entries: tuple[float, ...], gamma: float) -> np.ndarray:
    """The w for which w·(a⁻¹ + z)⁻¹1 is nearest to γ/(1 + γz) at all z > 0, from the ``entries`` of a⁻¹."""
    size = math.isqrt(len(entries))
    stiffnesses, inverse = np.logspace(-2, 4, 40), np.reshape(entries, (size, size))
    responses = [np.linalg.solve(inverse + z * np.eye(size), np.ones(size)) for z in stiffnesses]
    relative = np.array(responses) * (1 / gamma + stiffnesses)[:, None]
    return np.linalg.lstsq(relative, np.ones(len(stiffnesses)), rcond=1e-4)[0]


class LocalStages(Stages):
    """The unknowns are the slopes on the ``cells``, where the edges of the energy's domain can be seen."""

    flux: Flux

    def __init__(self, system: System, a: np.ndarray, linear: bool, holds: np.ndarray | None = None) -> None:
        """They are ``linear`` if N is frozen. For ``holds``, see ``Jacobian``."""
        super().__init__(system, a, keeps_fluxes=True)
        self.cells, self.residuals = (
            system.device.rows(self.shape[:-1], system.space.cells) for _ in range(2)
        )
        self.stored = self.cells
        """The slopes, which are the unknowns unless there are bounds."""
        self.correction_shape, self.to_mean_square = self.cells.shape, 1 / (len(a) * system.space.cells)
        self.linear, self._jacobian = linear, None
        # A stage that is explicit, as Lobatto's first is, is given a trace of implicitness.
        self.inverse = np.linalg.inv(
            self.a + 1e-5 * np.eye(len(a)) * (np.linalg.matrix_rank(a, 1e-8) < len(a))
        )
        if np.triu(a).any():
            self._jacobian = Jacobian(
                system,
                self.inverse,
                self.flux,
                self.residuals,
                self.dependents.uniforms.values,
                linear,
                self.responses,
                holds,
            )
        self.edges = system.edges if self._jacobian and not linear else ()
        self._dt = np.zeros(())
        self.moving = tuple(int(field not in system.form.equilibria) for field in range(system.fields))
        self._factors = self._jacobian.residual_factors if self._jacobian else None
        self._to_cells = self._rates_to_cells = system.space.bind_to_cells(self.flux.rates, self.residuals)

    def load(self, slopes: State) -> None:
        """Fill the ``cells``."""
        perform(self._bind_transfers(slopes)[0])

    def store(self, slopes: State, with_values: bool) -> None:
        """The reverse, from the ``stored`` ones."""
        perform(self._bind_transfers(slopes)[1])
        if with_values:
            perform(self._bind_values(slopes))

    @cached_method
    def _bind_transfers(self, slopes: State) -> tuple[list[Operation], list[Operation]]:
        space, coefficients = self.system.space, slopes.coefficients
        return space.bind_to_cells(coefficients, self.cells), space.bind_from_cells(self.stored, coefficients)

    @cached_method
    def _bind_values(self, slopes: State) -> list[Operation]:
        space, operations = self.system.space, []
        for index, (field, derivative) in self.system.form.transformed:
            out = slopes.values[:, index]
            if derivative != IDENTITY:
                operations += space.bind_inverse(
                    slopes.coefficients[:, field], out, space.of_field(field, derivative)
                )
            else:
                operations.append(
                    functools.partial(space.device.copy, space.blocks(out), self.stored[:, field, None])
                )
        return operations

    def bind_at_cells(self, kernel: Kernel, base: State, *arrays: Any, **keywords: Any) -> Call:
        """A kernel that ends with the arguments of ``_correction`` from ``base`` on."""
        system, cells = self.system, self.system.space.cells
        return kernel.bind(
            *(*arrays, base.values[:, :cells], system.positions[:, :cells]),
            form=system.form,
            edges=self.edges,
            a=self.a,
            inverse=self.inverse,
            device=system.device,
            **keywords,
        )

    @cached_method
    def _bind_residuals(self, slopes: State) -> list[Operation]:
        arrays = self.flux.rates, slopes.coefficients, self._factors
        return [
            _residuals.bind(*arrays, dt=self._dt, moving=self.moving, device=self.system.device).run,
            *self._to_cells,
        ]

    @cached_method
    def _bind_correction(self, base: State, out: np.ndarray) -> Call:
        jacobian = self._jacobian
        moves = jacobian.moves if jacobian else None
        out = out[..., : self.system.space.cells]
        return self.bind_at_cells(_correction, base, out, moves, self.residuals, self.cells)

    def newton_step(
        self, problem: Problem, out: np.ndarray, relinearise: bool, at: State | None = None
    ) -> list[list[float]]:
        """Write the correction of the ``cells`` to ``out``. Returns its size and the slopes', by field."""
        jacobian, frozen = self._jacobian, at or problem.frozen
        if jacobian and relinearise:
            jacobian.set_step(problem.dt, problem.reading)
            if self.system.form.uniforms:
                self.update_dependents(problem, at)
            base, slopes = (frozen, None) if frozen else (problem.base, problem.slopes)
            perform(jacobian.bind_curvatures(base, slopes, self.a))
        self.evaluate(problem, at)
        self._dt[...] = problem.dt
        perform(self._bind_residuals(problem.slopes))
        if jacobian:
            if relinearise:
                jacobian.assemble()
            jacobian.solve()
        correction = self._bind_correction(problem.base, out)
        correction.run()
        return np.sqrt(correction.results["squares"] / (len(self.a) * self.system.space.cells)).tolist()

    def correct(self, problem: Problem, out: np.ndarray | None, at: State | None = None) -> list[list[float]]:
        assert out is None
        self.load(problem.slopes)
        sizes = self.newton_step(problem, self.residuals, True, at)
        self.system.device.map(np.add, self.cells, self.cells, self.residuals)
        self.store(problem.slopes, with_values=False)
        return [*sizes, [0.0] * self.system.fields]

    def damp(self, problem: Problem, coefficients: np.ndarray) -> None:
        self.system.device.copy(self.flux.rates[0], coefficients)
        perform(self.system.space.bind_from_cells(self._solve_for_rates(1.0)[0], coefficients))

    def respond(self, problem: Problem, stage: int, potentials: np.ndarray, out: np.ndarray) -> None:
        device, flux = self.system.device, self.bound(problem, None).flux
        assert flux
        device.copy(self.potentials, 0.0)
        device.copy(self.potentials[stage], potentials)
        flux.apply()
        self.answer(problem, out)

    def answer(self, problem: Problem, out: np.ndarray) -> None:
        moves = self._solve_for_rates(-problem.dt)
        linear_combination(out, moves, weights=self.inverse, device=self.system.device)

    def to_coefficients(self, correction: np.ndarray, out: np.ndarray) -> None:
        self.system.device.copy(self.residuals, self.as_slopes(correction))
        perform(self._bind_from_residuals(out))

    @cached_method
    def _bind_from_residuals(self, out: np.ndarray) -> list[Operation]:
        return self.system.space.bind_from_cells(self.residuals, out)

    def _solve_for_rates(self, factor: float) -> np.ndarray:
        """The stages' moves, for a residual of this ``factor`` times the flux's rates."""
        assert self._jacobian
        rates = self.flux.rates
        for each in (factor,) if self._factors is None else (factor, self._factors):
            self.system.device.map(np.multiply, rates, rates, each)
        perform(self._to_cells)
        self._jacobian.solve()
        return self._jacobian.moves

    def to_dual(self, coefficients: np.ndarray, out: np.ndarray) -> None:
        self.system.device.copy(self.flux.rates, coefficients)
        perform(self._rates_to_cells)
        self.system.device.map(np.divide, out, self.residuals, self.system.space.cells)
        if (volumes := self.system.space.cell_volumes) is not None:
            self.system.device.map(np.multiply, out, out, volumes)

    def estimate_error(
        self,
        problem: Problem,
        defect: Defect,
        rate: np.ndarray,
        last_slopes: np.ndarray | None,
        with_dampings: bool = False,
    ) -> ErrorEstimate:
        slopes, device = problem.slopes.coefficients, self.system.device
        _defects(
            self.flux.rates, slopes, rate, self._factors, defect=defect, moving=self.moving, device=device
        )
        errors = np.sqrt(self._filtered_squares(defect, of_step=bool(defect.at_start.any())))
        if not with_dampings:
            return ErrorEstimate(errors, np.full_like(errors, np.nan))
        # With the last slope in the place of the defect
        motion = replace(defect, at_start=np.eye(len(self.a))[-1] / defect.gamma, rate_factor=0.0)
        _defects(
            self.flux.rates, slopes, rate, self._factors, defect=motion, moving=self.moving, device=device
        )
        damped = self._filtered_squares(defect, of_step=False)
        undamped = self.system.space.mean_squares(slopes[-1]) * self.moving
        return ErrorEstimate(errors, np.sqrt(undamped / damped))

    def _filtered_squares(self, defect: Defect, of_step: bool) -> np.ndarray:
        """The mean square of γ (I − γ Δt J)⁻¹ times what all stages have in the flux's rates."""
        assert self._jacobian
        perform(self._to_cells)
        self._jacobian.solve()
        weights = _filter_weights(tuple(self.inverse.flat), float(defect.gamma))
        squares = self.error_squares(self._jacobian.moves, weights, of_step)
        return squares * self.moving / self.system.space.cells

    def error_squares(self, moves: np.ndarray, weights: np.ndarray, of_step: bool) -> np.ndarray:
        """Summed over the cells. They are those of the step's own error, or of something filtered like it."""
        return _errors(moves, weights=weights, device=self.system.device)["squares"]
