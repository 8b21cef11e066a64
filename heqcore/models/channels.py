"""Channels, the derivatives of the fields that a density depends on, and calculus on them."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import sympy

from heqcore.errors import InputError
from heqcore.space import AXES, IDENTITY, Derivative

POSITIONS = tuple(sympy.Symbol(axis, real=True) for axis in AXES)
TIME = sympy.Symbol("t", real=True)
OPERATORS = ("grad2", "lap", *(f"d{axis}" for axis in AXES))
MAX_ORDER = 6
# A sum of more terms than this is worth computing once for all its uses.
LONG_SUM = 8
# Added to a field's index in a channel, these stand for its μ and for its rate.
MU, RATE = 1000, 2000
# The names of numbers that depend on those begin with this.
LATE = "late_"


class Channel(NamedTuple):
    """A derivative of a field. Its symbol goes by the field's index, so like models share kernels."""

    field: int
    derivative: Derivative = IDENTITY

    @property
    def symbol(self) -> sympy.Symbol:
        return _symbol(self)


class Mean(NamedTuple):
    """``symbol`` is the mean of ``density``, or if it is ``extensive``, the integral."""

    symbol: sympy.Symbol
    density: sympy.Expr
    extensive: bool


class Shared(sympy.Function):
    """Its argument, kept in one piece: never multiplied out, or merged into a longer sum.

    So a sum over N fields is computed once, and not again within each of the N forces.
    """

    nargs = 1
    is_real = True

    @classmethod
    def eval(cls, argument: sympy.Expr) -> sympy.Expr | None:
        return argument if argument.is_Atom or not symbols_in(argument) else None

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.S.One


@functools.lru_cache(maxsize=2**14)
def _symbol(channel: Channel) -> sympy.Symbol:
    field, derivative = channel
    if derivative.order > MAX_ORDER:
        raise InputError(f"derivatives go up to order {MAX_ORDER}")
    parts = (field, *derivative.orders, derivative.laplacians, *filter(None, [derivative.multiplier]))
    return sympy.Symbol("_".join(["channel", *map(str, parts)]), real=True)


@functools.lru_cache(maxsize=2**14)
def channel_of(symbol: sympy.Basic) -> Channel | None:
    if not (symbol.is_Symbol and symbol.name.startswith("channel_")):
        return None
    parts = symbol.name.split("_", 6)
    field, *orders, laplacians = map(int, parts[1:6])
    return Channel(field, Derivative(tuple(orders), laplacians, *parts[6:]))


def slope_of(field: int, axis: int) -> sympy.Symbol:
    return Channel(field, IDENTITY.along(axis)).symbol


def array_symbol(index: int) -> sympy.Symbol:
    """Of the model's array parameter with this index."""
    return sympy.Symbol(f"array_{index}", real=True)


def arrays_in(*expressions: sympy.Expr) -> list[sympy.Symbol]:
    return sorted((s for s in all_symbols(*expressions) if s.name.startswith("array_")), key=str)


class WallMeasure(NamedTuple):
    """A ``quantity`` that ``Surfaces`` measures at each point, for a wall's faces across one axis.

    It may also be the name of an array's symbol, for that array's value on the wall.
    """

    wall: str
    axis: int
    quantity: str

    @property
    def symbol(self) -> sympy.Symbol:
        return sympy.Symbol("__".join(["wall", *map(str, self)]), real=True)

    @property
    def array(self) -> sympy.Symbol | None:
        return sympy.Symbol(self.quantity, real=True) if self.quantity.startswith("array_") else None


def wall_measures_in(*expressions: sympy.Expr) -> list[WallMeasure]:
    names = (symbol.name.split("__") for symbol in all_symbols(*expressions))
    return sorted(WallMeasure(n[1], int(n[2]), n[3]) for n in names if n[0] == "wall")


def without_walls(expression: sympy.Expr) -> sympy.Expr:
    """As it is at a point that touches no wall."""
    weights = [m.symbol for m in wall_measures_in(expression) if m.quantity not in AXES and not m.array]
    return expression.xreplace(dict.fromkeys(weights, sympy.S.Zero)) if weights else expression


@functools.lru_cache(maxsize=2**16)
def symbols_in(expression: sympy.Basic) -> frozenset[sympy.Symbol]:
    """As SymPy's ``free_symbols``, which looks at every part again each time."""
    if expression.is_Symbol:
        return frozenset([expression])
    return frozenset().union(*map(symbols_in, expression.args))


def all_symbols(*expressions: sympy.Expr) -> frozenset[sympy.Symbol]:
    return frozenset().union(*map(symbols_in, expressions))


def channels_in(*expressions: sympy.Expr) -> list[Channel]:
    return sorted(channel for channel in map(channel_of, all_symbols(*expressions)) if channel is not None)


def is_late(expression: sympy.Expr) -> bool:
    """Whether it can be evaluated only once μ is known."""
    named = any(symbol.name.startswith(LATE) for symbol in symbols_in(expression))
    return named or any(channel.field >= MU for channel in channels_in(expression))


def early_terms(expression: sympy.Expr) -> sympy.Expr:
    if not is_late(expression):
        return expression
    return sympy.Add(*(term for term in sympy.Add.make_args(expression) if not is_late(term)))


