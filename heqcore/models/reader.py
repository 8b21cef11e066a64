"""A model's expressions, in terms of channels, the position, arrays, the time and means.

Definitions and families are written out as they are read. A long sum, or the base of a high power, stays
one ``Shared`` piece.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy

from heqcore.errors import InputError
from heqcore.expressions import check_names
from heqcore.expressions.symbolic import Translator, is_test
from heqcore.expressions.syntax import Node, quoted, read
from heqcore.models.channels import (
    LATE,
    MU,
    POSITIONS,
    RATE,
    TIME,
    Channel,
    Mean,
    Shared,
    all_symbols,
    array_symbol,
    channels_in,
    derivative_along,
    is_late,
    laplacian,
    partial,
    symbols_in,
    with_floats,
)
from heqcore.models.feedback import Unknown, inflow_symbol
from heqcore.models.fields import Field
from heqcore.models.names import RESPONSES, Names, under_key
from heqcore.models.outline import FEW_MEMBERS, Outline, index_of, is_sum
from heqcore.models.pairs import INNER, OUTER, NotSeparable, PairSum, stand_in, stand_ins
from heqcore.models.polynomials import degree
from heqcore.space import AXES, Grid
from heqcore.space.multipliers import INVERSE_LAPLACIAN, WAVENUMBERS, check_multiplier, multiplier_at


class _Index(NamedTuple):
    """The value of a sum's index. For a stand-in, which has a ``place``, it only tells the order."""

    value: int
    place: int = 0


