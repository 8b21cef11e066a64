"""What walls add to the free energy: their own, and that of the layer between them and the cells' centres.

A closed face has no difference across it, which is the natural condition of no gradient. Where a wall holds a
field at a value, that face takes the difference from this value instead. A wall's own energy needs the
field's value there, which is extrapolated from the two nearest cells and then treated in the same way. Both
are of second order on a flat wall.

All of this is written into the density, with measures of the wall that are 0 elsewhere. So the forces, the
energy law and the solver's matrix follow as for any other term.
"""

from collections.abc import Mapping, Sequence

import sympy

from heqcore.errors import InputError
from heqcore.models.channels import TIME, Channel, Shared, channels_in, partial, symbols_in
from heqcore.models.linear import pair_of, split_derivatives
from heqcore.models.polynomials import total
from heqcore.models.wall_reader import ByField, Patch
from heqcore.space import IDENTITY, Derivative
from heqcore.space.derivative import INNER_SLOPES

# Each patch, with the value that some fields have on it
Held = Sequence[tuple[Patch, ByField]]


def orders_of(*expressions: sympy.Expr) -> dict[int, int]:
    """The highest order of each field that appears with a derivative."""
    channels = sorted(channels_in(*expressions), key=lambda channel: channel.derivative.order)
    return {
        field: derivative.order
        for field, derivative in channels
        if derivative.order and not derivative.multiplier
    }


def values_on(patch: Patch, density: sympy.Expr) -> ByField:
    """Those that the wall holds, and those that its energy sees. A field of higher order is level there."""
    orders = orders_of(density)
    sloping = (field for field, _ in channels_in(patch.energy) if orders.get(field) == 1)
    return {field: _extrapolated(field, patch, density) for field in sloping} | patch.values


def with_wall_energies(density: sympy.Expr, patches: Sequence[Patch], names: Sequence[str]) -> sympy.Expr:
    orders, held, energies = orders_of(density), [], []
    for patch in patches:
        for field in sorted(patch.values.keys() & orders.keys()):
            _check_order(density, field, names[field], patch)
        values = values_on(patch, density)
        there = {Channel(field).symbol: Shared(value) for field, value in values.items()}
        energies.append(patch.measure("area") * patch.energy.xreplace(there))
        held.append((patch, {field: value for field, value in values.items() if field in orders}))
    return sympy.Add(_with_layers(density, held, orders), *energies)


def _extrapolated(field: int, patch: Patch, density: sympy.Expr) -> sympy.Expr:
    """The field's value on the wall.

    An energy that is stiff on the scale of a cell would tie two cells together, which no sweep can solve. So
    it acts on the nearest cell alone, and the change comes gradually with the stiffness.
    """
    own, gradient = Channel(field).symbol, Channel(field, IDENTITY.along(patch.axis)).symbol
    slope, offset = (
        Channel(field, Derivative(multiplier=INNER_SLOPES[patch.axis])).symbol,
        patch.measure("offset"),
    )
    layer, wall = _squared_curvature(density, gradient), offset**2 * _squared_curvature(patch.energy, own)
    return own + Shared(offset * layer / (layer + wall + 1e-300)) * slope


def _squared_curvature(energy: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """Its size for fields of order 1, which may still depend on the position."""
    curvature = partial(partial(energy, symbol), symbol)
    changing = [s for s in symbols_in(curvature) if s == TIME or s.name.startswith(("channel_", "mean_"))]
    sample = curvature.xreplace(dict.fromkeys(changing, sympy.Float(0.6)))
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


def _with_layers(density: sympy.Expr, held: Held, orders: Mapping[int, int]) -> sympy.Expr:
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
                gap = values[field] - Channel(field).symbol
                squares.append(coefficient * Shared(patch.measure("root") * gap) ** 2)
    return sympy.Add(total(kept), with_wall_differences(rest, held), *squares)


def with_wall_differences(expression: sympy.Expr, held: Held) -> sympy.Expr:
    """With each first and second derivative reaching to the values on the walls."""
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
        if gaps and derivative.order == 1:
            # The difference is 0 on the wall already. The factor shows that to the solver's matrix.
            free = 1 - sum(patch.measure("covered") for patch, _ in gaps)
            reach = sum(patch.measure("slope") * gap for patch, gap in gaps)
            changes[channel.symbol] = Shared(free * channel.symbol + reach)
        elif gaps and derivative.order == 2 and not derivative.odd_axes:
            changes[channel.symbol] = Shared(
                channel.symbol + sum(p.measure("closeness") * gap for p, gap in gaps)
            )
        elif gaps:
            fault = "a wall cannot hold a field of which a source has a mixed or a third derivative"
            raise InputError(fault, f"walls.{gaps[0][0].wall}.value")
    return expression.xreplace(changes)
