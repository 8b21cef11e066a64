"""Three ways to write a density as a quadratic in the channels and some auxiliary variables."""

import math
from typing import NamedTuple

import sympy

from heqcore.models.channels import Shared, channels_in, shared_parts
from heqcore.models.polynomials import Monomials, degree, monomials, total

OFFSET = sympy.Symbol("A", real=True)
# A well whose curvature is below this share of the terms that it comes from lies far from 0 for its width.
CANCELLED = 1e-3


class Auxiliaries:
    """The definitions q = g of the auxiliary variables. Each may use the earlier ones."""

    def __init__(self) -> None:
        self.symbols: dict[sympy.Expr, sympy.Symbol] = {}

    def define(self, definition: sympy.Expr) -> sympy.Symbol:
        return self.symbols.setdefault(definition, sympy.Symbol(f"q_{len(self.symbols) + 1}", real=True))

    def root(self, density: sympy.Expr) -> sympy.Expr:
        """Any density f, as q²/2 − A with q = √(2(f + A))."""
        radicand = density + OFFSET
        return (
            self.define(sympy.sqrt(2 * (Shared(radicand) if shared_parts(density) else radicand))) ** 2 / 2
            - OFFSET
        )

    def products(self, polynomial: sympy.Expr) -> sympy.Expr:
        """A polynomial as a quadratic, with a variable for each inner product.

        Every definition is itself quadratic, so a Gauss scheme keeps all of them exactly. The result
        is in general not convex, which the other schemes' energy laws need.
        """
        if degree(polynomial) <= 2:
            return polynomial
        if polynomial.is_Add or isinstance(polynomial, Shared):
            return polynomial.func(*map(self.products, polynomial.args))
        constant, queue = sympy.S.One, []
        for factor in sympy.Mul.make_args(polynomial):
            base, power = factor.as_base_exp()
            if degree(factor) == 0:
                constant *= factor
            else:
                queue += [base if degree(base) == 1 else self.define(self.products(base))] * int(power)
        while len(queue) > 2:
            queue = [*queue[2:], self.define(queue[0] * queue[1])]
        return sympy.Mul(constant, *queue)


class Square(NamedTuple):
    """A quartic as ``definition``²/2 + ``stabiliser`` + ``affine``."""

    definition: sympy.Expr
    stabiliser: Monomials
    affine: sympy.Expr


def complete_square(density: sympy.Expr, stabilise: bool, centred: bool = False) -> Square | None:
    """The paper's form of a quartic well, (P + p + r)² + s P + affine, if the density has it.

    P is a positive sum of squared channels, p is linear and r constant. The stabiliser s P, the
    paper's γ₀φ²/2, moves to L. It is as strong as the well's least curvature, which for the
    Ginzburg-Landau energy gives the paper's γ₀ = 1.
    """
    if degree(density) != 4 or shared_parts(density):
        return None
    terms = monomials(density)
    symbols = [channel.symbol for channel in channels_in(*(m for m in terms if degree(m) > 1))]
    if not symbols or any(terms.get(symbol**4, 0) <= 0 for symbol in symbols):
        return None
    weights = {symbol: math.sqrt(terms[symbol**4]) for symbol in symbols}
    slopes = {symbol: terms.get(symbol**3, 0) / (2 * weight) for symbol, weight in weights.items()}
    quadratic = {symbol**2: weight for symbol, weight in weights.items()}
    first = symbols[0]
    # The density is (P + p)² + c P + affine.
    c = (terms.get(first**2, 0) - slopes[first] ** 2) / weights[first]
    curvature = c - sum(slopes[symbol] ** 2 / weight for symbol, weight in weights.items()) / 2
    if abs(curvature) < CANCELLED * abs(c) and not centred:
        centres = {symbol: -slopes[symbol] / (2 * weight) for symbol, weight in weights.items()}
        return _square_about(centres, density, stabilise)
    s = abs(curvature) if stabilise else 0.0
    root = total(quadratic) + total(slopes) + (c - s) / 2
    stabiliser = {monomial: s * weight for monomial, weight in quadratic.items() if s}
    affine = monomials(density, -(root**2), -total(stabiliser))
    if any(degree(monomial) > 1 for monomial in affine):
        return None
    return Square(total({m: math.sqrt(2) * v for m, v in monomials(root).items()}), stabiliser, total(affine))


def _square_about(centres: dict[sympy.Symbol, float], density: sympy.Expr, stabilise: bool) -> Square | None:
    """The same square, multiplied out about the well's centre, where that loses no digits."""
    square = complete_square(
        density.xreplace({u: u + c for u, c in centres.items()}), stabilise, centred=True
    )
    if square is None:
        return None
    back = {u: u - c for u, c in centres.items()}
    stabiliser = total(square.stabiliser)
    affine = monomials(square.affine.xreplace(back), stabiliser.xreplace(back), -stabiliser)
    return Square(square.definition.xreplace(back), square.stabiliser, total(affine))


def coupled_groups(density: sympy.Expr) -> list[sympy.Expr]:
    """The density as a sum of parts that share no channel."""
    groups: list[tuple[set, list[sympy.Expr]]] = []
    for term in sympy.Add.make_args(density):
        channels, terms = set(channels_in(term)), [term]
        joined = [group for group in groups if not channels.isdisjoint(group[0])]
        groups = [group for group in groups if channels.isdisjoint(group[0])]
        for other, others in joined:
            channels, terms = channels | other, terms + others
        groups.append((channels, terms))
    return [sympy.Add(*terms) for _, terms in groups]
