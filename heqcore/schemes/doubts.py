"""Reasons to doubt a run, which become its warnings."""

from collections.abc import Iterator

import numpy as np

from heqcore.schemes.causes import COARSE_SHARE, roughness
from heqcore.schemes.driver import Driver
from heqcore.schemes.method import Method
from heqcore.schemes.posedness import ill_posed
from heqcore.schemes.state import Reading, State
from heqcore.schemes.system import System

# A gap of this share of an auxiliary variable moves the energy's wells by about as much.
LARGE_DRIFT = 0.01
# The energy identity has failed if its defects add up to this share of the energy's change. The true energy
# may stray from the modified one by the second share.
LARGE_DEFECT, LARGE_GAP = 0.01, 0.05
# An implicit step of this many growth times no longer follows the growth, and a longer one damps it.
LONG_STEP = 3.0
# Taking the mobility between points as the harmonic mean, not the arithmetic, may remove this share of the
# dissipation. Beyond it, errors of a percent or more were seen in fields that looked smooth.
STEEP_MOBILITY = 1 / 3


def find_doubts(driver: Driver, method: Method) -> list[str]:
    found = [
        *_about_the_energy(driver, method),
        *_about_fixed_steps(driver, method),
        *_about_the_grid(driver),
    ]
    return list(dict.fromkeys(found))


def _energy_change(driver: Driver) -> float:
    """How far the energy has moved, with room for its round-off."""
    tally, initial, reading = driver.tally, driver.initial, driver.history.reading
    noise = 1e-12 * (100 + tally.steps) * max(initial.energy_scale, reading.energy_scale)
    return max(tally.total_change, abs(initial.energy - reading.energy)) + noise


def _about_the_energy(driver: Driver, method: Method) -> Iterator[str]:
    if method.tableau and not method.tableau.energy_stable:
        yield (
            "this tableau lacks the energy-stability condition (b ≥ 0, and b_i a_ij + b_j a_ji − b_i b_j "
            "positive semi-definite), so the energy may rise"
        )
    defect, change = max(driver.tally.total_defect, driver.tally.energy_law_residual), _energy_change(driver)
    # In a flow that hardly moves, the solver's small errors are all of the change.
    if defect > max(LARGE_DEFECT * change, 1e-7 * abs(driver.initial.energy)):
        setting = "tolerance" if method.adaptive and not method.solver_tolerance else "solver_tolerance"
        yield (
            f"the scheme's energy identity fails by {defect:.3g} while the energy changes by {change:.3g}, "
            f"so the steps' equations were not solved well and the run may be wrong; use a smaller {setting}"
        )


def _about_fixed_steps(driver: Driver, method: Method) -> Iterator[str]:
    if method.dt is None or not driver.tally.steps:
        return
    system, tally = driver.system, driver.tally
    if tally.max_relative_drift > LARGE_DRIFT:
        yield (
            f"an auxiliary variable drifted from its definition by {tally.max_relative_drift:.1%} of its "
            "size, so the run may be stable and still wrong; use a smaller dt or a gauss scheme"
        )
    elif system.form.radicand is not None and tally.total_gap > LARGE_GAP * _energy_change(driver):
        # The constant under a root makes any drift look small beside it.
        yield (
            "the true energy does not follow the scheme's energy identity, by "
            f"{tally.total_gap / _energy_change(driver):.0%} of its change, so the run may be stable and "
            "still wrong; use a smaller dt, or adaptive steps"
        )
    disturbed = driver.initial.fluctuations > 1e-14 * driver.initial.size
    rate = np.where(disturbed, _growth_rates(system, driver.history.reading), 0).max()
    if rate * min(method.dt, driver.t) > LONG_STEP:
        yield (
            f"the last state is unstable, with a growth time of {1 / rate:.3g}, and steps so much longer "
            "cannot follow that growth; use a smaller dt, or adaptive steps"
        )


def _growth_rates(system: System, reading: Reading) -> np.ndarray:
    """For each field, the fastest growth of a mode that is unstable even at the stiffest point."""
    symbols, gains = system.linear.copy(), iter(system.gains)
    for (field, derivative), curvature in zip(system.form.channels, reading.curvatures[2], strict=True):
        symbols[field] += curvature * (next(gains) if derivative.order else 1.0)
    return system.mobilities_of(reading)[0] * -(system.conductance * symbols).min(axis=1)


def _about_the_grid(driver: Driver) -> Iterator[str]:
    system, state, reading = driver.system, driver.history.state(), driver.history.reading
    if cause := driver.ill_posed_start or ill_posed(system, state.values, reading):
        yield f"{cause.what[0].lower()}{cause.what[1:]} {cause.cure.removesuffix('.')}"
        return
    for field in range(system.fields):
        share = roughness(system, state, field)
        if share > COARSE_SHARE and reading.fluctuations[field] > 1e-8 * max(
            reading.size, system.initial_size
        ):
            yield (
                f"the grid may be too coarse: {share:.1%} of the squared gradient of "
                f"{system.field_name(field)} lies in the top fifth of its wavenumbers; use more points"
            )
        elif field in system.varying and system.model.conserved[field]:
            arithmetic, harmonic = _dissipations(system, state, field)
            matters = arithmetic * driver.t > 1e-3 * _energy_change(driver) > 1e-9 * abs(reading.energy)
            if matters and harmonic < (1 - STEEP_MOBILITY) * arithmetic:
                yield (
                    f"the grid may be too coarse for the mobility of {system.field_name(field)}, which "
                    "changes severalfold from point to point where the flux passes; use more points"
                )


def _dissipations(system: System, state: State, field: int) -> tuple[float, float]:
    """∫M|∇μ|² by differences, with the arithmetic and with the harmonic mean of neighbours' mobilities."""
    form, grid, space = system.form, system.grid, system.space
    coefficients, potential = system.linear[field] * state.coefficients[field], np.empty(grid.shape)
    for force, channel in zip(form.forces, form.channels, strict=True):
        if channel.field == field:
            space.forward(system.evaluate(state.values, force), coefficients, channel.derivative, add=True)
    space.inverse(coefficients, potential)
    mobility = system.evaluate(state.values, form.mobilities[system.varying.index(field)]).reshape(grid.shape)
    arithmetic = harmonic = 0.0
    for axis, spacing in enumerate(grid.spacing):
        left, right = np.delete(mobility, -1, axis), np.delete(mobility, 0, axis)
        squares = (np.diff(potential, axis=axis) / spacing) ** 2 * grid.cell_volume
        arithmetic += float(((left + right) / 2 * squares).sum())
        harmonic += float(np.nansum(2 * left * right / (left + right) * squares))
    return arithmetic, harmonic