class Reader(Translator):
    """Reads one model's expressions on ``ndim`` axes, and gathers their ``means``, inner ones first."""

    def __init__(self, fields: Sequence[Field], names: Names, ndim: int, grid: Grid | None) -> None:
        self._model_names, self._ndim, self._grid = names, ndim, grid
        self._power = grid.power if grid else 0
        self._counts = {field.name: field.count for field in fields if field.count}
        members = [field.name for field in fields for _ in field.members]
        self._firsts = {field.name: members.index(field.name) for field in fields}
        self.arrays = {array_symbol(index): name for index, name in enumerate(names.arrays)}
        values = {"t": TIME, **dict(zip(AXES[:ndim], POSITIONS, strict=False))}
        values |= {name: sympy.Rational(repr(value)) for name, value in names.numbers.items()}
        values |= {name: symbol for symbol, name in self.arrays.items()}
        values |= {name: Channel(first).symbol for name, first in self._firsts.items()}
        self._in_equilibrium = [field.equilibrium for field in fields for _ in field.members]
        late = names.late_unknowns() if names.unknowns else set()
        self._unknowns = {
            name: sympy.Symbol(f"{LATE * (name in late)}unknown_{index}", real=True)
            for index, name in enumerate(sorted(names.unknowns, key=late.__contains__))
        }
        values |= self._unknowns
        functions: dict[str, Callable[..., Any]] = {
            "grad2": lambda u: sum(self._along(axis, u) ** 2 for axis in range(ndim)),
            "lap": lambda u: laplacian(ndim, self._differentiable(u), self._power),
            **{f"d{name}": functools.partial(self._along, axis) for axis, name in enumerate(AXES)},
            "mean": functools.partial(self._mean, False),
            "integral": functools.partial(self._mean, True),
            "invlap": functools.partial(self._multiplied, "invlap", INVERSE_LAPLACIAN),
        }
        super().__init__(values, functions)
        self.means: list[Mean] = []
        self._outline = Outline(names, self._counts)
        self._indices: dict[str, _Index] = {}
        self._pairs: PairSum | None = None
        self._equation: Node | None = None
        """It stands for its left side less its right."""
        self._known: dict[Any, sympy.Expr] = {}
        for name, text in names.definitions.items():  # Even those that nothing uses
            with under_key(names.key(name)):
                self._check_names(text, AXES, any_index=True)

    @property
    def uniforms(self) -> set[sympy.Symbol]:
        """What is the same at all points, of what has been read so far."""
        return {TIME, *(mean.symbol for mean in self.means), *self._unknowns.values()}

    @contextlib.contextmanager
    def _within(self, **attributes: Any) -> Iterator[None]:
        """Give the reader's attributes these values while a part is read."""
        outer = {name: getattr(self, name) for name in attributes}
        vars(self).update(attributes)
        try:
            yield
        finally:
            vars(self).update(outer)

    def read(self, text: str, key: str, block: str = "model") -> sympy.Expr:
        """With floats for its numbers."""
        with under_key(f"{block}.{key}"):
            self._outline.check(read(text))
            return finished(self.translate(text))

    def read_unknowns(self) -> tuple[Unknown, ...]:
        """With the late ones last."""
        found = []
        for name, symbol in self._unknowns.items():
            with under_key(f"model.unknowns.{name}"):
                tree = read(text := self._model_names.unknowns[name])
                if tree.kind != "comparison" or tree.operators != ("==",):
                    raise InputError(f"expected an equation such as inflow(c) == 0.1, not {quoted(text)}")
                with self._within(_equation=tree):
                    gap = self.read(text, f"unknowns.{name}")
                if not symbols_in(gap) <= self.uniforms:
                    self.fail(
                        "its sides vary from point to point; use mean(...), integral(...) or inflow(...)"
                    )
            found.append(Unknown(name, symbol, gap))
        return tuple(found)

    def read_for_members(self, field: Field, text: str, key: str, block: str = "model") -> list[sympy.Expr]:
        """In what is written for a family, ``i`` is the member's index."""
        with under_key(f"{block}.{key}"):
            indexed = field.count and "i" in self._outline.free_names(read(text))
        if not indexed or "i" in self.names or "i" in self._model_names.texts:
            return [self.read(text, key, block)] * len(field.members)
        found = []
        for member in range(len(field.members)):
            with self._within(_indices={"i": _Index(member + 1)}):
                found.append(self.read(text, key, block))
        return found

    def check_names(self, text: str) -> None:
        self._check_names(text, self._indices, any_index=False)

    def _check_names(self, text: str, extra: Any, any_index: bool) -> None:
        nodes, texts = list(read(text).walk()), self._model_names.texts
        known = {*self.names, *texts, *extra, *(index_of(node) for node in nodes if is_sum(node))}
        if any(node.text == "convolve" for node in nodes) or any_index:
            known |= set(WAVENUMBERS)
        if any_index:  # A definition may use the index of a sum elsewhere.
            subscripts = (node.children[0] for node in nodes if node.kind == "member")
            known |= {part.text for subscript in subscripts for part in subscript.walk()}
            known |= {node.text for node in nodes if len(node.text) == 1 and self._counts}
        check_names(text, known, [*self.functions, "sum", "convolve", *RESPONSES], self._counts)

    def value(self, node: Node) -> sympy.Expr:
        if self._equation and node == self._equation:
            return self.value(node.children[0]) - self.value(node.children[1])
        if node.kind == "member":
            return self._member(node)
        if node.kind == "name" and node.text != "pi":
            return self._name(node.text)
        if is_sum(node):
            return self._remembered(node, functools.partial(self._sum, node))
        if node.kind == "call" and node.text == "convolve":
            if len(node.children) != 2:
                self.fail("convolve takes a field and a symbol, as in convolve(u, exp(-k^2))")
            return self._multiplied("convolve", self._symbol(node.children[1]), self.value(node.children[0]))
        if node.kind == "call" and node.text in RESPONSES:
            return self._response(node)
        # So (i < 4)*eta[i + 1] never asks for a member beyond the last.
        guards = node.children[:1] if self._indices and node.operators[:1] == ("*",) else ()
        if any(is_test(guard) and self.value(guard) == 0 for guard in guards):
            return sympy.S.Zero
        return super().value(node)

    def condition(self, node: Node) -> Any:
        if node.kind == "comparison":
            sides = [self._indices.get(side.text) if side.kind == "name" else None for side in node.children]
            orders = [np.float64(index.value) for index in sides if index and index.place]
            if len(orders) == len(sides):
                return sympy.true if node.apply(iter(orders)) else sympy.false
        return super().condition(node)

    def whole(self, base: sympy.Expr) -> sympy.Expr:
        return base if self._pairs and stand_ins(base, OUTER, INNER) else Shared(base)

    def _remembered(self, node: Node, compute: Callable[[], sympy.Expr]) -> sympy.Expr:
        used = self._outline.free_names(node)
        indices = tuple(pair for pair in self._indices.items() if pair[0] in used)
        if any(index.place for _, index in indices):
            return compute()
        if (node, indices) not in self._known:
            self._known[node, indices] = compute()
        return self._known[node, indices]

    def _name(self, name: str) -> sympy.Expr:
        if name in self._indices:
            if self._indices[name].place:
                raise NotSeparable
            return sympy.Integer(self._indices[name].value)
        if name in self._counts:
            self.fail(f"{name} is a family of fields; write {name}[1], or {name}[i] within sum(i, ...)")
        if name in self._model_names.texts:
            return self._remembered(Node("name", name), functools.partial(self._written_out, name))
        if name not in self.names:
            if name in WAVENUMBERS:
                self.fail(f"{name} is a wavenumber only within the symbol of convolve")
            self.fail(f"the index {name} is used outside its sum")
        return self.names[name]

    def _written_out(self, name: str) -> sympy.Expr:
        names = self._model_names
        indices = self._indices if name in names.definitions else {}
        with self._within(text=self.text, _indices=indices), under_key(names.key(name)):
            return self.translate(names.texts[name])

    # ---- Families ----

    def _member(self, node: Node) -> sympy.Expr:
        name, (subscript,) = node.text, node.children
        if subscript.kind == "name" and (index := self._indices.get(subscript.text)) and index.place:
            return stand_in(self._firsts[name], index.place)
        number, count = self.value(subscript), self._counts[name]
        if not number.is_Integer:
            self.fail(f"the index of {name} must be a whole number, or the index of a sum")
        if not 1 <= number <= count:
            self.fail(f"{name}[{number}] is outside the family, whose index runs from 1 to {count}")
        return Channel(self._firsts[name] + int(number) - 1).symbol

    def _term(self, node: Node, index: _Index) -> sympy.Expr:
        with self._within(_indices=self._indices | {index_of(node): index}):
            return self.value(node.children[1])

    def _sum(self, node: Node) -> sympy.Expr:
        count, used = self._outline.count(node), self._outline.free_names(node)
        places = {index.place for name, index in self._indices.items() if name in used}
        if places - {0}:
            if not self._pairs or count != self._pairs.count or len(self._indices) > 1:
                raise NotSeparable
            cases = _Index(-1, INNER), _Index(0, OUTER), _Index(1, INNER)
            return self._pairs.inner(*(self._term(node, case) for case in cases))
        if self._outline.is_over_pairs(node):
            if not places:
                pairs = PairSum(count)
                with contextlib.suppress(NotSeparable), self._within(_pairs=pairs, _indices={}):
                    return _whole(pairs.outer(self._term(node, _Index(0, OUTER))), count)
            self._outline.check(node, by_pairs=False)
        return _whole(sympy.Add(*(self._term(node, _Index(member + 1)) for member in range(count))), count)

    # ---- Operators ----

    def _response(self, node: Node) -> sympy.Expr:
        word, first = node.text, next(iter(node.children), node)
        if len(node.children) != 1 or first.kind not in ("name", "member") or first.text not in self._firsts:
            hint = f"; to multiply, write {word}*(...)" * (word in {*self.names, *self._model_names.texts})
            self.fail(f"{word} takes the name of one field, as in {word}({next(iter(self._firsts))}){hint}")
        if stand_ins(value := self.value(first), OUTER, INNER):
            raise NotSeparable
        if self._in_equilibrium[field := channels_in(value)[0].field]:
            if word != "mu":
                self.fail(f"{first.text} is in equilibrium, so it has no rate and no inflow")
            return sympy.S.Zero
        return (
            self._inflow(field)
            if word == "inflow"
            else Channel(field + (MU if word == "mu" else RATE)).symbol
        )

    def _inflow(self, field: int) -> sympy.Symbol:
        """The walls give it its density."""
        if (mean := Mean(inflow_symbol(field), sympy.S.Zero, True)) not in self.means:
            self.means.append(mean)
        return mean.symbol

    def _differentiable(self, expression: sympy.Expr) -> sympy.Expr:
        for name in sorted(self.arrays[s] for s in symbols_in(expression) if s in self.arrays):
            self.fail(
                f"the array {name} cannot stand within a derivative; give its derivative as another array"
            )
        return expression

    def _along(self, axis: int, expression: sympy.Expr) -> sympy.Expr:
        if axis >= self._ndim:
            raise InputError(f"d{AXES[axis]}() in {self.text!r} needs a grid with a {AXES[axis]} axis")
        return derivative_along(axis, self._differentiable(expression))

    def _mean(self, extensive: bool, density: sympy.Expr) -> sympy.Expr:
        if self._pairs and (stand_ins(density, OUTER, INNER) or density.has(sympy.Dummy)):
            raise NotSeparable
        density = finished(density)
        for mean in self.means:
            if mean[1:] == (density, extensive) and "mean" in mean.symbol.name:
                return mean.symbol
        name = f"{LATE * is_late(density)}mean_{len(self.means) + 1}"
        self.means.append(Mean(sympy.Symbol(name, real=True), density, extensive))
        return self.means[-1].symbol

    def _multiplied(self, function: str, multiplier: str, argument: sympy.Expr) -> sympy.Expr:
        factors = {channel: partial(argument, channel.symbol) for channel in channels_in(argument)}
        constant = argument.xreplace({channel.symbol: sympy.S.Zero for channel in factors})
        if degree(argument) > 1 or not all_symbols(constant, *factors.values()) <= self.uniforms:
            self.fail(f"{function} takes a field, or a sum of fields with constant coefficients")
        if self._power:
            if function == "convolve" or any(
                c.derivative.multiplier or c.derivative.orders[0] for c in factors
            ):
                self.fail(
                    "a curved geometry has no Fourier modes, for convolve or for invlap of dx or invlap"
                )
        elif self._grid and self._grid.mask is not None:
            if function == "convolve" or any(channel.derivative.multiplier for channel in factors):
                self.fail(
                    "within a mask there are no modes, so convolve and a repeated invlap cannot be used"
                )
        elif self._grid:
            check_multiplier(multiplier, self._grid)
        if not np.isfinite(at_zero := float(multiplier_at(multiplier, [0.0]))):
            self.fail(
                "the symbol is not finite at k = 0; give that mode a value, as in where(k > 0, 1/k^2, 0)"
            )
        return at_zero * constant + sum(
            factor * Channel(field, derivative.multiplied(multiplier)).symbol
            for (field, derivative), factor in factors.items()
        )

    def _symbol(self, node: Node) -> str:
        """The text of a multiplier, with numbers in the place of the model's names."""
        name, names = node.text, self._model_names
        if node.constant is not None:
            return f"({node.constant!r})" if node.constant < 0 else repr(node.constant)
        if node.kind == "name" and (name in self._indices or name in names.numbers):
            return f"({float(self._name(name))!r})"
        if node.kind == "name" and name in names.definitions:
            return self._symbol(read(names.definitions[name]))
        waves = WAVENUMBERS[: 1 + self._ndim]
        if node.kind in ("name", "member"):
            if name not in waves or name in self.names or name in names.texts:
                self.fail(f"the symbol of convolve takes {', '.join(waves)} and constants, but not {name}")
            return name
        if name in (*self.functions, "sum", "convolve", *RESPONSES):
            self.fail(f"the symbol of convolve cannot use {name}")
        first, *rest = map(self._symbol, node.children)
        if node.kind != "call" or name == "^":
            pairs = zip(node.operators or [name], rest, strict=True)
            return f"({' '.join([first, *(f'{operator} {part}' for operator, part in pairs)])})"
        return f"({'-' if name == 'negate' else name}({', '.join([first, *rest])}))"


def _whole(total: sympy.Expr, count: int) -> sympy.Expr:
    """A sum over a long family stays in one piece."""
    return Shared(total) if count > FEW_MEMBERS and channels_in(total) else total


def finished(expression: sympy.Expr) -> sympy.Expr:
    # SymPy differentiates |log c| as a complex modulus unless it is told otherwise.
    if expression.has(sympy.Abs):
        expression = expression.replace(sympy.Abs, lambda a: sympy.Piecewise((a, a >= 0), (-a, True)))
    return with_floats(expression)
