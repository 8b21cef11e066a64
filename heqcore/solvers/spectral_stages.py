"""The stage equations on a spectral space, at one transform pair for each stage and channel."""

import numpy as np

from heqcore.discrete.arrays import FieldModes, Modes, PerStage, StageMatrix, StageModes
from heqcore.discrete.flux import Flux
from heqcore.discrete.spectral import SpectralOperators, Symbols, times_linear
from heqcore.discrete.state import State
from heqcore.discrete.system import System
from heqcore.kernels import (
    Call,
    Kernel,
    Number,
    Operation,
    Sums,
    cached_method,
    maximum,
    perform,
    side_by_side,
)
from heqcore.solvers.error_filter import ErrorFilter
from heqcore.solvers.preconditioner import FourierPreconditioner, Products, SchurForm, Stiffness
from heqcore.solvers.stages import Defect, ErrorEstimate, Problem, Stages


@Kernel
def _correction(
    out: StageModes | None,
    potentials: StageModes,
    rates: StageModes | None,
    slopes: StageModes,
    base: FieldModes,
    symbols: Symbols,
    products: Products,
    kept: Modes | None,
    *,
    a: StageMatrix,
    scales: PerStage | None,
    dt: Number,
    assumed: Stiffness,
    softest: Stiffness,
    schur: SchurForm,
) -> Sums:
    """The residual Δt Gμ − K times (I + z a)⁻¹, written to ``out`` or else added to the slopes.

    With ``rates``, which hold −Gμ and any sources, ``potentials`` is all of μ. The hidden error is what the
    correction would gain if z were that of the ``softest`` point, in place of the ``assumed`` one.
    """
    layout, matrix = assumed.layout, assumed.matrix(symbols, products)
    if rates is None or kept is None:
        pointwise = potentials if scales is None else scales[:, None] * potentials
        mu = times_linear(symbols.linear, symbols.cross, layout.pairs, base + a @ slopes) + pointwise
        relieved = matrix.relieve(mu)
        residuals = -(assumed.rates * symbols.conductance) * relieved
    else:
        relieved, residuals = matrix.relieve(potentials), -dt * kept[()] * rates
        for field in (f for f in range(len(base)) if relieved[0, f] is not potentials[0, f]):
            relief = relieved[:, field] - potentials[:, field]
            residuals[:, field] -= assumed.rates[field] * symbols.conductance[field] * relief
    residuals = residuals - slopes
    hidden, in_blocks = np.zeros(len(base), object), {field for block in layout.blocks for field in block}
    stiffnesses = zip(softest.at(symbols, products), assumed.at(symbols, products), strict=True)
    for field, (least_z, z) in enumerate(stiffnesses):
        if field in layout.equilibria:
            relieved[:, field] *= symbols.conductance[field]  # 0 for the modes that dealiasing removes
            continue
        soft, stiff = 1 + schur.radius * least_z, 1 + schur.radius * maximum(z, 0.0)
        hidden[field] = ((stiff - soft) / (stiff * soft)) ** 2 * (residuals[:, field] ** 2).sum()
        if field not in in_blocks:
            residuals[:, field] = schur.solve_shifted(residuals[:, field], z)
    for block in layout.blocks:
        residuals[:, block] = schur.solve_block(
            residuals[:, block], assumed.block(block, symbols, products)[0]
        )
    matrix.follow(relieved, residuals, schur.inverse)
    corrected = slopes + residuals
    if out is None:
        slopes[...] = corrected
    else:
        out[...] = residuals
    return {"squares": [*((part * part).sum(axis=0) for part in (residuals, corrected)), hidden]}


@Kernel
def _damp(coefficients: FieldModes, symbols: Symbols, products: Products, *, assumed: Stiffness) -> None:
    basis = assumed.eigenbasis(symbols, products)
    coefficients[...] = basis.out_of(basis.into(coefficients) * (1 / (1 + abs(basis.values))))


