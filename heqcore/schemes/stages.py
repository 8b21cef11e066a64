"""The stage equations K_i = Δt N(Y_i) B Y_i at Y_i = base + Σ a_ij K_j, which every scheme solves.

The slopes of the auxiliary variables follow pointwise from those of the fields, so the fields' slopes
are the only unknowns. A linear scheme is the case of one stage with N frozen.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from heqcore.kernels import Call, Kernel, Operation, maximum, rows
from heqcore.models.channels import Channel
from heqcore.models.form import Form, Point
from heqcore.schemes.flux import VaryingMobility
from heqcore.schemes.preconditioner import certain_stiffness, real_schur, solve_shifted, stiffness
from heqcore.schemes.state import Reading, State
from heqcore.schemes.system import System, Violation
from heqcore.space.spectral import perform


@Kernel
def _potentials(
    slopes: Any, mobilities: Any, base: Any, frozen: Any, positions: Any, *, form: Form, offset: Any, a: Any
) -> dict[str, Any]:
    """Replace the channels' slopes by their potentials."""
    point = Point(form, positions, offset)
    sums = point.scalar_sums(base, slopes, frozen, a)
    for stage, values in enumerate(base + a @ point.all_slopes(base, slopes, frozen, a)):
        slopes[stage] = point.potentials(values, frozen)
        mobilities[stage] = [point.at(values if frozen is None else frozen)(m) for m in form.mobilities]
    return sums


def _chemical_potentials(potentials: Any, slopes: Any, base: Any, linear: Any, a: Any, scales: Any) -> Any:
    return linear * (base + a @ slopes) + (potentials if scales is None else scales[:, None] * potentials)


@Kernel
def _add_linear_part(potentials: Any, slopes: Any, base: Any, linear: Any, *, a: Any, scales: Any) -> None:
    potentials[...] = _chemical_potentials(potentials, slopes, base, linear, a, scales)


@Kernel
def _correction(
    out: Any,
    potentials: Any,
    slopes: Any,
    base: Any,
    linear: Any,
    conductance: Any,
    gains: Any,
    *,
    channels: tuple[Channel, ...],
    a: Any,
    scales: Any,
    flux_factor: Any,
    rates: Any,
    shifts: Any,
    least: Any,
    soft_rates: Any,
    soft_shifts: Any,
    radius: Any,
    triangle: Any,
    rotation: Any,
    blocks: tuple[int, ...],
) -> dict[str, Any]:
    """The preconditioned residual, written to ``out`` or else added to the slopes.

    With a ``flux_factor``, ``potentials`` already holds −Gμ. The soft rates and shifts are those of the
    softest point, which bound the hidden error; ``radius`` is the spectral radius of ``a``.
    """
    if flux_factor is None:
        residuals = -(rates * conductance) * _chemical_potentials(potentials, slopes, base, linear, a, scales)
    else:
        residuals = flux_factor * potentials
    residuals = residuals - slopes
    softest = stiffness(channels, linear, conductance, gains, soft_shifts, soft_rates, 0.0)
    hidden = []
    for field, z in enumerate(stiffness(channels, linear, conductance, gains, shifts, rates, least)):
        soft, assumed = 1 + radius * softest[field], 1 + radius * maximum(z, 0.0)
        hidden.append(((assumed - soft) / (assumed * soft)) ** 2 * (residuals[:, field] ** 2).sum())
        residuals[:, field] = solve_shifted(residuals[:, field], z, triangle, rotation, blocks)
    corrected = slopes + residuals
    if out is None:
        slopes[...] = corrected
    else:
        out[...] = residuals
    return {"squares": [*((part * part).sum(axis=0) for part in (residuals, corrected)), hidden]}


@dataclass(frozen=True)
class Problem:
    """One instance of the stage equations. ``slopes`` holds the guess, and then the solution."""

    base: State
    slopes: State
    dt: float
    reading: Reading
    """Of a state nearby, to tune the preconditioner."""
    frozen: State | None = None
    shifts: Any = None

    @property
    def curvatures(self) -> np.ndarray:
        return self.reading.curvatures if self.frozen is None else self.reading.frozen_curvatures


class _Evaluation(NamedTuple):
    potentials: Call
    transforms: list[Operation]
    add_linear_part: Call | None
    correction: Call


