"""The end of any step: the new state from the solved slopes, and the check of its energy identity."""

import math
from dataclasses import dataclass

import numpy as np

from heqcore.discrete import measure
from heqcore.discrete.domain import find_negative_mobility, find_violation
from heqcore.discrete.state import Reading, State
from heqcore.solvers.iteration import StepFailure
from heqcore.solvers.stages import Problem, Stages


@dataclass(frozen=True)
class Identity:
    """ends (Fⁿ⁺¹ − Fⁿ) + start Fⁿ + Σ_j weights_j F(base + probes_j · K) = Δt Σ_i quadrature_i (μ_i, Gμ_i).

    F, the modified energy, is quadratic, so its values at a few probes give any term (Y, BK) or (K, BK).
    """

    ends: float
    start: float
    probes: np.ndarray
    weights: np.ndarray
    quadrature: np.ndarray


@dataclass
class Step:
    reading: Reading
    dissipation: float
    defect: float
    """By how much the scheme's energy identity fails."""
    changes: np.ndarray
    """The root-mean-square change of each field."""


def finish(
    stages: Stages, problem: Problem, b: np.ndarray, identity: Identity, out: State, reset: bool = False
) -> Step:
    """Write base + b K to ``out``; with ``reset``, its auxiliary variables are then set as defined.

    The two sides of the identity agree only as well as the stage equations are solved: the left is
    measured on states, and the right is the dissipation that the slopes or fluxes imply.
    """
    system, base, slopes = stages.system, problem.base, problem.slopes
    frozen = None if problem.frozen is None else problem.frozen.values
    sums = measure.advance_values(
        *(out.values, base.values, slopes.values, frozen, system.positions),
        a=stages.a,
        b=b,
        probes=identity.probes,
        reset=reset,
        **system.pointwise,
    )
    moved = system.operators.advance(
        out.coefficients, base.coefficients, slopes.coefficients, b, identity.probes
    )
    scalar_slopes = stages.scalar_slopes(sums)[1] if system.form.scalar else 0 * b
    out.scalar[...] = base.scalar + b @ scalar_slopes
    reading = system.reading(out, moved.norms, sums)
    finite = math.isfinite(reading.energy + reading.modified_energy)
    if not finite or min(reading.mobilities[0].tolist(), default=0) < 0 or system.form.cross_mobilities:
        search = find_negative_mobility if finite else find_violation
        outside = search(system, out.values) if reading.size < 1e30 else None
        if outside or not finite:
            raise StepFailure("the solution blew up", outside)
    if reset and system.form.scalar:
        out.scalar[...] = reading.auxiliary_size

    if system.varying or moved.friction is None:
        dissipations = problem.dt * stages.dissipations
    else:
        resistances = [1 / m if m > 0 else 0.0 for m in system.mobilities.tolist()]
        dissipations = moved.friction @ resistances / problem.dt
    dissipation = system.space.volume * float(identity.quadrature @ dissipations)
    probed = system.modified_energy(
        moved.probed, sums["probes"], base.scalar + identity.probes @ scalar_slopes
    )
    before = problem.reading.modified_energy
    left = (
        identity.ends * (reading.modified_energy - before)
        + identity.start * before
        + identity.weights @ probed
    )
    return Step(reading, dissipation, abs(float(left) + dissipation), moved.changes)