def orders_of(*expressions: sympy.Expr) -> dict[int, int]:
    """The highest order of each field that appears with a derivative."""
    channels = sorted(channels_in(*expressions), key=lambda channel: channel.derivative.order)
    return {
        field: derivative.order
        for field, derivative in channels
        if derivative.order and not derivative.multiplier
    }


def means_behind(means: Sequence[Mean], *expressions: sympy.Expr) -> list[Mean]:
    """Those on which the expressions depend, outer ones first. In ``means`` the inner ones come first."""
    found, symbols = [], all_symbols(*expressions)
    for mean in reversed(means):
        if mean.symbol in symbols:
            found.append(mean)
            symbols |= symbols_in(mean.density)
    return found


def unshared(expression: sympy.Expr) -> sympy.Expr:
    return expression.replace(Shared, lambda inner: inner)


@functools.lru_cache(maxsize=2**14)
def shared_parts(expression: sympy.Basic) -> frozenset[Shared]:
    """The outermost ones."""
    if isinstance(expression, Shared):
        return frozenset([expression])
    return frozenset().union(*map(shared_parts, expression.args))


@functools.lru_cache(maxsize=2**15)
def partial(expression: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """The partial derivative away from any kinks.

    Sums, products and powers are taken here: SymPy asks of each part whether it is zero, which for
    a model of several fields takes longer than all else before its first step.
    """
    parts = expression.args
    if symbol not in symbols_in(expression):
        return sympy.S.Zero
    if expression.is_Add:
        return sympy.Add(*(partial(term, symbol) for term in parts if symbol in symbols_in(term)))
    if expression.is_Mul:
        return sympy.Add(
            *(
                sympy.Mul(*parts[:index], partial(factor, symbol), *parts[index + 1 :])
                for index, factor in enumerate(parts)
                if symbol in symbols_in(factor)
            )
        )
    if expression.is_Pow and expression.exp.is_Number:
        return sympy.Mul(
            expression.exp, expression.base ** (expression.exp - 1), partial(expression.base, symbol)
        )
    if isinstance(expression, Shared):
        inside = partial(parts[0], symbol)
        return Shared(inside) if inside.is_Add and len(inside.args) > LONG_SUM else inside
    if shared := shared_parts(expression):
        masks = {part: sympy.Dummy(real=True) for part in shared}
        masked = expression.xreplace(masks)
        inner = (partial(masked, mask) * partial(part, symbol) for part, mask in masks.items())
        return sympy.Add(partial(masked, symbol), *inner).xreplace({m: part for part, m in masks.items()})
    if steps := expression.atoms(sympy.floor, sympy.ceiling):  # They are level between their jumps.
        masks = {step: sympy.Dummy(real=True) for step in steps}
        return partial(expression.xreplace(masks), symbol).xreplace({m: step for step, m in masks.items()})
    derivative = expression.diff(symbol)
    return derivative.xreplace(dict.fromkeys(derivative.atoms(sympy.DiracDelta), sympy.S.Zero))


def gradient_of(expression: sympy.Expr, symbols: Any) -> dict[sympy.Symbol, sympy.Expr]:
    """The derivatives in those of the ``symbols`` that appear, in their order."""
    present = symbols_in(expression)
    return {symbol: partial(expression, symbol) for symbol in symbols if symbol in present}


def derivative_along(axis: int, expression: sympy.Expr) -> sympy.Expr:
    return partial(expression, POSITIONS[axis]) + sum(
        partial(expression, channel.symbol) * Channel(channel.field, channel.derivative.along(axis)).symbol
        for channel in channels_in(expression)
    )


def laplacian(ndim: int, expression: sympy.Expr, power: int = 0) -> sympy.Expr:
    """By the chain rule, with each channel's own Laplacian kept as one channel. See ``Grid.power``."""
    x = POSITIONS[0]
    if power and any(
        channel.derivative.orders[0] for channel in channels_in(expression)
    ):  # These do not commute.
        seconds = (derivative_along(axis, derivative_along(axis, expression)) for axis in range(ndim))
        return sum(seconds) + power * derivative_along(0, expression) / x
    total = sum(derivative_along(axis, partial(expression, POSITIONS[axis])) for axis in range(ndim))
    total += power * partial(expression, x) / x
    for field, derivative in channels_in(expression):
        factor = partial(expression, Channel(field, derivative).symbol)
        total += factor * Channel(field, derivative.laplacian()).symbol
        for axis in range(ndim):
            total += derivative_along(axis, factor) * Channel(field, derivative.along(axis)).symbol
    return total


@functools.lru_cache(maxsize=2**14)
def with_floats(expression: sympy.Expr) -> sympy.Expr:
    """Irrational constants and fractions as floats, so that coefficients merge; exponents stay exact."""
    if not symbols_in(expression) and getattr(expression, "is_number", False):
        return expression if expression.is_Integer else sympy.Float(float(expression))
    if expression.is_Pow and expression.exp.is_Number:
        return with_floats(expression.base) ** expression.exp
    return expression.func(*map(with_floats, expression.args)) if expression.args else expression