class Stages:
    """Evaluates the stage equations of the matrix ``a``, at one transform pair for each stage and channel.

    Each pass over the grid evicts the interpreter from the caches, and makes the Python after it
    several times slower. So the calls of an evaluation are bound once for each set of arrays, and what
    differs between problems reaches them through small arrays that are changed in place.
    """

    def __init__(self, system: System, a: np.ndarray) -> None:
        self.system, self.a = system, np.array(a, float, order="C")
        self.potentials = rows((len(a), system.fields), system.space.size)
        self._mobilities = rows((len(a), len(system.varying)), system.grid.size)
        self._flux = VaryingMobility(system, self.potentials, self._mobilities) if system.varying else None
        triangle, rotation, blocks = real_schur(a)
        self._schur: dict[str, Any] = {
            "triangle": triangle.copy(),
            "rotation": rotation.copy(),
            "blocks": blocks,
        }
        self._radius = float(np.abs(np.linalg.eigvals(a)).max())
        self._certain_fields, self._most_soft_shifts = certain_stiffness(system)
        self._stiffness: dict[str, Any] = {
            "channels": system.form.channels,
            "rates": np.zeros(system.fields),
            "shifts": np.zeros(len(system.form.channels)),
            "least": -0.5 / max(self._radius, 0.1),
            "soft_rates": np.zeros(system.fields),
            "soft_shifts": np.zeros(len(system.form.channels)),
        }
        self._flux_factor = np.zeros(()) if self._flux else None
        self._scales = np.zeros(len(a)) if system.form.scalar else None
        self._to_mean_square = float(system.space.weights.max()) / len(a)
        self._tuned: Problem | None = None
        self._inverses: dict[State, list[Operation]] = {}
        self._evaluations: dict[tuple[Any, ...], _Evaluation] = {}
        self.dissipations = np.zeros(len(a))
        """Where a mobility varies, the mean of −μ·Gμ at each stage, as last evaluated."""

    def to_values(self, slopes: State) -> None:
        if slopes not in self._inverses:
            self._inverses[slopes] = [
                operation
                for coefficients, values in zip(slopes.coefficients, slopes.values, strict=True)
                for row, (field, derivative) in zip(values, self.system.form.channels, strict=True)
                for operation in self.system.space.bind_inverse(coefficients[field], row, derivative)
            ]
        perform(self._inverses[slopes])

    def scalar_slopes(self, sums: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """The scalar auxiliary variable's definition and slope at each stage."""
        points = self.system.grid.size
        roots = self.system.root(sums["stage_remainders"] / points)
        return roots, sums["stage_changes"] / points / roots

    def preconditioner(self, problem: Problem) -> dict[str, Any]:
        """The keywords of ``stiffness``, and those of the softest point, until the next problem is given."""
        if problem is not self._tuned:
            self._tuned, rates = problem, self._stiffness["rates"]
            np.multiply(self.system.mobilities, problem.dt, rates)
            self._stiffness["shifts"][:] = problem.curvatures[1] if problem.shifts is None else problem.shifts
            np.minimum(problem.curvatures[0], self._most_soft_shifts, out=self._stiffness["soft_shifts"])
            soft_rates = np.multiply(rates, self._certain_fields, self._stiffness["soft_rates"])
            if self._flux_factor is not None:
                soft_rates[:] = (
                    problem.dt * self._certain_fields * self.system.mobilities_of(problem.reading)[0]
                )
                rates[self.system.varying] = problem.dt * problem.reading.mobilities[1:].mean(axis=0)
                self._flux_factor[...] = -problem.dt
        return self._stiffness

    def correct(self, problem: Problem, out: np.ndarray | None, at: State | None = None) -> list[list[float]]:
        """Write the next correction to ``out``, or add it to the slopes. This uses up the slopes' values.

        With ``at``, the pointwise terms are taken there instead of at the stages. Returns, for each
        field, the root-mean-square correction, corrected slope and hidden error, to within a small factor.
        """
        self.preconditioner(problem)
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
            self.dissipations[:] = self._flux.apply()
        correction.run()
        factor = self._to_mean_square
        return [
            [(factor * total) ** 0.5 for total in part] for part in correction.results["squares"].tolist()
        ]

    def _bind(self, problem: Problem, out: np.ndarray | None, at: State | None) -> "_Evaluation":
        system, slopes = self.system, problem.slopes
        base, a = (problem.base, self.a) if at is None else (at, 0 * self.a)
        frozen = None if problem.frozen is None or at else problem.frozen.values
        transforms = []
        for values, potentials in zip(slopes.values, self.potentials, strict=True):
            last = -1
            for row, (field, derivative) in zip(values, system.form.channels, strict=True):
                transforms += system.space.bind_forward(row, potentials[field], derivative, add=field == last)
                last = field
        arrays = (slopes.coefficients, problem.base.coefficients, system.linear)
        common: dict[str, Any] = {"a": self.a, "scales": self._scales, "threads": system.threads}
        return _Evaluation(
            _potentials.bind(
                *(slopes.values, self._mobilities, base.values, frozen, system.positions),
                a=a,
                **system.pointwise,
            ),
            transforms,
            _add_linear_part.bind(self.potentials, *arrays, **common) if self._flux else None,
            _correction.bind(
                *(out, self.potentials, *arrays, system.conductance, system.gains),
                flux_factor=self._flux_factor,
                radius=self._radius,
                **common,
                **self._stiffness,
                **self._schur,
            ),
        )

    def find_problem(self, problem: Problem) -> Violation | None:
        """How the present stage values leave the model's domain, if they do."""
        self.to_values(problem.slopes)
        channels = len(self.system.form.channels)
        stages = problem.base.values[:channels] + np.einsum("ij,jcn->icn", self.a, problem.slopes.values)
        candidates = stages if problem.frozen is None else [problem.frozen.values[:channels]]
        return next(filter(None, map(self.system.find_problem, candidates)), None)
