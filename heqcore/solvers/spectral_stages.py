"""The stage equations on a spectral space, at one transform pair for each stage and channel."""

from typing import Any, NamedTuple

import numpy as np

from heqcore.discrete.arrays import FieldModes, PerStage, StageMatrix, StageModes
from heqcore.discrete.flux import VaryingMobility
from heqcore.discrete.spectral import SpectralOperators, Symbols
from heqcore.discrete.state import State
from heqcore.discrete.system import System
from heqcore.kernels import Call, Kernel, Number, Operation, Sums, maximum, perform, rows
from heqcore.solvers.error_filter import filter_defect
from heqcore.solvers.preconditioner import FourierPreconditioner, SchurForm, Stiffness
from heqcore.solvers.stages import Defect, ErrorEstimate, Problem, Stages, pointwise_potentials


def _chemical_potentials(
    potentials: StageModes,
    slopes: StageModes,
    base: FieldModes,
    linear: FieldModes,
    a: StageMatrix,
    scales: PerStage | None,
) -> StageModes:
    """μ = L Y + the pointwise ``potentials``, which a scalar auxiliary variable ``scales``."""
    return linear * (base + a @ slopes) + (potentials if scales is None else scales[:, None] * potentials)


@Kernel
def _add_linear_part(
    potentials: StageModes,
    slopes: StageModes,
    base: FieldModes,
    linear: FieldModes,
    *,
    a: StageMatrix,
    scales: PerStage | None,
) -> None:
    potentials[...] = _chemical_potentials(potentials, slopes, base, linear, a, scales)


@Kernel
def _correction(
    out: StageModes | None,
    potentials: StageModes,
    slopes: StageModes,
    base: FieldModes,
    symbols: Symbols,
    *,
    a: StageMatrix,
    scales: PerStage | None,
    flux_factor: Number | None,
    assumed: Stiffness,
    softest: Stiffness,
    schur: SchurForm,
) -> Sums:
    """The residual Δt Gμ − K times (I + z a)⁻¹, written to ``out`` or else added to the slopes.

    With a ``flux_factor``, ``potentials`` already holds −Gμ. The hidden error is what the correction would
    gain if z were that of the ``softest`` point, in place of the ``assumed`` one.
    """
    if flux_factor is None:
        mu = _chemical_potentials(potentials, slopes, base, symbols.linear, a, scales)
        residuals = -(assumed.rates * symbols.conductance) * mu
    else:
        residuals = flux_factor * potentials
    residuals = residuals - slopes
    hidden = []
    for field, (least_z, z) in enumerate(zip(softest.at(symbols), assumed.at(symbols), strict=True)):
        soft, stiff = 1 + schur.radius * least_z, 1 + schur.radius * maximum(z, 0.0)
        hidden.append(((stiff - soft) / (stiff * soft)) ** 2 * (residuals[:, field] ** 2).sum())
        residuals[:, field] = schur.solve_shifted(residuals[:, field], z)
    corrected = slopes + residuals
    if out is None:
        slopes[...] = corrected
    else:
        out[...] = residuals
    return {"squares": [*((part * part).sum(axis=0) for part in (residuals, corrected)), hidden]}


class _Evaluation(NamedTuple):
    potentials: Call
    transforms: list[Operation]
    add_linear_part: Call | None
    correction: Call


class SpectralStages(Stages):
    """Preconditioned mode by mode, with constant coefficients.

    Each pass over the grid evicts the interpreter from the caches, and makes the Python after it
    several times slower. So the calls of an evaluation are bound once for each set of arrays, and what
    differs between problems reaches them through small arrays that are changed in place.
    """

    def __init__(self, system: System, a: np.ndarray) -> None:
        super().__init__(system, a)
        assert isinstance(system.operators, SpectralOperators)
        self.operators = operators = system.operators
        self._preconditioner = FourierPreconditioner(system, operators, a)
        self._potentials = rows((len(a), system.fields), system.space.size)
        self._mobilities = rows((len(a), len(system.varying)), system.space.points)
        self._flux = None
        if system.varying:
            self._flux = VaryingMobility(system, operators, self._potentials, self._mobilities)
        self._flux_factor = np.zeros(())
        self._scales = np.zeros(len(a)) if system.form.scalar else None
        self._to_mean_square = float(operators.space.weights.max()) / len(a)
        self._evaluations: dict[tuple[Any, ...], _Evaluation] = {}

    def correct(self, problem: Problem, out: np.ndarray | None, at: State | None = None) -> list[list[float]]:
        self._preconditioner.tune(problem)
        key = problem.base, problem.slopes, problem.frozen, at, id(out)
        if key not in self._evaluations:
            self._evaluations[key] = self._bind(problem, out, at)
        potentials, transforms, add_linear_part, correction = self._evaluations[key]
        potentials.run()
        perform(transforms)
        if self._scales is not None:
            roots, changes = self.scalar_slopes(potentials.results)
            self._scales[:] = (at.scalar if at else problem.base.scalar + self.a @ changes) / roots
        if self._flux and add_linear_part:
            add_linear_part.run()
            self._flux_factor[...] = -problem.dt
            self.dissipations[:] = self._flux.apply()
        correction.run()
        factor = self._to_mean_square
        return [
            [(factor * total) ** 0.5 for total in part] for part in correction.results["squares"].tolist()
        ]

    def estimate_error(
        self, problem: Problem, defect: Defect, rate: np.ndarray, last_slopes: np.ndarray | None
    ) -> ErrorEstimate:
        self._preconditioner.tune(problem)
        slopes = problem.slopes.coefficients
        return filter_defect(self.operators, self._preconditioner, defect, slopes, rate, last_slopes)

    def _bind(self, problem: Problem, out: np.ndarray | None, at: State | None) -> _Evaluation:
        system, slopes = self.system, problem.slopes
        base, a = (problem.base, self.a) if at is None else (at, 0 * self.a)
        frozen = None if problem.frozen is None or at else problem.frozen.values
        transforms = []
        for values, potentials in zip(slopes.values, self._potentials, strict=True):
            last = -1
            for row, (field, derivative) in zip(values, system.form.channels, strict=True):
                transforms += system.space.bind_forward(row, potentials[field], derivative, add=field == last)
                last = field
        arrays = (self._potentials, slopes.coefficients, problem.base.coefficients)
        symbols, preconditioner = self.operators.symbols, self._preconditioner
        common: dict[str, Any] = {"a": self.a, "scales": self._scales, "threads": system.threads}
        return _Evaluation(
            pointwise_potentials.bind(
                *(slopes.values, self._mobilities, base.values, frozen, system.positions),
                a=a,
                **system.pointwise,
            ),
            transforms,
            _add_linear_part.bind(*arrays, symbols.linear, **common) if self._flux else None,
            _correction.bind(
                *(out, *arrays, symbols),
                flux_factor=self._flux_factor if self._flux else None,
                assumed=preconditioner.assumed,
                softest=preconditioner.softest,
                schur=preconditioner.schur,
                **common,
            ),
        )
