"""The constant-coefficient part ½(Φ, LΦ) of a free energy."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import sympy

from heqcore.errors import InputError
from heqcore.models.channels import MAX_ORDER, Channel, channels_in
from heqcore.models.polynomials import Monomials, degree, factors, monomials, total


def is_diagonal(monomial: sympy.Expr) -> bool:
    """Whether the monomial's integral is a real multiple of each squared mode of one field."""
    pair = factors(monomial) or []
    return len(pair) == 2 and len({(c.field, c.derivative.odd_axes) for c in pair}) == 1


def pair_of(monomial: sympy.Expr) -> list[Channel]:
    return factors(monomial) or []


def _order(monomial: sympy.Expr) -> int:
    return sum(channel.derivative.order for channel in pair_of(monomial))


def of_field(terms: Monomials, field: int) -> Monomials:
    return {monomial: value for monomial, value in terms.items() if pair_of(monomial)[0].field == field}


def split_derivatives(density: sympy.Expr) -> tuple[Monomials, sympy.Expr]:
    """The quadratic derivative terms that can be integrated by parts, and the pointwise remainder.

    A negative term stays with the nonlinear terms that tame it, as −|∇φ|²/2 does in the thin film.
    """
    terms = sympy.Add.make_args(density)
    has_derivative = [any(c.derivative.order for c in channels_in(term)) for term in terms]
    expanded = monomials(*itertools.compress(terms, has_derivative))
    nonlinear = channels_in(*(monomial for monomial in expanded if degree(monomial) > 2))
    spectral = {
        monomial: value
        for monomial, value in expanded.items()
        if is_diagonal(monomial) and _order(monomial)
        if value > 0 or not set(pair_of(monomial)) <= set(nonlinear)
    }
    rest = total({monomial: value for monomial, value in expanded.items() if monomial not in spectral})
    return spectral, sympy.Add(rest, *(t for t, has in zip(terms, has_derivative, strict=True) if not has))


def _symbols(terms: Monomials, ndim: int) -> list[np.ndarray]:
    """One field's symbol as a polynomial in |k|², lowest power first, along a fan of directions."""
    pairs = [([channel.derivative for channel in pair_of(m)], value) for m, value in terms.items()]
    polynomials = []
    for weights in itertools.product(range(9), repeat=ndim):
        if sum(weights) == 8:
            squares = [weight / 8 for weight in weights]
            polynomial = [0.0] * (1 + MAX_ORDER)
            for (left, right), value in pairs:
                odd = math.prod(squares[axis] for axis in left.odd_axes)
                polynomial[(left.order + right.order) // 2] += (
                    value * odd * left.even_symbol(squares) * right.even_symbol(squares)
                )
            polynomials.append(tuple(polynomial))
    return [np.trim_zeros(np.array(polynomial), "b") for polynomial in set(polynomials) if any(polynomial)]


def lowest_value(terms: Monomials, ndim: int) -> float:
    """The largest c ≤ 0 such that one field's terms are at least c φ²; −∞ if there is none."""
    lowest = 0.0
    for coefficients in _symbols(terms, ndim):
        if coefficients.size > 1 and coefficients[-1] < 0:
            return -math.inf
        symbol = np.polynomial.Polynomial(coefficients)
        lowest = min(lowest, *symbol(np.append(np.abs(symbol.deriv().roots()), 0.0)))
    return float(lowest)


def stiffness(terms: Monomials, ndim: int) -> float:
    """The size of one field's highest-order coefficient, or 1 if it has none."""
    return float(max((polynomial[-1] for polynomial in _symbols(terms, ndim)), default=1.0))


def check_bounded(
    density: sympy.Expr, fields: Sequence[str], ndim: int, show: Callable[[sympy.Expr], str]
) -> None:
    """Refuse a density whose highest-order term has the wrong sign."""

    def refuse(terms: Monomials, consequence: str) -> None:
        raise InputError(
            f"the highest-order term {show(total(terms))} of the free energy is negative, so {consequence}",
            "model.free_energy",
        )

    spectral, remainder = split_derivatives(density)
    for field in range(len(fields)):
        own = of_field(spectral, field)
        if lowest_value(own, ndim) == -math.inf:
            top = max(map(_order, own))
            refuse(
                {m: v for m, v in own.items() if _order(m) == top}, "the shortest waves grow without bound"
            )

    expanded = monomials(remainder, total(spectral))
    channels = channels_in(*expanded)
    for channel in channels:
        degrees = {monomial: degree(monomial, [channel.symbol]) for monomial in expanded}
        top_degree = max(degrees.values())
        top_order = max(other.derivative.order for other in channels if other.field == channel.field)
        # An odd power is let through: PFHub's nucleation energy is quintic, and its fields stay in the wells.
        if top_degree % 2 == 0 and (top_degree > 2 or 0 < channel.derivative.order == top_order):
            leading = {
                monomial: expanded[monomial] for monomial in expanded if degrees[monomial] == top_degree
            }
            if total(leading).is_nonpositive:
                refuse(leading, "the energy has no lower bound")
