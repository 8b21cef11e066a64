"""The end of any step: the new state from the solved slopes, and the check of its energy identity."""

import math
from dataclasses import dataclass

import numpy as np

from heqcore.discrete import measure
from heqcore.discrete.domain import find_negative_mobility, find_violation
from heqcore.discrete.state import Reading, State
from heqcore.discrete.stiffness import source_stiffness
from heqcore.kernels import Sums
from heqcore.solvers.equilibrium import check_loads
from heqcore.solvers.interface import StepFailure
from heqcore.solvers.stages import Problem, Stages


@dataclass(frozen=True)
class Identity:
    """ends (Fⁿ⁺¹ − Fⁿ) + start Fⁿ + Σ_j weights_j F(base + probes_j · K) = Δt Σ_i quadrature_i P_i.

    The power P is (μ, Gμ), plus any (μ, S) of sources and noise, and ∂F/∂t.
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
    work: float = 0.0
    """As the scheme's energy law counts it."""
    turnover: float = 0.0
    """The size of the terms that the work is the sum of."""
    dissipations: np.ndarray | None = None
    """At each stage, if the model is driven."""


def finish(
    stages: Stages, problem: Problem, b: np.ndarray, identity: Identity, out: State, reset: bool = False
) -> Step:
    """Write base + b K to ``out``; with ``reset``, its auxiliary variables are then set as defined.

    The two sides of the identity agree only as well as the stage equations are solved: the left is
    measured on states, and the right is the dissipation that the slopes or fluxes imply.
    """
    system, base, slopes = stages.system, problem.base, problem.slopes
    frozen = None if problem.frozen is None else problem.frozen.values
    if system.has_dependents:
        stages.update_dependents(problem)
    if system.constants.unknowns is not None:
        system.found_unknowns = stages.unknowns()
    sums = measure.advance_values(
        *(out.values, base.values, slopes.values, frozen, stages.dependents.eliminated, system.positions),
        at_stages=stages.dependents.uniforms,
        a=stages.a,
        b=b,
        probes=identity.probes,
        reset=reset and not system.has_dependents,
        **system.pointwise,
    )
    moved = system.operators.advance(
        out.coefficients, base.coefficients, slopes.coefficients, b, identity.probes
    )
    scalar_slopes = stages.scalar_slopes(sums)[1] if system.form.scalar else 0 * b
    out.scalar[...] = base.scalar + b @ scalar_slopes
    if system.has_dependents:  # The new state's own are known only now.
        out.time[...] = np.clip(problem.t + problem.dt * b.sum(), *system.window)
        system.observe(out)
        sums |= measure.measure_values(out.values, system.positions, **system.pointwise)
    reading = system.reading(out, moved.norms, sums)
    finite = math.isfinite(reading.energy + reading.modified_energy)
    if not finite or min(reading.mobilities[0].tolist(), default=0) < 0 or system.form.may_be_indefinite:
        search = find_negative_mobility if finite else find_violation
        outside = search(system, out.values) if reading.sizes.max() < 1e100 else None
        if outside or not finite:
            raise StepFailure("the solution blew up", outside)
    if reset and system.form.scalar:
        out.scalar[...] = reading.auxiliary_size
    elif reset and system.has_dependents:
        system.relax(out, out, 1.0)
    if system.form.equilibria:
        check_loads(system, out)

    if system.has_flux or moved.friction is None:
        dissipations = problem.dt * stages.dissipations
    else:
        resistances = [1 / m if m > 0 else 0.0 for m in system.constants.mobilities.tolist()]
        for field in system.form.equilibria:
            resistances[field] = 0.0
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
    step = Step(reading, dissipation, abs(float(left) + dissipation), moved.changes)
    if system.form.driven:
        volume, quadrature = system.space.volume, identity.quadrature
        works, turnovers = _works(stages, problem, sums, dissipations)
        slopes.work[:], step.dissipations = volume * works, volume * dissipations
        out.work[...] = base.work + b @ slopes.work
        step.work, step.turnover = (
            float(quadrature @ slopes.work),
            volume * float(abs(quadrature) @ turnovers),
        )
        step.defect = abs(float(left) + dissipation - step.work)
    return step


def _works(
    stages: Stages, problem: Problem, sums: Sums, dissipations: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Δt times the mean power that is put in at each stage, and the size of its terms."""
    system, potentials, dt = stages.system, stages.potentials, problem.dt
    works, turnovers = dt * stages.sources.powers(potentials), dt * stages.sources.largest_powers(potentials)
    if dt * source_stiffness(system, problem.reading) > 1:
        # So stiff a source is known less well from its formula than from the motion that it causes.
        products = system.space.mean_products(potentials, problem.slopes.coefficients)
        works = np.delete(products, system.form.equilibria, axis=1).sum(axis=1) + dissipations
    for name, factor in (("powers", dt), ("loading", 1.0)):
        if name in sums:
            work = (
                factor * system.space.average(sums[name]) * (1.0 if stages.scales is None else stages.scales)
            )
            works, turnovers = works + work, turnovers + np.abs(work)
    return works, turnovers
