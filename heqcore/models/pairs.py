"""Sums over pairs of a family's members, as products of sums over single members.

Σᵢ Σⱼ (j > i) aᵢ aⱼ is ((Σ a)² − Σ a²)/2, which costs N operations and not N². To find such a form, the terms
are read once, for two stand-in members: an outer one, and an inner one that is below, at or above it.
"""

from collections import defaultdict

import sympy

from heqcore.models.channels import Channel, Shared, channels_in, symbols_in
from heqcore.models.polynomials import monomials

OUTER, INNER = 1, 2
# A stand-in has the field index of its family's first member, plus this times its place above.
_STRIDE = 10**6


class NotSeparable(Exception):
    """The sum has no such form, and must be written out."""


def stand_in(first: int, place: int) -> sympy.Symbol:
    return Channel(first + place * _STRIDE).symbol


def stand_ins(expression: sympy.Expr, *places: int) -> list[Channel]:
    return [channel for channel in channels_in(expression) if channel.field // _STRIDE in places]


def _moved(expression: sympy.Expr, place: int, by: int) -> sympy.Expr:
    channels = stand_ins(expression, place)
    return expression.xreplace({c.symbol: c._replace(field=c.field + by).symbol for c in channels})


def _total(term: sympy.Expr, count: int) -> sympy.Expr:
    """Over all members in the place of the outer stand-in."""
    return sympy.Add(*(_moved(term, OUTER, member - OUTER * _STRIDE) for member in range(count)))


def _split(monomial: sympy.Expr, place: int) -> tuple[sympy.Expr, sympy.Expr]:
    """The factors without this stand-in, and those with it."""
    own = [factor for factor in sympy.Mul.make_args(monomial) if stand_ins(factor, place)]
    return sympy.Mul(*(f for f in sympy.Mul.make_args(monomial) if f not in own)), sympy.Mul(*own)


class PairSum:
    """One outer sum, and the inner sums in it.

    The sum of b over the members above the outer one is half of that over all others, plus a *skew*; below,
    minus that skew. The outer sum of a times the skew of b changes sign when a and b swap, so the skews
    cancel wherever a pair's term does not depend on which of the two comes first.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        self._skews: dict[sympy.Expr, sympy.Dummy] = {}

    def inner(self, below: sympy.Expr, at: sympy.Expr, above: sympy.Expr) -> sympy.Expr:
        """An inner sum, from its three kinds of term."""
        parts = [at]
        for terms, sign in ((monomials(below, above), 0), (monomials(above, -below), 1)):
            for monomial, coefficient in terms.items():
                rest, own = _split(monomial, INNER)
                if stand_ins(own, OUTER):
                    raise NotSeparable
                own = _moved(own, INNER, (OUTER - INNER) * _STRIDE)
                if sign:
                    parts.append(coefficient * rest * self._skews.setdefault(own, sympy.Dummy(real=True)))
                else:
                    everyone = _total(own, self.count)
                    everyone = Shared(everyone) if everyone.is_Add else everyone
                    parts += [coefficient / 2 * rest * everyone, -coefficient / 2 * rest * own]
        return sympy.Add(*parts)

    def outer(self, term: sympy.Expr) -> sympy.Expr:
        """The whole sum, from its term for the outer stand-in."""
        skews = {skew: own for own, skew in self._skews.items()}
        together: dict[sympy.Expr, list[sympy.Expr]] = defaultdict(list)
        skewed: dict[tuple[sympy.Expr, ...], float] = defaultdict(float)
        for monomial, coefficient in monomials(term).items():
            rest, own = _split(monomial, OUTER)
            present = symbols_in(monomial) & skews.keys()
            if not present:
                together[rest].append(coefficient * own)
                continue
            skew = next(iter(present))
            if symbols_in(own * rest / skew) & skews.keys():
                raise NotSeparable
            skewed[rest / skew, own, skews[skew]] += coefficient
        for (rest, first, second), coefficient in skewed.items():
            if abs(coefficient - skewed.get((rest, second, first), 0.0)) > 1e-13 * abs(coefficient):
                raise NotSeparable
        parts = []
        for rest, terms in together.items():
            total = _total(sympy.Add(*terms), self.count)
            parts.append(rest * (Shared(total) if rest != 1 and channels_in(total) else total))
        return sympy.Add(*parts)
