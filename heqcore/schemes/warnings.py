"""The warnings of a run: reasons to doubt it although it has finished."""

from collections.abc import Iterator

import numpy as np

from heqcore.diagnostics.posedness import ill_posed
from heqcore.diagnostics.tails import rippled_tail
from heqcore.discrete.domain import find_negative_mobility
from heqcore.models.channels import Channel
from heqcore.schemes.method import Method
from heqcore.schemes.stepper import Stepper

# A gap of this share of an auxiliary variable moves the energy's wells by about as much.
LARGE_DRIFT = 0.01
# The energy identity has failed if its defects add up to this share of the energy's change. The true energy
# may stray from the modified one by the second share.
LARGE_DEFECT, LARGE_GAP = 0.01, 0.05
# An implicit step of this many growth times no longer follows the growth, and a longer one damps it.
LONG_STEP = 3.0
# A mobility is worth a word if it is below 0 by this share of its largest value.
NEGATIVE_MOBILITY = 0.01


def find_warnings(stepper: Stepper, method: Method) -> list[str]:
    found = [
        *stepper.doubts(),
        *_about_the_energy(stepper, method),
        *_about_fixed_steps(stepper, method),
        *_about_the_grid(stepper),
        *_about_the_walls(stepper),
    ]
    return list(dict.fromkeys(found))


def _energy_change(stepper: Stepper) -> float:
    """How far the energy has moved, with room for its round-off."""
    tally, initial, reading = stepper.tally, stepper.initial, stepper.history.reading
    noise = 1e-12 * (100 + tally.steps) * max(initial.energy_scale, reading.energy_scale)
    return max(tally.total_change, abs(initial.energy - reading.energy)) + noise


def _about_the_energy(stepper: Stepper, method: Method) -> Iterator[str]:
    if method.tableau and not method.tableau.energy_stable:
        yield (
            "this tableau lacks the energy-stability condition (b ≥ 0, and b_i a_ij + b_j a_ji − b_i b_j "
            "positive semi-definite), so the energy may rise"
        )
    defect, change = (
        max(stepper.tally.total_defect, stepper.tally.energy_law_residual),
        _energy_change(stepper),
    )
    # In a flow that hardly moves, the solver's small errors are all of the change.
    if defect > max(LARGE_DEFECT * change, 1e-7 * abs(stepper.initial.energy)):
        setting = "tolerance" if method.adaptive and not method.solver_tolerance else "solver_tolerance"
        yield (
            f"the scheme's energy identity fails by {defect:.3g} while the energy changes by {change:.3g}, "
            f"so the steps' equations were not solved well and the run may be wrong; use a smaller {setting}"
        )


def _about_fixed_steps(stepper: Stepper, method: Method) -> Iterator[str]:
    if method.dt is None or not stepper.tally.steps:
        return
    system, tally = stepper.system, stepper.tally
    if tally.max_relative_drift > LARGE_DRIFT:
        yield (
            f"an auxiliary variable drifted from its definition by {tally.max_relative_drift:.1%} of its "
            "size, so the run may be stable and still wrong; use a smaller dt or a gauss scheme"
        )
    elif system.form.radicand is not None and tally.total_gap > LARGE_GAP * _energy_change(stepper):
        # The constant under a root makes any drift look small beside it.
        yield (
            "the true energy does not follow the scheme's energy identity, by "
            f"{tally.total_gap / _energy_change(stepper):.0%} of its change, so the run may be stable and "
            "still wrong; use a smaller dt, or adaptive steps"
        )
    for field in _held_back(stepper, method.dt) if method.formula else ():
        yield (
            f"this linear scheme's stabiliser suits the start of {system.field_name(field)}, and is now far "
            "too strong and holds it back; use a gauss or radau scheme"
        )
    disturbed = stepper.initial.fluctuations > 1e-14 * stepper.initial.sizes
    # These terms may hold a mode that the rest of the energy lets grow.
    disturbed &= not (system.form.equilibria or system.form.means or system.form.sinks or stepper.confine)
    # A mode that grows even at the stiffest point, with the least mobility
    reading = stepper.history.reading
    least, largest = system.operators.growth_rates(reading.curvatures[2])
    rates = system.mobilities_of(reading)[0] * largest
    noisy = [field for field, _ in system.form.noises]
    fastest = (-system.mobilities_of(reading)[1] * least)[noisy].max(initial=0)
    if fastest * method.dt > 1 and not method.is_midpoint:
        yield (
            f"waves that relax within one step are too cold with this scheme, and the fastest does so in "
            f"{1 / fastest:.3g}; gauss2, the default with noise, keeps the thermal spectrum at any dt"
        )
    rate = np.where(disturbed, rates, 0).max()
    if rate * min(method.dt, stepper.memory.t) > LONG_STEP:
        yield (
            f"the last state is unstable, with a growth time of {1 / rate:.3g}, and steps so much longer "
            "cannot follow that growth; use a smaller dt, or adaptive steps"
        )


def _held_back(stepper: Stepper, dt: float) -> Iterator[int]:
    """The fields that are still climbing out of a logarithm's tail, whose curvature was lent to L."""
    system, now, before = stepper.system, stepper.history.reading, stepper.history.previous_reading
    for field in {field for edge in system.edges for field in edge.fields}:
        lent, mobility = system.operators.own[field], system.mobilities_of(now)[1, field]
        curvature = lent + now.curvatures[2, system.form.channels.index(Channel(field))]
        moving = stepper.tally.steps * abs(now.means[field] - before.means[field]) > 0.01 * abs(
            now.means[field]
        )
        if moving and not system.model.conserved[field] and lent > max(10 * curvature, 1 / (dt * mobility)):
            yield field


def _about_the_grid(stepper: Stepper) -> Iterator[str]:
    system, state, reading = stepper.system, stepper.history.state(), stepper.history.reading
    if violation := find_negative_mobility(system, state.values, NEGATIVE_MOBILITY):
        yield f"{violation.text}, and is taken as 0; use more points, or an energy that keeps it positive"
    if cause := stepper.ill_posed_start or ill_posed(system, state.values, reading):
        yield f"{cause.what[0].lower()}{cause.what[1:]} {cause.cure.removesuffix('.')}"
        return
    if tail := rippled_tail(system, state):
        yield tail


def _about_the_walls(stepper: Stepper) -> Iterator[str]:
    system, values = stepper.system, stepper.history.state().values
    yield from system.walls.warnings()
    for reservoir in system.form.reservoirs:
        cells = system.walls.cells([reservoir.wall])
        for field in (field for field, _ in reservoir.potentials if field in system.varying and len(cells)):
            if system.evaluate(values, system.form.mobility_entries[field, field])[cells].min() <= 0:
                yield (
                    f"the mobility of {system.field_name(field)} vanishes beside the wall {reservoir.wall}, "
                    "so its reservoir passes nothing there; start from a state that has some mobility, or "
                    "with no gradient term, give the wall a value"
                )
