"""A source as its terms, among which the divergences are kept whole.

The product rule would turn a divergence into terms whose discrete sum is not 0. Finite volumes take the
difference of its flux on the faces instead, and a closed face passes none. Along a radius, a divergence is
written as dx(x*F)/x or dx(x^2*F)/x^2, and its feed has the value F.

A factor that varies multiplies the difference. Derivatives within the flux follow the chain rule.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import sympy

from heqcore.expressions.syntax import Node
from heqcore.models.channels import (
    POSITIONS,
    Shared,
    channels_in,
    derivative_along,
    early_terms,
    is_late,
    laplacian,
    partial,
    symbols_in,
)
from heqcore.models.datum import DatumReader
from heqcore.models.fields import Field
from heqcore.models.names import under_key
from heqcore.models.reader import finished
from heqcore.models.walls import walled_axes
from heqcore.space import AXES, IDENTITY, Derivative

_OPERATORS = {"lap": IDENTITY.laplacian(), **{f"d{x}": IDENTITY.along(axis) for axis, x in enumerate(AXES)}}
_NAMES = {derivative: name for name, derivative in _OPERATORS.items()}


class Feed(NamedTuple):
    """A term of a field's source: ``factor`` times the ``derivative`` of ``value``."""

    field: int
    value: sympy.Expr
    derivative: Derivative = IDENTITY
    factor: sympy.Expr = sympy.S.One
    jumps: bool = False
    """Whether the value may jump from place to place, which the product rule would miss."""
    is_slight: bool = False
    """Whether it only corrects another, so that the solver's matrix can do without it."""

    @property
    def conserves(self) -> bool:
        return self.derivative != IDENTITY and self.factor == 1

    @property
    def pull(self) -> sympy.Expr:
        """That of which it is the derivative's adjoint."""
        return -self.value if self.derivative.odd_axes else self.value

    def fluxes(self, ndim: int) -> dict[int, sympy.Expr]:
        """Of a divergence, along each axis."""
        if self.derivative.laplacians:
            return {axis: derivative_along(axis, self.value) for axis in range(ndim)}
        return dict.fromkeys(self.derivative.odd_axes, self.value)

    def expanded(self, ndim: int) -> sympy.Expr:
        """By the product rule, as if arrays were constant."""
        if self.derivative.laplacians:
            return self.factor * laplacian(ndim, self.value)
        if self.derivative.odd_axes:
            return self.factor * derivative_along(self.derivative.odd_axes[0], self.value)
        return sympy.S.Zero if self.derivative.multiplier or self.is_slight else self.value


def combined(feeds: Iterable[Feed]) -> tuple[Feed, ...]:
    """With those that differ only in their values as one, and none that is 0."""
    values = defaultdict(list)
    for feed in feeds:
        values[feed._replace(value=sympy.S.Zero)].append(feed.value)
    summed = (feed._replace(value=sympy.Add(*parts)) for feed, parts in values.items())
    return tuple(feed for feed in summed if not feed.value.is_zero)


def early_and_late(feeds: Iterable[Feed]) -> tuple[list[Feed], list[Feed]]:
    """Their terms that need no μ, and the others."""
    early, late = [], []
    for feed in feeds:
        value = sympy.S.Zero if is_late(feed.factor) else early_terms(feed.value)
        early += [feed._replace(value=value)] * (value != 0)
        late += [feed._replace(value=feed.value - value)] * (value != feed.value)
    return early, late


def sources_of(feeds: Sequence[Feed], fields: int, ndim: int) -> tuple[sympy.Expr, ...]:
    return tuple(sympy.Add(*(f.expanded(ndim) for f in feeds if f.field == own)) for own in range(fields))


class _Written(NamedTuple):
    derivative: Derivative
    argument: sympy.Expr
    bare: bool
    """Whether the argument is just a field's name."""


