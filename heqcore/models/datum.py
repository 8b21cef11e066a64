"""A model read about a datum: its time counts from the start of the run, and a field from its own offset.

The shift is made in exact fractions, before anything is rounded or multiplied out. So the solver sees a model
that is written in ``u - 300`` and ``t - 1e9`` just as one that is written in ``u`` and ``t``.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import sympy

from heqcore.expressions.syntax import Node
from heqcore.models.channels import TIME, symbols_in
from heqcore.models.fields import Field
from heqcore.models.names import Names
from heqcore.models.reader import Reader
from heqcore.space import Grid

_TURNS = {"sin": sympy.sin, "cos": sympy.cos, "tan": sympy.tan}
_WHOLE_PARTS = {"floor": sympy.floor, "ceil": sympy.ceiling}


class Datum(NamedTuple):
    """The model's t where the solver's is 0, and likewise the ``levels`` of some fields, by their names."""

    t: float = 0.0
    levels: tuple[tuple[str, float], ...] = ()

    def level(self, member: str) -> float:
        """The members of a family share theirs."""
        return dict(self.levels).get(member.partition("[")[0], 0.0)


def from_level(name: str, level: float) -> str:
    """What the solver's variable stands for, as a message shows it."""
    return f"({name} {'-' if level > 0 else '+'} {abs(level):.15g})" if level else name


class DatumReader(Reader):
    """It also notes the ``offsets``: for each field, every r in a sum such as u − r, innermost first."""

    def __init__(
        self, fields: Sequence[Field], names: Names, ndim: int, grid: Grid | None, datum: Datum
    ) -> None:
        super().__init__(fields, names, ndim, grid)
        self._datum, self._owners = datum, {self.names[field.name]: field.name for field in fields}
        self.offsets: dict[str, list[float]] = {}
        shifts = dict(datum.levels) | ({"t": datum.t} if self.names["t"] == TIME else {})
        self._shifts = {name: sympy.Rational(repr(shift)) for name, shift in shifts.items()}
        self.names = {name: value + self._shifts.get(name, 0) for name, value in self.names.items()}

    def _member(self, node: Node) -> sympy.Expr:
        self._owners[symbol := super()._member(node)] = node.text
        return symbol + self._shifts.get(node.text, 0)

    def _mean(self, extensive: bool, density: sympy.Expr) -> sympy.Expr:
        constant, rest = _constant_and_rest(density)
        if extensive or not self._datum.levels or rest == 0:
            return super()._mean(extensive, density)
        return constant + super()._mean(extensive, rest)

    def chain(self, node: Node) -> sympy.Expr:
        result = super().chain(node)
        constant, rest = _constant_and_rest(result) if node.operators[0] in "+-" else (0, result)
        for term in sympy.Add.make_args(rest) if constant != 0 else ():
            factor, symbol = term.as_independent(*symbols_in(term), as_Add=False)
            if symbol in self._owners:
                self.offsets.setdefault(self._owners[symbol], []).append(float(-constant / factor))
        return result

    def call(self, node: Node) -> sympy.Expr:
        """Whole periods are taken out of a late start, which would drown the digits of the time since."""
        if not self._datum.t or node.text not in (*_TURNS, *_WHOLE_PARTS, "mod"):
            return super().call(node)
        argument, *others = map(self.value, node.children)
        if node.text == "mod":
            rest = _whole_periods(argument, others[0])[1]
            return rest - others[0] * sympy.floor(rest / others[0])
        if node.text in _TURNS:
            return _TURNS[node.text](_whole_periods(argument, 2 * sympy.pi)[1])
        count, rest = _whole_periods(argument, sympy.S.One)
        return count + _WHOLE_PARTS[node.text](rest)


def _constant_and_rest(expression: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
    terms = sympy.Add.make_args(expression)
    constant = sympy.Add(*(term for term in terms if not symbols_in(term)))
    return constant, sympy.Add(*filter(symbols_in, terms))


def _whole_periods(argument: sympy.Expr, period: sympy.Expr) -> tuple[int, sympy.Expr]:
    """How many lie in the constant part of an ``argument`` that depends on the time, and what is left."""
    if TIME not in symbols_in(argument) or symbols_in(period):
        return 0, argument
    constant, rest = _constant_and_rest(sympy.expand_mul(argument))
    count = int((constant / period).evalf(60))
    left = (constant - count * period).evalf(30, chop=True)
    return count, rest + sympy.Rational(repr(float(left)))


def has_factor(expression: sympy.Expr, symbol: sympy.Symbol, level: float) -> bool:
    """Whether a multiple of ``symbol`` + ``level`` occurs in it."""
    for part in expression.atoms(sympy.Add):
        constant, rest = _constant_and_rest(part)
        factor, variable = rest.as_coeff_Mul()
        if variable == symbol and math.isclose(constant / factor, level, rel_tol=1e-14):
            return True
    return False
