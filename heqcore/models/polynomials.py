"""Densities as sums of monomials with float coefficients."""

from collections import defaultdict
from collections.abc import Iterable

import sympy

from heqcore.expressions.symbolic import is_high_power
from heqcore.models.channels import Shared, channels_in, shared_parts, symbols_in

Monomials = dict[sympy.Expr, float]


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
