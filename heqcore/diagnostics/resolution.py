"""Signs that the grid is too coarse for a state."""

from collections.abc import Iterator

import numpy as np

from heqcore.discrete.potentials import potential
from heqcore.discrete.state import Reading, State
from heqcore.discrete.system import System


def coarse_grid_signs(
    system: System, state: State, reading: Reading, t: float, energy_change: float
) -> Iterator[str]:
    """A warning for each unresolved field, in a run whose energy moved by ``energy_change`` until ``t``."""
    # Noise makes every field rough, and an equilibrium field may have a corner wherever its stiffness jumps.
    for field in () if system.form.noises else sorted(set(range(system.fields)) - {*system.form.equilibria}):
        share = system.operators.roughness(state.coefficients, field)
        visible = reading.fluctuations[field] > 1e-8 * max(
            system.sizes(reading)[field], system.constants.peak_sizes[field]
        )
        if share > system.operators.rough and visible:
            sign = system.operators.rough_text.format(share=share, name=system.field_name(field))
            yield f"the grid may be too coarse: {sign}; use more points"
        elif field in system.varying and system.model.conserved[field]:
            arithmetic, harmonic = _dissipations(system, state, field)
            matters = arithmetic * t > 1e-3 * energy_change > 1e-9 * abs(reading.energy)
            if matters and harmonic < (1 - system.operators.steep) * arithmetic:
                yield (
                    f"the grid may be too coarse for the mobility of {system.field_name(field)}, which "
                    "changes severalfold from point to point where the flux passes; use more points"
                )


def _dissipations(system: System, state: State, field: int) -> tuple[float, float]:
    """∫M|∇μ|² by differences, with the arithmetic and with the harmonic mean of neighbours' mobilities."""
    form, grid, space = system.form, system.grid, system.space
    mu = space.to_cells(potential(system, state.coefficients, state.values, field))
    mobility = system.evaluate(state.values, form.mobility_entries[field, field])
    mu, mobility = space.to_box(mu), space.to_box(space.blocks(mobility).mean(axis=0))
    arithmetic = harmonic = 0.0
    for axis, spacing in enumerate(grid.spacing):
        left, right = np.delete(mobility, -1, axis), np.delete(mobility, 0, axis)
        squares = (np.diff(mu, axis=axis) / spacing) ** 2 * grid.cell_volume
        arithmetic += float(np.nansum((left + right) / 2 * squares))
        harmonic += float(np.nansum(2 * left * right / (left + right) * squares))
    return arithmetic, harmonic
