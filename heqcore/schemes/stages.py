"""The stage equations K_i = Δt N(Y_i) B Y_i at Y_i = base + Σ a_ij K_j, which every scheme solves.

The slopes of the auxiliary variables follow pointwise from those of the fields, so the fields' slopes
are the only unknowns. A linear scheme is the case of one stage with N frozen.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from heqcore.kernels import Kernel, rows
from heqcore.models.channels import Channel
from heqcore.models.form import Form, Point
from heqcore.schemes.flux import VaryingMobility
from heqcore.schemes.preconditioner import real_schur, solve_shifted, stiffness
from heqcore.schemes.state import Reading, State
from heqcore.schemes.system import System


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
    slopes: Any,
    potentials: Any,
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
    triangle: Any,
    rotation: Any,
    blocks: tuple[int, ...],
) -> dict[str, Any]:
    """The preconditioned residual, written to ``out`` or else added to the slopes.

    With a ``flux_factor``, ``potentials`` already holds −Gμ.
    """
    if flux_factor is None:
        residuals = -(rates * conductance) * _chemical_potentials(potentials, slopes, base, linear, a, scales)
    else:
        residuals = flux_factor * potentials
    residuals = residuals - slopes
    for field, z in enumerate(stiffness(channels, linear, conductance, gains, shifts, rates, least)):
        residuals[:, field] = solve_shifted(residuals[:, field], z, triangle, rotation, blocks)
    corrected = slopes + residuals
    if out is None:
        slopes[...] = corrected
    else:
        out[...] = residuals
    return {"corrections": (residuals * residuals).sum(axis=0), "slopes": (corrected * corrected).sum(axis=0)}


@dataclass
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


class Stages:
    """Evaluates the stage equations of the matrix ``a``, at one transform pair for each stage and channel."""

    def __init__(self, system: System, a: np.ndarray) -> None:
        self.system, self.a = system, a
        self.potentials = rows((len(a), system.fields), system.space.size)
        self._potential_rows = [list(stage) for stage in self.potentials]
        self._mobilities = rows((len(a), len(system.varying)), system.grid.size)
        self._flux = VaryingMobility(system) if system.varying else None
        self._schur: dict[str, Any] = dict(
            zip(("triangle", "rotation", "blocks"), real_schur(a), strict=True)
        )
        self._least = -0.5 / max(np.abs(np.linalg.eigvals(a)).max(), 0.1)
        self._to_mean_square = float(system.space.weights.max()) / len(a)
        self.dissipations = np.zeros(len(a))
        """Where a mobility varies, the mean of −μ·Gμ at each stage, as last evaluated."""

    def to_values(self, slopes: State) -> None:
        inverse, channels = self.system.space.inverse, self.system.form.channels
        for coefficients, values in slopes.rows:
            for row, (field, derivative) in zip(values, channels, strict=True):
                inverse(coefficients[field], row, derivative)

    def scalar_slopes(self, sums: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """The scalar auxiliary variable's definition and slope at each stage."""
        points = self.system.grid.size
        roots = self.system.root(sums["stage_remainders"] / points)
        return roots, sums["stage_changes"] / points / roots

    def preconditioner(self, problem: Problem) -> dict[str, Any]:
        """The keywords of ``stiffness``."""
        mobilities = self.system.mobilities.copy()
        if self._flux:
            mobilities[self.system.varying] = problem.reading.mobilities[1:].mean(axis=0)
        return {
            "channels": self.system.form.channels,
            "rates": problem.dt * mobilities,
            "shifts": problem.curvatures[1] if problem.shifts is None else problem.shifts,
            "least": self._least,
        }

    def correct(self, problem: Problem, out: np.ndarray | None, at: State | None = None) -> list[list[float]]:
        """Write the next correction to ``out``, or add it to the slopes. This uses up the slopes' values.

        With ``at``, the pointwise terms are taken there instead of at the stages. Returns, for each
        field, the root-mean-square correction and corrected slope, both to within a small factor.
        """
        system, slopes = self.system, problem.slopes
        base, a = (problem.base, self.a) if at is None else (at, 0 * self.a)
        frozen = None if problem.frozen is None or at else problem.frozen.values
        sums = _potentials(
            slopes.values, self._mobilities, base.values, frozen, system.positions, a=a, **system.pointwise
        )
        for (_, values), potentials in zip(slopes.rows, self._potential_rows, strict=True):
            last = -1
            for row, (field, derivative) in zip(values, system.form.channels, strict=True):
                system.space.forward(row, potentials[field], derivative, add=field == last)
                last = field
        scales = None
        if system.form.scalar:
            roots, changes = self.scalar_slopes(sums)
            scales = (base.scalar + a @ changes) / roots

        arrays = (self.potentials, problem.base.coefficients, system.linear)
        common: dict[str, Any] = {"a": self.a, "scales": scales, "threads": system.threads}
        if self._flux:
            _add_linear_part(self.potentials, slopes.coefficients, *arrays[1:], **common)
            self.dissipations[:] = list(map(self._flux.apply, self.potentials, self._mobilities))
        sums = _correction(
            *(out, slopes.coefficients, *arrays, system.conductance, system.gains),
            flux_factor=-problem.dt if self._flux else None,
            **common,
            **self.preconditioner(problem),
            **self._schur,
        )
        return [[(self._to_mean_square * total) ** 0.5 for total in part.tolist()] for part in sums.values()]

    def find_problem(self, problem: Problem) -> str | None:
        """How the present stage values leave the model's domain, if they do."""
        self.to_values(problem.slopes)
        channels = len(self.system.form.channels)
        stages = problem.base.values[:channels] + np.einsum("ij,jcn->icn", self.a, problem.slopes.values)
        candidates = stages if problem.frozen is None else [problem.frozen.values[:channels]]
        return next(filter(None, map(self.system.find_problem, candidates)), None)
