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
from heqcore.discrete.state import State
from heqcore.discrete.system import System
from heqcore.kernels import Call, Kernel, Number, Operation, Sums, perform, rows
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

    def __init__(self, system: System, a: np.ndarray, linear: bool) -> None:
        """They are ``linear`` if N is frozen."""
        super().__init__(system, a, keeps_fluxes=True)
        self.cells, self.residuals = (rows(self.shape[:-1], system.space.cells) for _ in range(2))
        self.correction_shape = self.cells.shape
        self.linear, self._jacobian = linear, None
        # A stage that is explicit, as Lobatto's first is, is given a trace of implicitness.
        self.inverse = np.linalg.inv(
            self.a + 1e-5 * np.eye(len(a)) * (np.linalg.matrix_rank(a, 1e-8) < len(a))
        )
        if np.triu(a).any():
            self._jacobian = Jacobian(
                system, self.inverse, self.flux, self.residuals, self.dependents.uniforms.values, linear
            )
        self.edges = system.edges if self._jacobian and not linear else ()
        self._dt = np.zeros(())
        self.moving = tuple(int(field not in system.form.equilibria) for field in range(system.fields))
        self._factors = self._jacobian.residual_factors if self._jacobian else None
        self._to_cells = system.space.bind_to_cells(self.flux.rates, self.residuals)
        self._bound: dict[tuple[Any, ...], Any] = {}

    def once(self, bind: Any, *arguments: Any) -> Any:
        """``bind(*arguments)``, kept for as long as the arguments are the same objects."""
        key = bind.__qualname__, *map(id, arguments)  # The bound method would make a reference cycle.
        if key not in self._bound:
            self._bound[key] = bind(*arguments), arguments
        return self._bound[key][0]

    def load(self, slopes: State) -> None:
        """Fill the ``cells``."""
        perform(self.once(self.system.space.bind_to_cells, slopes.coefficients, self.cells))

    def store(self, slopes: State, with_values: bool) -> None:
        """The reverse."""
        perform(self.once(self.system.space.bind_from_cells, self.cells, slopes.coefficients))
        if with_values:
            perform(self.once(self._bind_values, slopes))

    def _bind_values(self, slopes: State) -> list[Operation]:
        space, operations = self.system.space, []
        for index, (field, derivative) in self.system.form.transformed:
            out = slopes.values[:, index]
            if derivative != IDENTITY:
                operations += space.bind_inverse(
                    slopes.coefficients[:, field], out, space.of_field(field, derivative)
                )
            else:
                operations.append(functools.partial(np.copyto, space.blocks(out), self.cells[:, field, None]))
        return operations

    def bind_at_cells(self, kernel: Kernel, base: State, *arrays: Any) -> Call:
        """A kernel that ends with the arguments of ``_correction`` from ``base`` on."""
        system, cells = self.system, self.system.space.cells
        return kernel.bind(
            *(*arrays, base.values[:, :cells], system.positions[:, :cells]),
            form=system.form,
            edges=self.edges,
            a=self.a,
            inverse=self.inverse,
            threads=system.threads,
        )

    def _bind_residuals(self, slopes: State) -> list[Operation]:
        arrays = self.flux.rates, slopes.coefficients, self._factors
        return [
            _residuals.bind(*arrays, dt=self._dt, moving=self.moving, threads=self.system.threads).run,
            *self._to_cells,
        ]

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
            point = (frozen, None) if frozen else (problem.base, problem.slopes)
            perform(self.once(jacobian.bind_curvatures, *point, self.a))
        self.evaluate(problem, at)
        self._dt[...] = problem.dt
        perform(self.once(self._bind_residuals, problem.slopes))
        if jacobian:
            if relinearise:
                jacobian.assemble()
            jacobian.solve()
        correction = self.once(self._bind_correction, problem.base, out)
        correction.run()
        return np.sqrt(correction.results["squares"] / (len(self.a) * self.system.space.cells)).tolist()

    def correct(self, problem: Problem, out: np.ndarray | None, at: State | None = None) -> list[list[float]]:
        assert out is None
        self.load(problem.slopes)
        sizes = self.newton_step(problem, self.residuals, True, at)
        self.cells += self.residuals
        self.store(problem.slopes, with_values=False)
        return [*sizes, [0.0] * self.system.fields]

    def damp(self, problem: Problem, coefficients: np.ndarray) -> None:
        assert self._jacobian
        self.flux.rates[0] = coefficients * (1.0 if self._factors is None else self._factors)
        perform(self._to_cells)
        self._jacobian.solve()
        perform(self.system.space.bind_from_cells(self._jacobian.moves[0], coefficients))

    def respond(self, problem: Problem, stage: int, potentials: np.ndarray, out: np.ndarray) -> None:
        assert self._jacobian
        self.potentials.fill(0)
        self.potentials[stage] = potentials
        flux = self._evaluations[problem.base, problem.slopes, None, None].flux
        assert flux
        flux.apply()
        self.flux.rates *= -problem.dt * (1.0 if self._factors is None else self._factors)
        perform(self._to_cells)
        self._jacobian.solve()
        out[...] = np.einsum("st,tfn->sfn", self.inverse, self._jacobian.moves)

    def to_dual(self, coefficients: np.ndarray, out: np.ndarray) -> None:
        space = self.system.space
        self.flux.rates[...] = coefficients
        perform(self._to_cells)
        out[...] = self.residuals / space.cells

    def sizes_of(self, correction: np.ndarray) -> np.ndarray:
        return np.sqrt(
            np.einsum("sfm,sfm->f", correction, correction) / (len(self.a) * self.system.space.cells)
        )

    def estimate_error(
        self, problem: Problem, defect: Defect, rate: np.ndarray, last_slopes: np.ndarray | None
    ) -> ErrorEstimate:
        slopes, threads = problem.slopes.coefficients, self.system.threads
        _defects(
            self.flux.rates, slopes, rate, self._factors, defect=defect, moving=self.moving, threads=threads
        )
        errors = np.sqrt(self._filtered_squares(defect))
        # With the last slope in the place of the defect
        motion = replace(defect, at_start=np.eye(len(self.a))[-1] / defect.gamma, rate_factor=0.0)
        _defects(
            self.flux.rates, slopes, rate, self._factors, defect=motion, moving=self.moving, threads=threads
        )
        damped = self._filtered_squares(defect)
        undamped = self.system.space.mean_products(slopes[-1], slopes[-1]) * self.moving
        return ErrorEstimate(errors, np.sqrt(undamped / damped))

    def _filtered_squares(self, defect: Defect) -> np.ndarray:
        """The mean square of γ (I − γ Δt J)⁻¹ times what all stages have in the flux's rates."""
        assert self._jacobian
        perform(self._to_cells)
        self._jacobian.solve()
        weights = _filter_weights(tuple(self.inverse.flat), float(defect.gamma))
        sums = _errors(self._jacobian.moves, weights=weights, threads=self.system.threads)
        return np.asarray(self.moving * sums["squares"] / self.system.space.cells)
