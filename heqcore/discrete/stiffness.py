"""How stiff the energy and the sources are."""

import numpy as np

from heqcore.discrete.state import Reading, State
from heqcore.discrete.system import System

# The relative error of a solved field's values
FIELD_ROUND_OFF = 1e-14


def bulk_curvature(system: System, state: State, reading: Reading) -> float:
    """The size of the energy's curvature, such that no tail near a logarithm's edge can raise it."""
    form, least = system.form, np.abs(reading.curvatures[0]).max()
    if system.derivation.equations.walls.names:
        densities = system.walls.away(system.evaluate(state.values, form.remainder))
    else:
        densities = system.extremes(state.values, form.remainder)
    if system.edges:  # In a picture of pure phases, every point is in a tail. Their mixture is not.
        values = system.device.download(state.values)
        mixed = (values + values.mean(axis=1, keepdims=True)) / 2
        least = min(least, max(np.abs(system.evaluate(mixed, entry)).min() for entry in form.curvatures))
        densities = np.append(
            densities, np.nan_to_num(system.walls.away(system.evaluate(mixed, form.remainder)))
        )
    return float(max(least, np.ptp(densities) / (reading.sizes.max() ** 2 or 1.0)))


def source_stiffness(system: System, reading: Reading) -> float:
    """The fastest rate at which a source, or a reservoir that does work, can answer a change of its field."""
    form, operators, rate = system.form, system.operators, 0.0
    if form.sinks:
        norms = operators.channel_norms[list(map(form.channels.index, form.sinks))]
        rate += float(np.abs(reading.sinks).max(axis=0) @ np.sqrt(norms))
    of_mu, of_fields = system.late_dampings.tolist()
    if reading.conductances.size or of_mu:
        stiffest = np.abs(operators.growth_rates(reading.curvatures[1])[0]) / operators.mobility_norms
        rate += float((reading.conductances[1].sum() + of_mu) * np.nan_to_num(stiffest).max())
    return rate + of_fields


def typical_stiffnesses(system: System, reading: Reading) -> np.ndarray:
    """The size of each field's second variation, in the mean over the grid's waves."""
    return np.abs(system.operators.waves(np.abs(reading.curvatures).max(axis=0))[1]).mean(axis=1)


def energy_round_off(system: System, reading: Reading, sizes: np.ndarray, dt: float = 0.0) -> float:
    """The mean energy in the round-off of fields of these ``sizes``, and what it dissipates in ``dt``.

    An energy of gradients alone is 0 at rest, whatever the fields' level, so only this sets its noise.
    """
    operators = system.operators
    rates = np.abs(operators.growth_rates(np.abs(reading.curvatures).max(axis=0))).max(axis=0)
    stiffest = rates / np.maximum(operators.mobility_norms, 1e-300)
    energy = stiffest @ (FIELD_ROUND_OFF * np.maximum(sizes, reading.sizes)) ** 2
    return float(energy * (1 + dt * (rates * system.mobilities_of(reading)[2]).max()))
