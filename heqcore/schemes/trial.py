"""Measuring the error in space, by a few steps on a finer grid."""

import math
from dataclasses import replace

import numpy as np

from heqcore import machine
from heqcore.discrete.system import System
from heqcore.errors import DivergedError, InputError
from heqcore.kernels import Device
from heqcore.schemes.adaptive import AdaptiveSteps
from heqcore.schemes.costs import memory_bytes
from heqcore.schemes.growth_limit import Revival
from heqcore.schemes.inputs import Inputs
from heqcore.schemes.method import Method
from heqcore.schemes.stepper import Stepper
from heqcore.solvers.interface import StepFailure
from heqcore.space.refinement import Refinement, finer_grid

Shape = tuple[int, ...]

# A trial has this many times the points a side: on a spectral grid, and on finite volumes.
TRIAL_FACTOR, TRIAL_FACTOR_ON_VOLUMES = 1.5, 2
# Each half of a trial has at most so many steps.
TRIAL_STEPS = 20
# One that gets through less than this share of its duration shows only the noise of its steps.
LEAST_REACH = 0.05
# An axis gets more points if it has this share of the roughest one's fourth differences.
ROUGH_AXIS = 1e-3


def trial_factor(system: System) -> float:
    return TRIAL_FACTOR_ON_VOLUMES if system.space.keeps_tails else TRIAL_FACTOR


def _fields(stepper: Stepper) -> np.ndarray:
    """The solver's own, in the shape of the grid."""
    return stepper.system.space.to_box(stepper.system.on_cells(stepper.history.state()))


def scaled_shape(stepper: Stepper, factor: float, unit: Shape) -> Shape:
    """With more points along the axes that need them. Finite volumes have a multiple of the ``unit``."""
    from scipy.fft import next_fast_len

    system = stepper.system
    fields = _fields(stepper) / np.maximum(stepper.memory.space_error.motions(0.0), 1e-300).reshape(
        -1, *[1] * system.grid.ndim
    )
    roughness = []
    for axis, boundary in enumerate(system.grid.boundary, 1):
        ends = [(2, 2) if other == axis else (0, 0) for other in range(fields.ndim)]
        padded = np.pad(fields, ends, "wrap" if boundary == "periodic" else "symmetric")
        roughness.append(np.nansum(np.diff(padded, 4, axis) ** 2))
    shape = []
    for points, cell, own in zip(system.grid.shape, unit, roughness, strict=True):
        if (own < ROUGH_AXIS * max(roughness) and not system.material) or points == 1:
            shape.append(points)
        elif system.space.keeps_tails:
            shape.append(cell * math.ceil(factor * points / cell))
        else:
            shape.append(2 * next_fast_len(math.ceil(factor * points / 2), real=True))
    return tuple(shape)


def try_finer_grid(
    stepper: Stepper, method: Method, inputs: Inputs, device: Device, duration: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Each field's static error and the rate of its drift, from two runs that go on from the present state.

    One is on a finer grid. The first half of the ``duration`` lets the state settle there, and the second
    shows how fast the two part. Returns None if they do not fit in memory, or fail.
    """
    system, on_volumes, t = stepper.system, stepper.system.space.keeps_tails, stepper.memory.t
    grid = finer_grid(system.grid, scaled_shape(stepper, trial_factor(system), system.grid.shape))
    refinement, first = Refinement(system.grid, grid), system.on_cells(stepper.history.state())
    present = replace(inputs, fields=system.space.to_box(system.in_model_basis(first)), formulas=None)
    times, gaps, derivation = [], [], system.derivation
    if not isinstance(stepper, AdaptiveSteps):
        method, derivation = Method(), system.model.derive_on(system.grid)

    def at_present(inputs: Inputs) -> Stepper:
        own = System(system.model, inputs.grid, derivation, device, inputs.arrays, inputs.material)
        return _started_at(t, own, inputs.fields, method)

    try:
        needed = sum(memory_bytes(system.model, each, method) for each in (system.grid, system.grid, grid))
        machine.check_fit(needed, "a trial")
        device.check_fit(needed, grid.size, "a trial")
        coarse = at_present(present)
        try:
            fine = at_present(present.on(grid, system.keeps_mass, is_bounded=False))
        except InputError:  # The series through the points has left the energy's domain.
            fine = at_present(present.on(grid, system.keeps_mass, is_bounded=True))
        for until in (t + duration / 2, t + duration):
            _advance(fine, until, TRIAL_STEPS)
            _advance(coarse, fine.memory.t, 10 * TRIAL_STEPS)
            own = coarse.system.on_cells(coarse.history.state())
            finer = refinement.at_coarse_points(_fields(fine), by_series=not on_volumes)
            gaps.append(system.space.from_box(finer) - own)
            times.append(fine.memory.t)
    except (InputError, DivergedError, StepFailure, Revival):
        return None
    if times[1] - t < LEAST_REACH * duration:
        return None
    motion = own - first
    static = _size(gaps[0], motion)
    # An error in an interface's shape travels with it and does not grow. One in its speed lies along the
    # motion.
    along = abs(((gaps[1] - gaps[0]) * motion).mean(axis=1)) / np.sqrt((motion**2).mean(axis=1))
    drift = np.fmax(_size(gaps[1], motion) - static, np.nan_to_num(along))
    whole = 4 / 3 if on_volumes else 1.0  # Half the spacing leaves a quarter of the error.
    return whole * np.maximum(static - drift, 0.0), whole * drift / (times[1] - times[0])


def _advance(stepper: Stepper, until: float, most_steps: int) -> None:
    for _ in range(most_steps):
        if stepper.memory.t < until:
            stepper.step(until)


def _size(gap: np.ndarray, motion: np.ndarray) -> np.ndarray:
    """Each field's root mean square, or less if the gap is confined to fewer points than the motion is."""
    size, motion_size = (np.sqrt((each**2).mean(axis=1)) for each in (gap, motion))
    return np.fmin(size, motion_size * abs(gap).mean(axis=1) / abs(motion).mean(axis=1))


def _started_at(t: float, system: System, fields: np.ndarray, method: Method) -> Stepper:
    stepper = AdaptiveSteps(system, method, splits=False, grids=None)
    stepper.start(system.space.from_box(fields))
    stepper.memory.t = stepper.memory.growth.looked_at = t
    stepper.history.state().time[...] = t
    stepper.renew()
    return stepper