class SourceReader(DatumReader):
    """While it reads a source, a symbol stands for each outermost derivative."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._in_source = False
        self._written: dict[sympy.Symbol, _Written] = {}

    def read_sources(self, fields: Sequence[Field]) -> tuple[Feed, ...]:
        feeds: list[Feed] = []
        with self._within(_in_source=True, _known={}):
            for field in fields:
                key = f"fields.{field.name}.source"
                sources = self.read_for_members(field, str(field.source), key)
                with under_key(f"model.{key}"):
                    for index, source in enumerate(sources, self._firsts[field.name]):
                        feeds += self._feeds(index, field.conserved is True, source)
        return combined(feeds)

    def value(self, node: Node) -> sympy.Expr:
        derivative = _OPERATORS.get(node.text) if node.kind == "call" and len(node.children) == 1 else None
        on_the_grid = derivative and all(axis < self._ndim for axis in derivative.odd_axes)
        if not (derivative and on_the_grid and self._in_source) or self._pairs:
            return super().value(node)
        (child,), symbol = node.children, sympy.Symbol(f"derivative_{len(self._written)}", real=True)
        self._written[symbol] = _Written(derivative, sympy.S.Zero, False)  # The inner ones get other names.
        bare = child.kind in ("name", "member") and child.text in self._firsts
        self._written[symbol] = _Written(derivative, self._by_product_rule(self.value(child)), bare)
        return symbol

    def _by_product_rule(self, expression: sympy.Expr, kept: Collection[sympy.Symbol] = ()) -> sympy.Expr:
        changes = {}
        for symbol in symbols_in(expression).intersection(self._written).difference(kept):
            derivative, argument, _ = self._written[symbol]
            changes[symbol] = self.functions[_NAMES[derivative]](argument)
        return expression.xreplace(changes)

    def _differentiable(self, expression: sympy.Expr) -> sympy.Expr:
        return super()._differentiable(self._by_product_rule(expression))

    def _mean(self, extensive: bool, density: sympy.Expr) -> sympy.Expr:
        return super()._mean(extensive, self._by_product_rule(density))

    def _multiplied(self, function: str, multiplier: str, argument: sympy.Expr) -> sympy.Expr:
        return super()._multiplied(function, multiplier, self._by_product_rule(argument))

    def _feeds(self, field: int, conserved: bool, source: sympy.Expr) -> Iterator[Feed]:
        symbols = sorted(symbols_in(source).intersection(self._written), key=str)
        kept = [s for s in symbols if self._is_divergence(field, conserved, source, s)]
        kept = sorted(set(kept) - _not_linear(source, frozenset(kept)), key=str)
        source = self._by_product_rule(source, kept)
        yield Feed(field, finished(source.xreplace(dict.fromkeys(kept, sympy.S.Zero))))
        for symbol in kept:
            (derivative, argument, _), factor = self._written[symbol], partial(source, symbol)
            if area := self._area(derivative):
                argument, factor = argument / area, factor * area
            inside, outside = (factor, sympy.S.One) if self._is_uniform(factor) else (sympy.S.One, factor)
            yield Feed(
                field, finished(inside * argument), derivative, finished(outside), self._jumps(argument)
            )

    def _is_divergence(self, field: int, conserved: bool, source: sympy.Expr, symbol: sympy.Symbol) -> bool:
        """Any other derivative is a slope, as of a moving frame or a pressure, and no wall stops it."""
        derivative, argument, bare = self._written[symbol]
        channels, uniform = channels_in(argument), self._is_uniform(partial(source, symbol))
        walled = walled_axes(self._grid) if self._grid else []
        if area := self._area(derivative):
            at_centre = argument.xreplace({POSITIONS[0]: sympy.S.Zero})
            return at_centre == 0 and POSITIONS[0] not in symbols_in(partial(source, symbol) * area)
        if uniform and conserved:
            return True
        if (bare and not uniform) or not (channels or symbols_in(argument) & self.arrays.keys()):
            return False
        if not set(derivative.odd_axes) & set(walled) or any(c.derivative.order for c in channels):
            return True
        return uniform and not bare and any(channel.field == field for channel in channels)

    def _area(self, derivative: Derivative) -> sympy.Expr | None:
        """What that of a face is in proportion to, if this is along a radius."""
        return POSITIONS[0] ** self._power if self._power and derivative.odd_axes == (0,) else None

    def _is_uniform(self, expression: sympy.Expr) -> bool:
        return symbols_in(expression) <= self.uniforms

    def _jumps(self, argument: sympy.Expr) -> bool:
        steps = argument.atoms(sympy.core.relational.Relational, sympy.sign, sympy.floor, sympy.ceiling)
        return not all(map(self._is_uniform, steps))


def _not_linear(expression: sympy.Basic, symbols: frozenset[sympy.Symbol]) -> frozenset[sympy.Symbol]:
    """Those of the ``symbols`` that are multiplied by one of them, or stand within a function."""
    parts = [part for part in expression.args if symbols_in(part) & symbols]
    if isinstance(expression, sympy.Piecewise):
        found = (
            _not_linear(value, symbols) | (symbols_in(test) & symbols) for value, test in expression.args
        )
    elif expression.is_Add or isinstance(expression, Shared) or len(parts) <= expression.is_Mul:
        found = (_not_linear(part, symbols) for part in parts)
    else:
        return symbols_in(expression) & symbols
    return frozenset().union(*found)
