"""Channels, the derivatives of the fields that a density depends on, and calculus on them."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import sympy

from heqcore.errors import InputError
from heqcore.expressions import parse
from heqcore.space import AXES, IDENTITY, Derivative

POSITIONS = tuple(sympy.Symbol(axis, real=True) for axis in AXES)
OPERATORS = ("grad2", "lap", *(f"d{axis}" for axis in AXES))
MAX_ORDER = 6


class Channel(NamedTuple):
    """A derivative of a field. Its symbol goes by the field's index, so like models share kernels."""

    field: int
    derivative: Derivative = IDENTITY

    @property
    def symbol(self) -> sympy.Symbol:
        if self.derivative.order > MAX_ORDER:
            raise InputError(f"derivatives go up to order {MAX_ORDER}")
        numbers = (self.field, *self.derivative.orders, self.derivative.laplacians)
        return sympy.Symbol("_".join(["channel", *map(str, numbers)]), real=True)


def channel_of(symbol: sympy.Basic) -> Channel | None:
    if not (symbol.is_Symbol and symbol.name.startswith("channel_")):
        return None
    field, *orders, laplacians = map(int, symbol.name.split("_")[1:])
    return Channel(field, Derivative(tuple(orders), laplacians))


def channels_in(*expressions: sympy.Expr) -> list[Channel]:
    symbols = {symbol for expression in expressions for symbol in expression.free_symbols}
    return sorted(channel for channel in map(channel_of, symbols) if channel is not None)


def partial(expression: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """The partial derivative away from any kinks.

    Sums, products and powers are taken here: SymPy asks of each part whether it is zero, which for
    a model of several fields takes longer than all else before its first step.
    """
    parts = expression.args
    if not expression.has(symbol):
        return sympy.S.Zero
    if expression.is_Add:
        return sympy.Add(*(partial(term, symbol) for term in parts))
    if expression.is_Mul:
        return sympy.Add(
            *(
                sympy.Mul(*parts[:index], partial(factor, symbol), *parts[index + 1 :])
                for index, factor in enumerate(parts)
                if factor.has(symbol)
            )
        )
    if expression.is_Pow and expression.exp.is_Number:
        return sympy.Mul(
            expression.exp, expression.base ** (expression.exp - 1), partial(expression.base, symbol)
        )
    derivative = expression.diff(symbol)
    return derivative.xreplace(dict.fromkeys(derivative.atoms(sympy.DiracDelta), sympy.S.Zero))


def derivative_along(axis: int, expression: sympy.Expr) -> sympy.Expr:
    return partial(expression, POSITIONS[axis]) + sum(
        partial(expression, channel.symbol) * Channel(channel.field, channel.derivative.along(axis)).symbol
        for channel in channels_in(expression)
    )


def laplacian(ndim: int, expression: sympy.Expr) -> sympy.Expr:
    """By the chain rule, with each channel's own Laplacian kept as one channel."""
    total = sum(derivative_along(axis, partial(expression, POSITIONS[axis])) for axis in range(ndim))
    for field, derivative in channels_in(expression):
        factor = partial(expression, Channel(field, derivative).symbol)
        total += factor * Channel(field, derivative.laplacian()).symbol
        for axis in range(ndim):
            total += derivative_along(axis, factor) * Channel(field, derivative.along(axis)).symbol
    return total


def read_density(
    text: str, key: str, fields: Sequence[str], parameters: Mapping[str, float], ndim: int
) -> sympy.Expr:
    """``text`` in terms of channels and positions on ``ndim`` axes, with floats for its numbers."""
    names = dict(zip(AXES[:ndim], POSITIONS, strict=False))
    names |= {name: sympy.Rational(repr(value)) for name, value in parameters.items()}
    names |= {name: Channel(index).symbol for index, name in enumerate(fields)}

    def along(axis: int, expression: sympy.Expr) -> sympy.Expr:
        if axis >= ndim:
            raise InputError(f"d{AXES[axis]}() in {text!r} needs a grid with a {AXES[axis]} axis")
        return derivative_along(axis, expression)

    functions: dict[str, Callable[..., sympy.Expr]] = {
        "grad2": lambda u: sum(derivative_along(axis, u) ** 2 for axis in range(ndim)),
        "lap": functools.partial(laplacian, ndim),
        **{f"d{name}": functools.partial(along, axis) for axis, name in enumerate(AXES)},
    }
    try:
        expression = parse(text, names, functions)
    except InputError as error:
        raise InputError(str(error), key) from None
    # SymPy differentiates |log c| as a complex modulus unless it is told otherwise.
    expression = expression.replace(sympy.Abs, lambda a: sympy.Piecewise((a, a >= 0), (-a, True)))
    return with_floats(expression)


def with_floats(expression: sympy.Expr) -> sympy.Expr:
    """Irrational constants and fractions as floats, so that coefficients merge; exponents stay exact."""
    if getattr(expression, "is_number", False):
        return expression if expression.is_Integer else sympy.Float(float(expression))
    if expression.is_Pow and expression.exp.is_Number:
        return with_floats(expression.base) ** expression.exp
    return expression.func(*map(with_floats, expression.args)) if expression.args else expression
