"""The points for a grid that was given no shape."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import sympy

from heqcore.errors import InputError
from heqcore.models.channels import POSITIONS, TIME, Channel, channels_in, partial, symbols_in, unshared
from heqcore.runfiles.initial import is_random
from heqcore.runfiles.schema import RunFile
from heqcore.runfiles.sources import is_array
from heqcore.runfiles.spec import RunSpec
from heqcore.space.grid import DEFAULT_TOLERANCE

# The start is first built on so many points a side, for one to three axes. No grid has fewer than the second.
PROBE_POINTS, LEAST_POINTS = (4096, 384, 64), (64, 32, 16)
# At the default tolerance, a grid reaches this many times the highest wavenumber that can grow: if spectral,
# and with finite volumes.
REACH, REACH_ON_VOLUMES = 2.2, 5.0
# A grid leaves out this share of the tolerance of the start's fluctuation.
START_SHARE = 0.1
# A mask's edge may be out by so many tolerances, since the run can still resolve it better.
MASK_SLACK = 2.0
# So many values within the range of a field are tried.
VALUES = 33


def natural_shape(file: RunFile, ndim: int, resolved_on: Callable[[list[int]], RunSpec]) -> list[int]:
    """Enough for the formulas, and for the interfaces that the start can form. The run may take more."""
    from scipy.fft import next_fast_len

    given = {"initial": file.initial, "model.parameters": file.model.parameters, "grid.mask": file.grid.mask}
    for key in filter(lambda key: _has_own_points(given[key]), given):
        raise InputError(f"give a shape, since {key} has an array, a file or a random value", "grid.shape")
    spec = resolved_on([PROBE_POINTS[ndim - 1]] * ndim)
    grid, fields = spec.grid, spec.initial_fields()
    tolerance = grid.tolerance or DEFAULT_TOLERANCE
    tightening = DEFAULT_TOLERANCE / tolerance
    if on_volumes := grid.method == "finite_volume":
        reach = REACH_ON_VOLUMES * math.sqrt(tightening)
    else:
        reach = REACH * (1 + max(math.log(tightening), 0) / 6) * (1 + grid.dealias)
    for_formulas = np.zeros(ndim)
    for values, slack in _formulas(spec, fields):
        smooth = [
            _points_for_waves(values, at, grid.boundary[at], START_SHARE * tolerance) for at in range(ndim)
        ]
        for_formulas = np.maximum(for_formulas, np.multiply(smooth, 1 + on_volumes))
        if jumps := [at for at in range(ndim) if not smooth[at]]:
            spacing = min(
                grid.length[at] / _points_for_jumps(values, at, grid.boundary[at], slack * tolerance)
                for at in jumps
            )
            evenly = np.minimum(np.divide(grid.length, spacing), grid.shape)
            for_formulas[jumps] = np.maximum(for_formulas, evenly)[jumps]
    shape = []
    for axis, length in enumerate(grid.length):
        for_model = reach * _highest_growing_wavenumber(spec, fields, axis) * length / math.pi
        points = max(LEAST_POINTS[ndim - 1], for_formulas[axis], for_model)
        shape.append(2 * next_fast_len(math.ceil(points / 2), real=True))
    return shape


def _has_own_points(value: Any) -> bool:
    if isinstance(value, Mapping) and not hasattr(value, "data_vars") and "file" not in value:
        return any(map(_has_own_points, value.values()))
    return is_random(value) if isinstance(value, str) else is_array(value) and not callable(value)


def _formulas(spec: RunSpec, fields: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """The mask, the start, and the model's functions of the position; each with the slack of its jumps."""
    if material := spec.read_material(lambda doubt: None):
        yield material.inside.astype(float), MASK_SLACK
    grid, equations = spec.grid, spec.model.derive_on(spec.grid).equations
    parts = map(unshared, (*equations.bulk_densities, *equations.sources, *equations.matrix.flat))
    places = dict(zip(POSITIONS, np.ix_(*grid.coordinates().values()), strict=False))
    profiles = {profile for part in parts for profile in _profiles(part)}
    for values in (*fields, *(_at(profile, places) for profile in profiles)):
        if np.isfinite(values).all():
            yield values + np.zeros(grid.shape), 1.0


