"""What walls add to the free energy: their own, and that of the layer between them and the cells' centres.

Where a wall holds a field at a value, the closed face takes the difference from this value. A wall's own
energy or flux needs the field's value there, which is extrapolated from the two nearest cells and then
treated in the same way. Both are of second order on a flat wall. A *free* field has a slope across its closed
faces already.

All of this is written into the density, with measures of the wall that are 0 elsewhere. So the forces, the
energy law and the solver's matrix follow as for any other term.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import sympy

from heqcore.errors import InputError
from heqcore.models.channels import TIME, Channel, Shared, channels_in, partial, symbols_in
from heqcore.models.closures import orders_of
from heqcore.models.linear import pair_of, split_derivatives
from heqcore.models.polynomials import total
from heqcore.models.wall_reader import ByField, Patch
from heqcore.space import IDENTITY, Derivative
from heqcore.space.derivative import INNER_SLOPES

# It stands for a value that the model gives no hint of.
ANY_VALUE = 0.6

# Each patch, with the value that some fields have on it
Held = Sequence[tuple[Patch, ByField]]


def sloped_by(patch: Patch, density: sympy.Expr) -> list[int]:
    """The fields on whose gradient terms the wall pulls. A field of higher order is level there."""
    orders = orders_of(density)
    return sorted(
        f for f in {*patch.forced, *(c.field for c in channels_in(patch.energy))} if orders.get(f) == 1
    )


def extrapolated(patch: Patch, density: sympy.Expr, free: Collection[int]) -> ByField:
    """Their values on the wall."""
    slope = Derivative(multiplier=INNER_SLOPES[patch.axis])
    return {
        field: Channel(field).symbol + lever(field, patch, density, free) * Channel(field, slope).symbol
        for field in sloped_by(patch, density)
    }


def values_on(patch: Patch, density: sympy.Expr, free: Collection[int]) -> ByField:
    """Those to which the energy's derivatives reach."""
    return {f: v for f, v in extrapolated(patch, density, free).items() if f not in free} | patch.values


def with_wall_energies(
    density: sympy.Expr, patches: Sequence[Patch], names: Sequence[str], free: Collection[int]
) -> sympy.Expr:
    orders, held, energies = orders_of(density), [], []
    for patch in patches:
        for field in sorted(patch.values.keys() & orders.keys()):
            _check_order(density, field, names[field], patch)
        values = extrapolated(patch, density, free) | patch.values
        there = {Channel(field).symbol: Shared(value) for field, value in values.items()}
        energies.append(patch.measure("area") * patch.energy.xreplace(there))
        held.append(
            (patch, {f: value for f, value in values_on(patch, density, free).items() if f in orders})
        )
    return sympy.Add(_with_layers(density, held, orders, free), *energies)


def lever(field: int, patch: Patch, density: sympy.Expr, free: Collection[int]) -> sympy.Expr:
    """The distance over which the field is extrapolated to the wall. A free field ends with its cells.

    An energy that is stiff on the scale of a cell would tie two cells together, which no sweep can solve. So
    it acts on the nearest cell alone, and the change comes gradually with the stiffness.
    """
    own, gradient = Channel(field).symbol, Channel(field, IDENTITY.along(patch.axis)).symbol
    offset = patch.measure("half" if field in free else "offset")
    typical = {c.symbol: _typical_value(patch.energy, c.symbol) for c in channels_in(patch.energy)}
    layer = _squared_curvature(density, gradient, typical)
    wall = offset**2 * _squared_curvature(patch.energy, own, typical)
    return Shared(offset * layer / (layer + wall + 1e-300))


def _changing(expression: sympy.Expr) -> list[sympy.Symbol]:
    return [s for s in symbols_in(expression) if s == TIME or s.name.startswith(("channel_", "mean_"))]


def _typical_value(energy: sympy.Expr, symbol: sympy.Symbol) -> sympy.Float:
    """Between the stationary points of a polynomial, which follow the field's units and level."""
    slope = partial(energy, symbol).replace(Shared, lambda inner: inner)
    slope = slope.xreplace(dict.fromkeys(symbols_in(slope) - {symbol}, sympy.Float(ANY_VALUE)))
    polynomial = slope.as_poly(symbol)
    coefficients = np.array([complex(c) for c in polynomial.all_coeffs()] if polynomial else [])
    roots = np.roots(np.nan_to_num(coefficients)).real
    return sympy.Float(0.2 * min(roots) + 0.8 * max(roots) if len(roots) and np.ptp(roots) else ANY_VALUE)


