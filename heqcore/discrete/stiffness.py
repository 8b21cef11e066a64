"""How stiff the energy, the sources and the equilibrium fields are."""

from typing import TYPE_CHECKING

import numpy as np

from heqcore.discrete.state import MAX_SQRT_CONDITION, Reading, State
from heqcore.models.channels import Channel
from heqcore.models.linear import of_field, pair_of

if TYPE_CHECKING:
    from heqcore.discrete.system import System

# The relative error of a solved field's values
FIELD_ROUND_OFF = 1e-14


def low_curvature(system: "System", state: State, channel: Channel) -> float:
    """Nearly the density's least one in an odd derivative, unless the model is of the paper's kind."""
    energy = system.derivation.energy
    if energy.wells or not channel.derivative.odd_axes:
        return 0.0
    curvatures = system.evaluate(state.values, system.form.curvatures[system.form.channels.index(channel)])
    lent = 2 * energy.stabiliser.get(channel.symbol**2, 0.0)
    return max(0.0, float(np.quantile(np.nan_to_num(curvatures), 0.02)) + lent)


def bulk_curvature(system: "System", state: State, reading: Reading) -> float:
    """The size of the energy's curvature, such that no tail near a logarithm's edge can raise it."""
    form, values, least = system.form, state.values, np.abs(reading.curvatures[0]).max()
    densities = system.walls.away(system.evaluate(values, form.remainder))
    if system.edges:  # In a picture of pure phases, every point is in a tail. Their mixture is not.
        mixed = (values + values.mean(axis=1, keepdims=True)) / 2
        least = min(least, max(np.abs(system.evaluate(mixed, entry)).min() for entry in form.curvatures))
        densities = np.append(
            densities, np.nan_to_num(system.walls.away(system.evaluate(mixed, form.remainder)))
        )
    return float(max(least, np.ptp(densities) / (reading.sizes.max() ** 2 or 1.0)))


def source_stiffness(system: "System", reading: Reading) -> float:
    """The fastest rate at which a source, or a reservoir that does work, can answer a change of its field."""
    form, operators, rate = system.form, system.operators, 0.0
    if form.sinks:
        norms = operators.channel_norms[list(map(form.channels.index, form.sinks))]
        rate += float(np.abs(reading.sinks).max(axis=0) @ np.sqrt(norms))
    if reading.conductances.size:
        stiffest = np.abs(operators.growth_rates(reading.curvatures[1])[0]) / operators.mobility_norms
        rate += float(reading.conductances[1].sum() * np.nan_to_num(stiffest).max())
    return rate


def equilibrium_stiffnesses(system: "System", curvatures: np.ndarray) -> np.ndarray:
    """Each equilibrium field's second variation for a wave of the grid's spacing, with its sign."""
    energy, wave = system.derivation.energy, 1 / min(system.grid.spacing)
    found = np.zeros((*curvatures.shape[:-1], system.fields))
    for row, (field, derivative) in enumerate(system.form.channels):
        found[..., field] += curvatures[..., row] * wave ** (2 * derivative.order)
    for field in system.form.equilibria:
        for terms in (energy.spectral, energy.stabiliser, energy.modal):
            for monomial, value in of_field(terms, field).items():
                left, right = pair_of(monomial)
                found[..., field] += 2 * value * wave ** (2 * left.derivative.order) * (left == right)
    return found[..., list(system.form.equilibria)]


def contrast(system: "System", curvatures: np.ndarray) -> float:
    """The largest ratio between an equilibrium field's stiffnesses at two points."""
    sizes = np.abs(equilibrium_stiffnesses(system, curvatures))
    ratios = sizes.max(axis=0) / np.maximum(sizes.min(axis=0), 1e-300)
    return float(np.clip(ratios.max(), 1.0, MAX_SQRT_CONDITION**2))


def typical_stiffnesses(system: "System", reading: Reading) -> np.ndarray:
    """The size of each field's second variation, in the mean over the grid's waves."""
    return np.abs(system.operators.waves(np.abs(reading.curvatures).max(axis=0))[1]).mean(axis=1)


def energy_round_off(system: "System", reading: Reading, sizes: np.ndarray, dt: float = 0.0) -> float:
    """The mean energy in the round-off of fields of these ``sizes``, and what it dissipates in ``dt``.

    An energy of gradients alone is 0 at rest, whatever the fields' level, so only this sets its noise.
    """
    operators = system.operators
    rates = np.abs(operators.growth_rates(np.abs(reading.curvatures).max(axis=0))).max(axis=0)
    stiffest = rates / np.maximum(operators.mobility_norms, 1e-300)
    energy = stiffest @ (FIELD_ROUND_OFF * np.maximum(sizes, reading.sizes)) ** 2
    return float(energy * (1 + dt * (rates * system.mobilities_of(reading)[2]).max()))
