"""What the fields come to on a wall, to second order, from the cells beside it."""

from collections.abc import Collection, Mapping

import sympy

from heqcore.models.channels import Channel, Shared, channels_in, orders_of, partial, symbols_in
from heqcore.models.domain import unguarded_rooms
from heqcore.models.elimination import Elimination, WhereLess
from heqcore.models.walls import ByField, Patch
from heqcore.space import IDENTITY
from heqcore.space.derivative import INNER_SLOPES

Moves = Mapping[sympy.Symbol, sympy.Expr]


def _moved(expression: sympy.Expr, moves: Moves, share: sympy.Expr = sympy.S.One) -> sympy.Expr:
    return expression.xreplace({symbol: Shared(symbol + share * move) for symbol, move in moves.items()})


def _safe_share(expression: sympy.Expr, moves: Moves, usable: float) -> sympy.Expr:
    """Of the ``moves``, so that they take no more than the ``usable`` part of the way to its domain's edge.

    It is smooth, and differs from 1 by the fourth power of a short move.
    """
    losses = (
        Shared(Shared(_moved(room, moves) - room) ** 2 / (Shared(usable * room) ** 2 + 1e-300)) ** 2
        for room in unguarded_rooms(expression)
        if symbols_in(room) & moves.keys()
    )
    return Shared((1 + sympy.Add(*losses)) ** sympy.Rational(-1, 4))


def on_wall(flux: sympy.Expr, patch: Patch, density: sympy.Expr, as_in_cell: Collection[int]) -> sympy.Expr:
    """With the wall's own values where it holds them, and otherwise those of the two nearest cells' line.

    The fields that are level at the wall, or have no slopes, are taken ``as_in_cell``.
    """
    given = patch.extrapolated().values
    derived, known, moves = orders_of(flux), {}, {}
    for channel in channels_in(flux):
        (field, derivative), symbol = channel, channel.symbol
        orders = tuple(
            order - (axis == patch.axis) * (order % 2) for axis, order in enumerate(derivative.orders)
        )
        if derivative.multiplier:
            continue
        slope = Channel(field, derivative._replace(orders=orders, multiplier=INNER_SLOPES[patch.axis]))
        if derivative == IDENTITY and field in patch.values:
            known[symbol] = patch.values[field]
        elif patch.axis in derivative.odd_axes:
            known[symbol] = slope.symbol
        elif field in derived or field in given or field not in as_in_cell:
            moves[symbol] = patch.measure("offset") * slope.symbol
    if not channels_in(flux):
        return flux
    flux = flux.xreplace(known)
    flux = Shared(_moved(flux, moves, _safe_share(sympy.Tuple(flux, density), moves, 1.0)))
    return sympy.Piecewise((flux, patch.measure("area") > 0), (0, True))  # Elsewhere it may be undefined.


def potentials_on_wall(
    patch: Patch, fields: Collection[int], density: sympy.Expr, eliminated: Collection[int]
) -> ByField:
    """The μ of ``fields`` with no gradient term, where the ``eliminated`` ones follow the wall's values.

    Those move along their tangent, and then by one step of Newton's method, which is exact for parabolas.
    Where a logarithm leaves too little room for that, μ is extrapolated from a part of the way.
    """
    unknowns = [Channel(field).symbol for field in eliminated]
    elimination, forces = Elimination(density, unknowns), [partial(density, u) for u in unknowns]
    potentials = {field: partial(density, Channel(field).symbol) for field in fields}
    parts = sympy.Tuple(*forces, *potentials.values())
    moves = {symbol: Shared(end - symbol) for symbol, end in patch.ends(parts).items()}
    pulls = [sum(partial(force, symbol) * move for symbol, move in moves.items()) for force in forces]
    moves |= zip(unknowns, elimination.answer(pulls), strict=True)
    share, steps, found = _safe_share(parts, moves, 0.5), elimination.answer(forces), {}
    for field, mu in potentials.items():
        settled = mu + sum(partial(mu, u) * step for u, step in zip(unknowns, steps, strict=True))
        level = mu + (_moved(settled, moves, share) - mu) / share
        found[field] = WhereLess(0, patch.measure("closeness"), level, 0)
    return found