def _profiles(expression: sympy.Basic) -> Iterator[sympy.Basic]:
    """Its largest parts that depend on the position alone."""
    symbols = symbols_in(expression)
    if symbols and symbols <= set(POSITIONS) and not isinstance(expression, sympy.Tuple):
        yield expression
    elif symbols & set(POSITIONS):
        for part in expression.args:
            yield from _profiles(part)


def _points_for_waves(field: np.ndarray, axis: int, boundary: str, share: float) -> int:
    """Along an axis, to hold all but this share of the field; or 0 if it has a jump."""
    from scipy.fft import dct, rfft

    waves = rfft(field, axis=axis) if boundary == "periodic" else dct(field, axis=axis)
    powers = (abs(np.moveaxis(waves, axis, 0)) ** 2).reshape(waves.shape[axis], -1).sum(axis=1)
    beyond = np.cumsum(powers[:0:-1])[::-1]
    count = int((beyond > share**2 * beyond[0] + 1e-24 * powers[0]).sum()) + 1
    return count * (2 if boundary == "periodic" else 1) if count < 0.6 * len(powers) else 0


def _points_for_jumps(field: np.ndarray, axis: int, boundary: str, share: float) -> float:
    """So many that moving its jumps by half a cell changes only this share of the field."""
    beyond = field.take([0 if boundary == "periodic" else -1], axis)
    variation, size = abs(np.diff(field, axis=axis, append=beyond)).sum(), abs(field - field.mean()).sum()
    return field.shape[axis] * variation / (2 * share * size)


def _highest_growing_wavenumber(spec: RunSpec, fields: np.ndarray, axis: int) -> float:
    """Of a wave in one field, about any uniform value within the range of its start; or 0."""
    model, grid = spec.model, spec.grid
    equations = model.derive_on(grid).equations
    density = equations.bulk_densities[0]
    wavenumbers = np.geomspace(1, 1e5, 400)[:, None] / grid.length[axis]
    ranges = [np.nan_to_num([np.fmin.reduce(row, None), np.fmax.reduce(row, None)]) for row in fields]
    levels = {Channel(field).symbol: ends.mean() for field, ends in enumerate(ranges)}
    levels[TIME] = spec.clock.start
    # One member stands for its family.
    names = [member.partition("[")[0] for member in model.members]
    highest = 0.0
    for field in (
        field for field in map(names.index, dict.fromkeys(names)) if not equations.kinds[field].equilibrium
    ):
        factors = {
            channel.symbol: (1j * wavenumbers) ** channel.derivative.order
            for channel in channels_in(density)
            if channel.field == field
            and not channel.derivative.multiplier
            and sum(channel.derivative.orders) == channel.derivative.orders[axis]
        }
        # Where one member of a family is large, the others are small.
        values = levels | {
            Channel(at).symbol: ranges[at][0] for at, name in enumerate(names) if name == names[field]
        }
        values[Channel(field).symbol] = np.linspace(ranges[field][0], ranges[field][1], VALUES)
        stiffnesses = sum(
            (factors[one].conj() * factors[other]).real * _at(partial(partial(density, one), other), values)
            for one in factors
            for other in factors
        )
        growing = np.flatnonzero((stiffnesses + np.zeros((len(wavenumbers), VALUES)) < 0).any(axis=1))
        if len(growing) and growing[-1] < len(wavenumbers) - 1:  # Otherwise it is ill posed.
            highest = max(highest, float(wavenumbers[growing[-1], 0]))
    return highest


def _at(expression: sympy.Basic, values: Mapping[sympy.Symbol, Any]) -> Any:
    """Any other symbol, such as a gradient or the position, is 0."""
    symbols = list(symbols_in(expression))
    with np.errstate(all="ignore"):
        function = sympy.lambdify(symbols, unshared(expression), "scipy", cse=True)
        return function(*np.broadcast_arrays(*(values.get(symbol, 0.0) for symbol in symbols)))
