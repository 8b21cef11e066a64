"""Moving a run to other points, to finite volumes, or to another kind of step."""

from heqcore.discrete.regridding import copy_drifts, copy_modes
from heqcore.schemes.fixed import FixedSteps
from heqcore.schemes.stepper import Stepper

# What is true of the run whatever its method. All else was learnt on one kind of grid, and suits only that.
_OF_THE_RUN = {
    *("t", "tally", "course", "scales", "space_error", "light", "constants.peak_sizes"),
    *("history.count", "history.stack.work", "history.stack.time"),
}
_ON_THE_GRID = (".coefficients", ".values", ".misses", "course.shape")


def move(old: Stepper, new: Stepper) -> None:
    """Make ``new`` go on from where ``old`` stands. If it has another method, it must have been started."""
    system, history, guess = new.system, new.history, new.memory.guess
    same_space = system.space.name == old.system.space.name
    same_method = same_space and type(new) is type(old)
    kept = _OF_THE_RUN | ({"watch"} if same_space else set())  # So that a stall shows, whatever the steps.
    arrays = {
        name: array
        for name, array in old.memory.arrays().items()
        if not name.endswith(_ON_THE_GRID)
        if same_method or name in kept or name.partition(".")[0] in kept
    }
    if condensation := old.system.condensation if system.fields > old.system.fields else None:
        for name, own in new.memory.arrays().items():  # Finite volumes step the condensed fields too.
            if name in arrays and own.shape != arrays[name].shape:
                own[..., condensation.rows[: old.system.fields]] = arrays.pop(name)
    new.memory.load(arrays)
    for back in range(min(history.depth, history.count)):
        state, source = history.state(back), old.history.state(back)
        if same_method:
            copy_modes(system, state.coefficients, old.system, source.coefficients)
            system.fill_values(state)
        elif condensation:
            system.set_fields(old.system.whole.on_cells(old.system.in_whole(source)), state)
        else:
            system.set_fields(old.system.on_cells(source), state)
    if same_method and guess and old.memory.guess:
        copy_modes(
            system, guess.last_slopes.coefficients, old.system, old.memory.guess.last_slopes.coefficients
        )
        guess.has_last_values = False
    if not (same_method and isinstance(new, FixedSteps)):
        return new.renew()
    system.operators.hold_shortest_waves(system.constants.gradient_curvatures)
    for back in range(min(history.depth, history.count)):  # The drift is part of a fixed scheme's state.
        copy_drifts(system, history.state(back), old.system, old.history.state(back))
