"""What walls add to the free energy: their own, and that of the layer between them and the cells' centres.

Where a wall holds a field at a value, the closed face takes the difference from this value. A wall's own
energy or flux needs the field's value there, which is extrapolated from the two nearest cells and then
treated in the same way. Both are of second order on a flat wall. A *free* field has a slope across its closed
faces already.

All of this is written into the density, with measures of the wall that are 0 elsewhere. So the forces, the
energy law and the solver's matrix follow as for any other term.

Where all walls lie along the axes, they are mirrors for a level field. A wall energy whose curvature is
over κ/h acts on the nearest cell, at first order. One that depends on a field with no gradient term earns a
warning, since nothing sets the width of its wall layer.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import sympy

from heqcore.errors import InputError
from heqcore.models.channels import (
    TIME,
    Channel,
    Shared,
    channels_in,
    orders_of,
    partial,
    slope_of,
    symbols_in,
    unshared,
)
from heqcore.models.linear import pair_of, split_derivatives
from heqcore.models.polynomials import total
from heqcore.models.walls import Patch

# It stands for a value that the model gives no hint of.
ANY_VALUE = 0.6


def with_wall_energies(
    density: sympy.Expr, patches: Sequence[Patch], names: Sequence[str], free: Collection[int]
) -> sympy.Expr:
    orders, energies = orders_of(density), []
    for patch in patches:
        for field in sorted(patch.values.keys() & orders.keys()):
            _check_order(density, field, names[field], patch)
        there = {Channel(field).symbol: Shared(value) for field, value in patch.extrapolated().values.items()}
        energies.append(patch.measure("area") * patch.energy.xreplace(there))
    return sympy.Add(_with_layers(density, [p.extrapolated(but=free) for p in patches], free), *energies)


def with_levers(patch: Patch, density: sympy.Expr, free: Collection[int]) -> Patch:
    """A field of higher order needs none, since it is level at the wall."""
    orders, pulled = orders_of(density), {*patch.forced, *(c.field for c in channels_in(patch.energy))}
    levers = {f: _lever(f, patch, density, free) for f in sorted(pulled) if orders.get(f) == 1}
    return patch._replace(levers=levers)


def _lever(field: int, patch: Patch, density: sympy.Expr, free: Collection[int]) -> sympy.Expr:
    """The distance over which the field is extrapolated to the wall. A free field ends with its cells.

    An energy that is stiff on the scale of a cell would tie two cells together, which no sweep can solve. So
    it acts on the nearest cell alone, and the change comes gradually with the stiffness.
    """
    offset = patch.measure("half" if field in free else "offset")
    typical = {c.symbol: _typical_value(patch.energy, c.symbol) for c in channels_in(patch.energy)}
    layer = _squared_curvature(density, slope_of(field, patch.axis), typical)
    wall = offset**2 * _squared_curvature(patch.energy, Channel(field).symbol, typical)
    return Shared(offset * layer / (layer + wall + 1e-300))


def _typical_value(energy: sympy.Expr, symbol: sympy.Symbol) -> sympy.Float:
    """Between the stationary points of a polynomial, which follow the field's units and level."""
    slope = unshared(partial(energy, symbol))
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
    changing = (
        s for s in symbols_in(curvature) if s == TIME or s.name.startswith(("channel_", "mean_", "unknown_"))
    )
    sample = curvature.xreplace({s: typical.get(s, sympy.Float(ANY_VALUE)) for s in changing})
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


def _with_layers(density: sympy.Expr, patches: Sequence[Patch], free: Collection[int]) -> sympy.Expr:
    """A constant times a squared gradient stays in L, and its layer is one more square."""
    orders = orders_of(density)
    fields = {field for patch in patches for field in patch.values if field in orders}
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
        for patch in patches:
            if field in patch.values and (patch.axis,) == derivative.odd_axes:
                gap, slope = patch.values[field] - Channel(field).symbol, Channel(field, derivative).symbol
                if field in free:
                    change = _tilt(patch, gap, slope)
                    squares.append(coefficient * Shared(change) * Shared(2 * slope + change))
                else:
                    squares.append(coefficient * Shared(patch.measure("root") * gap) ** 2)
    return sympy.Add(total(kept), with_wall_differences(rest, patches, free, as_energy=True), *squares)


def _tilt(patch: Patch, gap: sympy.Expr, slope: sympy.Symbol) -> sympy.Expr:
    """What a free field's ``slope`` gains in half a cell, from what it misses of the ``gap`` to the wall."""
    return patch.measure("over_half") * gap - patch.measure("depth") * slope


def with_wall_differences(
    expression: sympy.Expr, patches: Sequence[Patch], free: Collection[int], as_energy: bool = False
) -> sympy.Expr:
    """With each first and second derivative reaching to the values on the walls.

    ``as_energy``, a squared slope counts for the true thickness of the layer, and not for half a cell.
    """
    changes = {}
    for channel in channels_in(expression):
        (field, derivative), symbol = channel, channel.symbol
        gaps = [
            (patch, patch.values[field] - Channel(field).symbol)
            for patch in patches
            if field in patch.values and (derivative.orders[patch.axis] or derivative.laplacians)
        ]
        if derivative.multiplier or not gaps:
            continue
        if derivative.order == 1 and field in free:
            changes[symbol] = Shared(symbol + sum(_tilt(patch, gap, symbol) for patch, gap in gaps))
        elif derivative.order == 1:
            inside = 1 - sum(patch.measure("covered") for patch, _ in gaps)
            reach = sum(patch.measure("slope" if as_energy else "over_d") * gap for patch, gap in gaps)
            changes[symbol] = Shared(inside * symbol + reach)
        elif derivative.order == 2 and not derivative.odd_axes:
            changes[symbol] = Shared(symbol + sum(patch.measure("closeness") * gap for patch, gap in gaps))
        else:
            fault = "a wall cannot hold a field of which a source has a mixed or a third derivative"
            raise InputError(fault, f"walls.{gaps[0][0].wall}.value")
    return expression.xreplace(changes)
