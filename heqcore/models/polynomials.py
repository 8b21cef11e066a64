"""Densities as sums of monomials with float coefficients."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable

import sympy

from heqcore.expressions.symbolic import is_high_power
from heqcore.models.channels import Shared, channel_of, channels_in, shared_parts, symbols_in

Monomials = dict[sympy.Expr, float]

# A product that would have more monomials than this is far cheaper to evaluate as it was written.
MOST_MONOMIALS = 60


def monomials(*terms: sympy.Expr) -> Monomials:
    """The sum of ``terms`` multiplied out, less what cancels to round-off.

    Anything but a sum, a product or a low whole power is left as one factor.
    """
    shields: dict[sympy.Expr, sympy.Dummy] = {}

    def shielded(part: sympy.Expr) -> sympy.Expr:
        if part.is_Atom:
            return part
        if part.is_Add or part.is_Mul or (part.is_Pow and part.exp.is_Integer and part.exp > 0):
            if is_high_power(part) and part.base.is_Add:
                return shields.setdefault(part, sympy.Dummy())
            return part.func(*map(shielded, part.args))
        return shields.setdefault(part, sympy.Dummy())

    expanded = [
        sympy.expand(shielded(part)) for term in terms for part in sympy.Add.make_args(sympy.Add(term))
    ]
    originals = {dummy: part for part, dummy in shields.items()}
    found = defaultdict(list)
    for term in expanded:
        for part in sympy.Add.make_args(term):
            coefficient, monomial = part.xreplace(originals).as_coeff_Mul()
            found[monomial].append(float(coefficient))
    return {m: sum(parts) for m, parts in found.items() if abs(sum(parts)) > 1e-13 * sum(map(abs, parts))}


def _is_low_power(part: sympy.Expr) -> bool:
    return bool(part.is_Pow and part.exp.is_Integer and part.exp > 0 and not is_high_power(part))


def _count(part: sympy.Expr) -> int:
    """At most so many monomials."""
    if part.is_Add or part.is_Mul:
        return (sum if part.is_Add else math.prod)(map(_count, part.args))
    return math.comb(_count(part.base) + int(part.exp) - 1, int(part.exp)) if _is_low_power(part) else 1


def _up_to_quadratic(part: sympy.Expr) -> Monomials:
    """Its monomials of the channels alone, up to the second degree."""
    if part.is_Number or channel_of(part):
        return {sympy.S.One: float(part)} if part.is_Number else {part: 1.0}
    if part.is_Add:
        return monomials(*(total(_up_to_quadratic(term)) for term in part.args))
    if not (part.is_Mul or _is_low_power(part)):
        return {}
    found = {sympy.S.One: 1.0}
    for factor in map(_up_to_quadratic, part.args if part.is_Mul else [part.base] * int(part.exp)):
        pairs = itertools.product(found.items(), factor.items())
        found = monomials(*(a * b * m * n for (m, a), (n, b) in pairs if degree(m * n) <= 2))
    return found


def kept_whole(term: sympy.Expr) -> sympy.Expr:
    """A long product, such as a modulus times a strain energy, as its quadratic part and one piece."""
    if not term.is_Mul or sum(bool(channels_in(f)) for f in term.args) < 2 or _count(term) <= MOST_MONOMIALS:
        return term
    quadratic = total(_up_to_quadratic(term))
    return quadratic + Shared(term - quadratic)


def total(terms: Monomials) -> sympy.Expr:
    return sympy.Add(*(coefficient * monomial for monomial, coefficient in terms.items()))


def degree(expression: sympy.Expr, variables: Iterable[sympy.Symbol] | None = None) -> float:
    """An upper bound on the degree in ``variables`` (the channels by default); infinite if not polynomial."""
    symbols = (c.symbol for c in channels_in(expression)) if variables is None else variables
    return _degree(expression, frozenset(symbols))


def _degree(expression: sympy.Expr, symbols: frozenset[sympy.Symbol]) -> float:
    if symbols.isdisjoint(symbols_in(expression)):
        return 0
    if expression.is_Symbol:
        return 1
    if expression.is_Add or expression.is_Mul or isinstance(expression, Shared):
        return (max if expression.is_Add else sum)(_degree(part, symbols) for part in expression.args)
    if expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
        return int(expression.exp) * _degree(expression.base, symbols)
    return float("inf")


def opened(density: sympy.Expr) -> sympy.Expr:
    """With each shared sum that stands alone taken apart, so that its terms are treated one by one."""
    terms = []
    for term in sympy.Add.make_args(density):
        coefficient, rest = term.as_coeff_Mul()
        inner = sympy.Add.make_args(opened(rest.args[0])) if isinstance(rest, Shared) else None
        terms += [term] if inner is None else [coefficient * part for part in inner]
    return sympy.Add(*terms) if shared_parts(density) else density
