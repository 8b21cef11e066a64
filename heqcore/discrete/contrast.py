"""How stiff the equilibrium fields are, and how much that varies from point to point."""

import numpy as np

from heqcore.discrete.state import MAX_SQRT_CONDITION
from heqcore.models.derivation import Derivation
from heqcore.models.linear import of_field, pair_of
from heqcore.space import Grid


def equilibrium_stiffnesses(derivation: Derivation, grid: Grid, curvatures: np.ndarray) -> np.ndarray:
    """Each equilibrium field's second variation for a wave of the grid's spacing, with its sign."""
    energy, wave = derivation.energy, 1 / min(grid.spacing)
    found = np.zeros((*curvatures.shape[:-1], len(derivation.mobilities)))
    for row, (field, derivative) in enumerate(energy.form.channels):
        found[..., field] += curvatures[..., row] * wave ** (2 * derivative.order)
    for field in energy.form.equilibria:
        for terms in (energy.spectral, energy.stabiliser, energy.modal):
            for monomial, value in of_field(terms, field).items():
                left, right = pair_of(monomial)
                found[..., field] += 2 * value * wave ** (2 * left.derivative.order) * (left == right)
    return found[..., list(energy.form.equilibria)]


def contrast(derivation: Derivation, grid: Grid, curvatures: np.ndarray) -> float:
    """The largest ratio between an equilibrium field's stiffnesses at two points."""
    sizes = np.abs(equilibrium_stiffnesses(derivation, grid, curvatures))
    ratios = sizes.max(axis=0) / np.maximum(sizes.min(axis=0), 1e-300)
    return float(np.clip(ratios.max(), 1.0, MAX_SQRT_CONDITION**2))
