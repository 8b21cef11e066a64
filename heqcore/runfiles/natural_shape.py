"""The points for a grid that was given no shape."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy

from heqcore.errors import InputError
from heqcore.models.channels import TIME, Channel, channels_in, partial, symbols_in, unshared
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
# So many values within the range of a field are tried.
VALUES = 33


def natural_shape(file: RunFile, ndim: int, resolved_on: Callable[[list[int]], RunSpec]) -> list[int]:
    """Enough for the start, and for the interfaces that its values can form. The run may still take more."""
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
    shape = []
    for axis, (length, boundary) in enumerate(zip(grid.length, grid.boundary, strict=True)):
        for_start = _points_for(fields, axis, boundary, START_SHARE * tolerance) * (1 + on_volumes)
        for_model = reach * _highest_growing_wavenumber(spec, fields, axis) * length / math.pi
        points = max(LEAST_POINTS[ndim - 1], for_start, for_model)
        shape.append(2 * next_fast_len(math.ceil(points / 2), real=True))
    return shape


def _has_own_points(value: Any) -> bool:
    if isinstance(value, Mapping) and not hasattr(value, "data_vars") and "file" not in value:
        return any(map(_has_own_points, value.values()))
    return is_random(value) if isinstance(value, str) else is_array(value) and not callable(value)


def _points_for(fields: np.ndarray, axis: int, boundary: str, share: float) -> int:
    """Along an axis, to hold all but this share of each field. A field with a jump asks for none."""
    from scipy.fft import dct, rfft

    found = 0
    for field in fields[np.isfinite(fields).reshape(len(fields), -1).all(axis=1)]:
        waves = rfft(field, axis=axis) if boundary == "periodic" else dct(field, axis=axis)
        powers = (abs(np.moveaxis(waves, axis, 0)) ** 2).reshape(waves.shape[axis], -1).sum(axis=1)
        beyond = np.cumsum(powers[:0:-1])[::-1]
        count = int((beyond > share**2 * beyond[0] + 1e-24 * powers[0]).sum()) + 1
        if count < 0.6 * len(powers):
            found = max(found, count * (2 if boundary == "periodic" else 1))
    return found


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
    firsts = {member.partition("[")[0]: at for at, member in reversed(list(enumerate(model.members)))}
    highest = 0.0
    for field in (field for field in firsts.values() if not equations.kinds[field].equilibrium):
        factors = {
            channel.symbol: (1j * wavenumbers) ** channel.derivative.order
            for channel in channels_in(density)
            if channel.field == field
            and not channel.derivative.multiplier
            and sum(channel.derivative.orders) == channel.derivative.orders[axis]
        }
        values = levels | {Channel(field).symbol: np.linspace(ranges[field][0], ranges[field][1], VALUES)}
        stiffnesses = sum(
            (factors[one].conj() * factors[other]).real * _at(partial(partial(density, one), other), values)
            for one in factors
            for other in factors
        )
        growing = np.flatnonzero((stiffnesses + np.zeros((len(wavenumbers), VALUES)) < 0).any(axis=1))
        if len(growing) and growing[-1] < len(wavenumbers) - 1:  # Otherwise it is ill posed.
            highest = max(highest, float(wavenumbers[growing[-1], 0]))
    return highest


def _at(expression: sympy.Expr, values: Mapping[sympy.Symbol, Any]) -> Any:
    """Any other symbol, such as a gradient or the position, is 0."""
    symbols = list(symbols_in(expression))
    with np.errstate(all="ignore"):
        function = sympy.lambdify(symbols, unshared(expression), "scipy", cse=True)
        return function(*(np.asarray(values.get(symbol, 0.0)) + np.zeros(VALUES) for symbol in symbols))