def _squared_curvature(
    energy: sympy.Expr, symbol: sympy.Symbol, typical: Mapping[sympy.Symbol, sympy.Float]
) -> sympy.Expr:
    """Its size at ``typical`` values of the fields, which may still depend on the position."""
    curvature = partial(partial(energy, symbol), symbol)
    sample = curvature.xreplace({s: typical.get(s, sympy.Float(ANY_VALUE)) for s in _changing(curvature)})
    return sympy.S.Zero if sample.has(sympy.zoo, sympy.nan, sympy.I) else sample**2


def _check_order(density: sympy.Expr, field: int, name: str, patch: Patch) -> None:
    key = f"walls.{patch.wall}.value"
    higher = [c for c in channels_in(density) if c.field == field and c.derivative.order > 1]
    if any(derivative.order > 2 or derivative.odd_axes for _, derivative in higher):
        raise InputError(
            f"a wall cannot hold {name}, since the energy has a mixed or a third derivative of it", key
        )
    if any(partial(partial(density, channel.symbol), channel.symbol) == 0 for channel in higher):
        raise InputError(
            f"a wall cannot hold {name} while the energy is linear in its second derivative; write a "
            f"term such as -{name}*lap({name}) as grad2({name})",
            key,
        )


def _with_layers(
    density: sympy.Expr, held: Held, orders: Mapping[int, int], free: Collection[int]
) -> sympy.Expr:
    """A constant times a squared gradient stays in L, and its layer is one more square."""
    fields = {field for _, values in held for field in values}
    if not fields:
        return density
    spectral, rest = split_derivatives(density)
    kept, squares = {}, []
    for monomial, coefficient in spectral.items():
        field, derivative = pair_of(monomial)[0]
        if field in fields and orders[field] > 1:
            rest += coefficient * monomial
            continue
        kept[monomial] = coefficient
        for patch, values in held:
            if field in values and (patch.axis,) == derivative.odd_axes:
                gap, slope = values[field] - Channel(field).symbol, Channel(field, derivative).symbol
                if field in free:
                    change = _tilt(patch, gap, slope)
                    squares.append(coefficient * Shared(change) * Shared(2 * slope + change))
                else:
                    squares.append(coefficient * Shared(patch.measure("root") * gap) ** 2)
    return sympy.Add(total(kept), with_wall_differences(rest, held, free, as_energy=True), *squares)


def _tilt(patch: Patch, gap: sympy.Expr, slope: sympy.Symbol) -> sympy.Expr:
    """What a free field's ``slope`` gains in half a cell, from what it misses of the ``gap`` to the wall."""
    return patch.measure("over_half") * gap - patch.measure("depth") * slope


def with_wall_differences(
    expression: sympy.Expr, held: Held, free: Collection[int], as_energy: bool = False
) -> sympy.Expr:
    """With each first and second derivative reaching to the values on the walls.

    ``as_energy``, a squared slope counts for the true thickness of the layer, and not for half a cell.
    """
    changes = {}
    for channel in channels_in(expression):
        (field, derivative), own = channel, Channel(channel.field).symbol
        gaps = [(patch, values[field] - own) for patch, values in held if field in values]
        if derivative.multiplier or derivative == IDENTITY:
            continue
        if derivative != IDENTITY.laplacian():
            gaps = [
                (patch, gap) for patch, gap in gaps if derivative.orders[patch.axis] or derivative.laplacians
            ]
        if gaps and derivative.order == 1 and field in free:
            changes[channel.symbol] = Shared(
                channel.symbol + sum(_tilt(*each, channel.symbol) for each in gaps)
            )
        elif gaps and derivative.order == 1:
            inside = 1 - sum(patch.measure("covered") for patch, _ in gaps)
            reach = sum(patch.measure("slope" if as_energy else "over_d") * gap for patch, gap in gaps)
            changes[channel.symbol] = Shared(inside * channel.symbol + reach)
        elif gaps and derivative.order == 2 and not derivative.odd_axes:
            changes[channel.symbol] = Shared(
                channel.symbol + sum(p.measure("closeness") * gap for p, gap in gaps)
            )
        elif gaps:
            fault = "a wall cannot hold a field of which a source has a mixed or a third derivative"
            raise InputError(fault, f"walls.{gaps[0][0].wall}.value")
    return expression.xreplace(changes)
