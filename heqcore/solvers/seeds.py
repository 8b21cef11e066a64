"""Whether a state hides faint detail that may grow to decide the run.

Errors are measured against a field as a whole. That is enough where every way to grow is already stirred, as
in a pattern that came from noise. It misses a faint seed beside a large pattern: in waves that the pattern
leaves empty, in a flat region of an unstable phase, or in a slight break of a symmetry.
"""

import dataclasses
import enum

import numpy as np

from heqcore.discrete import measure
from heqcore.discrete.confinement import on_bounds
from heqcore.discrete.state import Reading, State
from heqcore.discrete.system import System
from heqcore.kernels import HOST
from heqcore.space.spectral import Spectral

# In fewer e-folding times than this, the solver's own errors cannot grow to the tolerance.
HARMLESS_GROWTH = 9.0
# A mode that lives on the softest places, as on interfaces, grows at up to this share of their own rate.
SOFTEST_SHARE = 0.25
# Below this share of a field's size, a difference is round-off.
ROUND_OFF = 1e-14
# A field that has shrunk to this share of its peak is dying away as a whole, and is watched as such.
GONE = 1e-3
# A wave is empty below this share of what white noise as large as the field would give it.
EMPTY_WAVE = 1e-5
# More empty waves than this share are no chance.
EMPTY_SHARE = 0.25
# A region is flat if its neighbours differ by less than this share of the fluctuation.
FLAT = 1e-6
# Two values are twins if they lie this much closer than the next one, and more twins than the second figure's
# share are no chance.
TWINS, TWIN_SHARE = 1e-4, 3e-3
SAMPLES = 1024


class Seeds(enum.IntEnum):
    NONE = 0
    ROUND_OFF = 1
    """Some ways to grow are not stirred at all, and must not be by more than round-off."""
    FAINT = 2
    """Some are stirred too faintly for the error control to follow."""
    ASYMMETRY = 3
    """Among them is a slight break of a symmetry."""


def hidden_seeds(system: System, state: State, reading: Reading, time_left: float, most: Seeds) -> Seeds:
    """At ``most`` those of a kind that it had before, since the solver's own errors soon look like seeds."""
    uneven = reading.fluctuations > ROUND_OFF * np.array(system.sizes(reading))
    uneven &= reading.sizes > GONE * system.constants.peak_sizes
    fields = [field for field in np.flatnonzero(uneven).tolist() if field not in system.form.equilibria]
    if not fields:
        return Seeds.NONE
    cells = system.on_cells(state)
    arguments = system, state, reading, cells, fields, time_left
    if most == Seeds.ASYMMETRY and any(_has_twins(cells[field], reading.sizes[field]) for field in fields):
        return Seeds.ASYMMETRY
    if most >= Seeds.FAINT and _has_unstable_flats(*arguments):
        return Seeds.FAINT
    return Seeds.NONE if system.material else min(most, _in_empty_waves(*arguments))


def _has_twins(cells: np.ndarray, size: float) -> bool:
    """Whatever a symmetry of the grid is, it makes values equal. A faint seed makes them nearly so."""
    sample = np.unique(cells[:: len(cells) // SAMPLES | 1])
    middle = np.searchsorted(sample, 0.37 * sample[0] + 0.63 * sample[-1])
    reach = 8 + SAMPLES**2 // len(cells)
    low, high = sample[max(middle - reach, 0)], sample[min(middle + reach, len(sample) - 1)]
    gaps = np.diff(np.sort(cells[(cells > low) & (cells < high)]))
    gaps = gaps[gaps > 10 * ROUND_OFF * size]
    return bool((gaps[:-1] < TWINS * gaps[1:]).sum() > 2 + TWIN_SHARE * len(gaps))


def _in_empty_waves(
    system: System, state: State, reading: Reading, cells: np.ndarray, fields: list[int], time_left: float
) -> Seeds:
    """Among those that the energy's pointwise terms could make grow."""
    form, operators, space, found = system.form, system.operators, system.space, Seeds.NONE
    conductances, stiffnesses = operators.waves(reading.curvatures[1])
    softest = operators.waves(reading.curvatures[0])[1]
    np.minimum(stiffnesses, SOFTEST_SHARE * softest, out=stiffnesses)
    if form.coupled_channels or form.sources or form.timed:
        # What those do to a field is not in its own curvature, and is taken to be of the same order.
        stiffnesses -= 2 * np.abs(softest[:, :1])
    stiffnesses *= conductances
    mobilities = system.mobilities_of(reading)[2]
    modes = (
        space
        if isinstance(space, Spectral)
        else Spectral(dataclasses.replace(system.grid, method=None), system.device)
    )
    for field in fields:
        if (growing := stiffnesses[field] < -HARMLESS_GROWTH / (mobilities[field] * time_left)).any():
            coefficients, round_off = state.coefficients[field], ROUND_OFF * reading.sizes[field]
            if modes is not space:
                modes.project(cells[field], coefficients := system.device.rows((), modes.size))
            amplitudes = modes.long_waves(
                coefficients, operators.squared_wavenumbers()[growing].max(), round_off
            )
            empty = amplitudes[amplitudes < EMPTY_WAVE * reading.fluctuations[field] / np.sqrt(space.cells)]
            if len(empty) > EMPTY_SHARE * len(amplitudes):
                found = max(found, Seeds.FAINT if empty.max() > round_off else Seeds.ROUND_OFF)
    return found


def _has_unstable_flats(
    system: System, state: State, reading: Reading, cells: np.ndarray, fields: list[int], time_left: float
) -> bool:
    form, space, take = system.form, system.space, system.device.take
    sample = (np.arange(SAMPLES) * (5**0.5 - 1) / 2 % 1 * space.cells).astype(int)
    shape, boxes = system.grid.shape, space.to_box(cells).reshape(len(cells), -1)
    places = np.ravel_multi_index(tuple(space.mesh.places[:, sample]), shape) if system.material else sample
    strides = np.cumprod([1, *shape[:0:-1]])[np.array(shape[::-1]) > 1]
    around = boxes.take(places + np.append(strides, -strides)[:, None], axis=1, mode="wrap")
    gaps = np.abs(around - cells[:, None, sample])  # They are NaN toward the outside of a mask.
    flat = ~(gaps > FLAT * reading.fluctuations[:, None, None]).any(axis=1)
    if form.limits.bounds:
        flat &= ~on_bounds(system, state)[:, sample]
    if not flat[fields].any():
        return False
    found = HOST.rows((len(form.channels) + len(form.sinks),), len(sample))
    measure.evaluate_values(
        *(found, take(state.values[: len(form.channels)], sample), take(system.positions, sample)),
        form=form,
        uniforms=system.uniforms,
        expressions=(*form.curvatures, *form.sinks.values()),
    )
    owners = [channel.field for channel in (*form.channels, *form.sinks)]
    least = np.nan_to_num(found.min(axis=1, where=flat[owners], initial=np.inf), posinf=0.0)
    rates = system.mobilities_of(reading)[2] * system.operators.growth_rates(least[: len(form.channels)])[1]
    for channel, sink in zip(form.sinks, least[len(form.channels) :], strict=True):
        rates[channel.field] -= 0.0 if channel.derivative.order else sink
    return any(flat[field].any() and rates[field] * time_left > HARMLESS_GROWTH for field in fields)
