"""The round-off that a field has from larger terms in its equation.

A field is followed relative to its own size, however small that is. But the force exp(u) − 1 keeps the
round-off of 1 as u dies away, and a field that is 0 by symmetry has that of the fields which pull on it. No
solver can do better than that noise. It is measured when a step runs into trouble, and kept as the size of a
field whose own round-off would be as large.
"""

import numpy as np

from heqcore.discrete.stiffness import source_stiffness, typical_stiffnesses
from heqcore.discrete.system import System
from heqcore.models.channels import Channel, partial
from heqcore.models.elimination import round_off
from heqcore.solvers.rates import Rates
from heqcore.solvers.stages import Defect, Problem, Stages
from heqcore.space import IDENTITY

# The fields are moved by this share of their peak size: enough to change how they round, and so little that
# the curvature of the rates does not show. It is at most the second figure's share of their present size.
JITTER, LARGEST_JITTER = 1e-12, 1e-3
# The share of its size by which that moves a field in a step, if it has no round-off but its own
OWN_NOISE = 2e-16
# Less than this many times a field's own round-off is within the margins that the solvers leave.
MARGIN = 4.0
# A lone field has no round-off but its own until it has shrunk to this share of its peak size.
SHRUNK = 1e-3
# The noise may fall with the field, so it is measured again when that has fallen to this share.
STALE = 1e-2


def is_stale(problem: Problem, system: System) -> bool:
    noises, sizes_then = system.constants.round_off
    return bool(noises.any() and ((noises > 0) & (problem.reading.sizes < STALE * sizes_then)).any())


def measure_round_off(problem: Problem, stages: Stages, pushes: np.ndarray | float = 0.0) -> None:
    """After ``stages`` have worked on the ``problem``. Any bounds hold the fields back by the ``pushes``."""
    system, sizes = stages.system, problem.reading.sizes
    lone = system.fields == 1 and not system.form.driven
    if (lone and sizes[0] > SHRUNK * system.constants.peak_sizes[0]) or not np.triu(stages.a).any():
        return
    noises = np.fmax(_of_rates(problem, stages), _of_sources(problem, system) + _of_forces(problem, system))
    noises = np.fmax(noises, pushes)
    if system.form.equilibria:
        noises[list(system.form.equilibria)] = _of_equilibria(problem, system, pushes)
    noises[~(np.isfinite(noises) & (noises > MARGIN * sizes))] = 0
    system.constants.round_off[:] = noises, sizes


def _of_rates(problem: Problem, stages: Stages) -> np.ndarray:
    """Their second difference is all round-off. A step damps it as it does any error."""
    system, base, reading = stages.system, problem.base, problem.reading
    shares = JITTER * np.fmax(1.0, system.constants.peak_sizes / np.maximum(reading.sizes, 1e-200))
    change = np.minimum(shares, LARGEST_JITTER)[:, None] * system.device.download(base.coefficients)
    rates, noise, device = Rates(system), np.zeros_like(change), system.device
    for side, weight in ((-1, 1), (1, 1), (0, -2)):
        nearby = rates.moved(base, side * change, problem.t)
        noise += weight * device.download(rates.at(nearby, problem.t, reading))
    with device.on_host(problem.slopes.coefficients) as slopes:
        np.nan_to_num(slopes, copy=False)
    none = np.zeros(len(stages.a))
    defect = Defect(none, none, problem.dt, 0.3)
    return (
        stages.estimate_error(problem, defect, device.upload(noise), problem.slopes.coefficients).errors
        / OWN_NOISE
    )


def _of_sources(problem: Problem, system: System) -> np.ndarray:
    """Their terms may cancel without depending on any field."""
    noises = np.zeros(system.fields)
    for field, source in system.form.sources:
        terms = np.nan_to_num(system.evaluate(problem.base.values, round_off(source)), posinf=0.0).max()
        noises[field] = (
            0.1 * terms * problem.dt / (1 + problem.dt * source_stiffness(system, problem.reading))
        )
    return noises


def _of_forces(problem: Problem, system: System) -> np.ndarray:
    """A well's completed square leaves a constant force, which the square's own cancels only to round-off.

    And a field that has all but vanished is jittered by too little to change how its force's terms round.
    """
    form, forces = system.form, np.zeros(system.fields)
    for field in range(system.fields):
        force = partial(form.density, Channel(field).symbol)
        forces[field] = abs(force) if force.is_number and not system.model.conserved[field] else 0.0
    has_vanished = LARGEST_JITTER * problem.reading.sizes < JITTER * system.constants.peak_sizes
    for (field, derivative), force in zip(form.channels, form.forces, strict=True):
        if has_vanished[field] and derivative == IDENTITY:
            forces[field] += 0.1 * np.nan_to_num(system.evaluate(problem.base.values, round_off(force))).min()
    rates = problem.dt * system.mobilities_of(problem.reading)[1]
    return forces * rates / (1 + rates * typical_stiffnesses(system, problem.reading))


def _of_equilibria(problem: Problem, system: System, pushes: np.ndarray | float) -> np.ndarray:
    """They have no rates. A field cannot pull on one by more than would give both the same energy."""
    roots = np.sqrt(typical_stiffnesses(system, problem.reading))
    pulls = roots * np.maximum(np.maximum(problem.reading.sizes, system.constants.peak_sizes), pushes)
    groups = system.derivation.groups
    return np.array([pulls[groups == groups[field]].max() / roots[field] for field in system.form.equilibria])