class SpectralStages(Stages):
    """Preconditioned mode by mode, with constant coefficients."""

    def __init__(self, system: System, a: np.ndarray) -> None:
        super().__init__(system, a)
        assert isinstance(system.operators, SpectralOperators)
        self.operators = operators = system.operators
        self._preconditioner = FourierPreconditioner(system, operators, a)
        self._filter = ErrorFilter(operators.space, self._preconditioner)
        self._dt = np.zeros(())
        self.to_mean_square = float(system.device.reduce(np.maximum, operators.space.weights)) / len(a)

    def correct(self, problem: Problem, out: np.ndarray | None, at: State | None = None) -> list[list[float]]:
        self._preconditioner.tune(problem)
        correction, run = self._bind_correction(
            problem.base.coefficients, problem.slopes.coefficients, out, self.flux
        )
        self.evaluate(problem, at)
        if self.flux:
            self._dt[...] = problem.dt
        run()
        factor = self.to_mean_square
        return [
            [(factor * total) ** 0.5 for total in part] for part in correction.results["squares"].tolist()
        ]

    def estimate_error(
        self,
        problem: Problem,
        defect: Defect,
        rate: np.ndarray,
        last_slopes: np.ndarray | None,
        with_dampings: bool = False,
    ) -> ErrorEstimate:
        self._preconditioner.tune(problem)
        return self._filter(defect, problem.slopes.coefficients, rate, last_slopes)

    def damp(self, problem: Problem, coefficients: np.ndarray) -> None:
        perform(self._bind_damping(coefficients))

    @cached_method
    def _bind_damping(self, coefficients: np.ndarray) -> list[Operation]:
        return [
            _damp.bind(
                coefficients[fields], symbols, products, assumed=assumed, device=self.system.device
            ).run
            for fields, symbols, products, assumed, _ in self._preconditioner.groups
        ]

    def respond(self, problem: Problem, stage: int, potentials: np.ndarray, out: np.ndarray) -> None:
        self._preconditioner.tune(problem)
        device = self.system.device
        device.copy(self.potentials, 0.0)
        device.copy(self.potentials[stage], potentials)
        response, run = self._response(None)
        run()
        device.copy(out, response)

    def answer(self, problem: Problem, out: np.ndarray) -> None:
        self._preconditioner.tune(problem)
        self.system.device.copy(self.potentials, 0.0)
        self._dt[...], (response, run) = problem.dt, self._response(self.flux)
        run()
        self.system.device.copy(out, response)

    @cached_method
    def _response(self, flux: Flux | None) -> tuple[np.ndarray, Operation]:
        out, zeros = self.system.device.rows((2, *self.shape[:-1]), self.shape[-1])
        return out, self._bind_correction(zeros[0], zeros, out, flux)[1]

    def to_dual(self, coefficients: np.ndarray, out: np.ndarray) -> None:
        self.system.device.map(np.multiply, out, coefficients, self.operators.space.weights)

    @cached_method
    def _bind_correction(
        self, base: np.ndarray, slopes: np.ndarray, out: np.ndarray | None, flux: Flux | None
    ) -> tuple[Call, Operation]:
        """The call that has the results, and all that is to be run."""
        calls = []
        for fields, symbols, products, assumed, softest in self._preconditioner.groups:
            stacks = out, self.potentials, flux.rates if flux else None, slopes
            call = _correction.bind(
                *(None if stack is None else stack[:, fields] for stack in stacks),
                *(base[fields], symbols, products),
                self.operators.space.kept if flux else None,
                a=self.a,
                scales=self.scales,
                dt=self._dt,
                assumed=assumed,
                softest=softest,
                schur=self._preconditioner.schur,
                device=self.system.device,
            )
            calls.append(call)
        call = side_by_side(calls, ["squares"])
        if not self._preconditioner.has_pointwise_derivatives:
            return call, call.run
        # The part that stands for no real field feels no pointwise term, and would be overcorrected.
        make_real = self.operators.space.bind_make_real(slopes if out is None else out)
        return call, self.system.device.chain([call.run, *make_real])
