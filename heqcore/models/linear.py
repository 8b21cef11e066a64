"""The constant-coefficient part ½(Φ, LΦ) of a free energy."""

import functools
import itertools
import math
from collections.abc import Callable, Collection

import numpy as np
import sympy

from heqcore.errors import InputError
from heqcore.expressions.symbolic import is_high_power
from heqcore.models.channels import MAX_ORDER, Channel, channel_of, channels_in, shared_parts, symbols_in
from heqcore.models.polynomials import Monomials, degree, kept_whole, monomials, total
from heqcore.space import Grid
from heqcore.space.multipliers import multiplier_at, sample_waves
from heqcore.space.spectral import has_product_symbol


def is_diagonal(monomial: sympy.Expr) -> bool:
    """Whether the monomial's integral is a real multiple of each squared mode of one field."""
    pair = pair_of(monomial)
    local = not any(channel.derivative.multiplier for channel in pair)
    return local and len(pair) == 2 and len({(c.field, c.derivative.odd_axes) for c in pair}) == 1


@functools.lru_cache(maxsize=2**12)
def pair_of(monomial: sympy.Expr) -> list[Channel]:
    """The channels whose product this is, with repeats; or none, if it has any other factor."""
    found = []
    for base, power in monomial.as_powers_dict().items():
        channel = channel_of(base)
        if channel is None or not (sympy.sympify(power).is_Integer and power > 0):
            return []
        found += [channel] * int(power)
    return sorted(found)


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
    expanded = monomials(*map(kept_whole, itertools.compress(terms, has_derivative)))
    nonlinear = set(channels_in(*(monomial for monomial in expanded if degree(monomial) > 2)))
    spectral = {
        monomial: value
        for monomial, value in expanded.items()
        if is_diagonal(monomial) and _order(monomial)
        if value > 0 or not set(pair_of(monomial)) <= nonlinear
    }
    rest = total({monomial: value for monomial, value in expanded.items() if monomial not in spectral})
    return spectral, sympy.Add(rest, *(t for t, has in zip(terms, has_derivative, strict=True) if not has))


def split_modal(
    density: sympy.Expr, equilibria: Collection[int], grid: Grid | None
) -> tuple[Monomials, sympy.Expr, sympy.Expr]:
    """Take out the terms up to second degree that are nonlocal or have an equilibrium field.

    Returns those that a spectral ``grid`` can take mode by mode, the others among them, and the remainder.
    """

    def is_special(term: sympy.Expr) -> bool:
        return any(c.derivative.multiplier or c.field in equilibria for c in channels_in(term))

    terms = sympy.Add.make_args(density)
    chosen = [is_special(term) and degree(term) <= 2 for term in terms]
    if not any(chosen):
        return {}, sympy.S.Zero, density
    modal, plain, rest = {}, {}, [term for term, taken in zip(terms, chosen, strict=True) if not taken]
    for monomial, value in monomials(*itertools.compress(terms, chosen)).items():
        pair = pair_of(monomial)
        if not (pair and is_special(monomial)):
            rest.append(value * monomial)
        elif len(pair) == 2 and grid and _is_modal(pair[0], pair[1], equilibria, grid):
            modal[monomial] = value
        else:
            plain[monomial] = value
    return modal, total(plain), sympy.Add(*rest)


def _is_modal(left: Channel, right: Channel, equilibria: Collection[int], grid: Grid) -> bool:
    same = left.field == right.field and left.derivative.odd_axes == right.derivative.odd_axes
    preconditioned = same or left.field in equilibria or right.field in equilibria
    real = has_product_symbol(left.derivative, right.derivative, grid)
    return grid.method != "finite_volume" and preconditioned and real


def lowest_on_grid(terms: Monomials, grid: Grid) -> float:
    """As ``lowest_value``, for one field's terms among which some are nonlocal."""
    waves, symbol = sample_waves(grid), np.zeros(1)
    squares = [wave**2 for wave in waves]
    for monomial, value in terms.items():
        pair = [channel.derivative for channel in pair_of(monomial)]
        parts = [d.even_symbol(squares) * multiplier_at(d.multiplier, waves) for d in pair]
        symbol = symbol + value * math.prod([*parts, *(squares[axis] for axis in pair[0].odd_axes)])
    return min(0.0, float(symbol.min()))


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
    density: sympy.Expr, fields: Collection[int], ndim: int, show: Callable[[sympy.Expr], str]
) -> None:
    """Refuse a density whose highest-order term in one of these ``fields`` has the wrong sign."""

    def refuse(terms: Monomials, consequence: str) -> None:
        raise InputError(
            f"the highest-order term {show(total(terms))} of the free energy is negative, so {consequence}",
            "model.free_energy",
        )

    spectral, remainder = split_derivatives(density)
    for field in fields:
        own = of_field(spectral, field)
        if lowest_value(own, ndim) == -math.inf:
            top = max(map(_order, own))
            refuse(
                {m: v for m, v in own.items() if _order(m) == top}, "the shortest waves grow without bound"
            )

    expanded = monomials(remainder, total(spectral))
    channels = channels_in(*expanded)
    for channel in (channel for channel in channels if channel.field in fields):
        symbol = channel.symbol
        degrees = {m: degree(m, [symbol]) for m in expanded if symbol in symbols_in(m)}
        top_degree = max(degrees.values())
        top_order = max(other.derivative.order for other in channels if other.field == channel.field)
        # An odd power is let through: PFHub's nucleation energy is quintic, and its fields stay in the wells.
        if top_degree % 2 == 0 and (top_degree > 2 or 0 < channel.derivative.order == top_order):
            leading = {m: expanded[m] for m in degrees if degrees[m] == top_degree}
            positive = any(
                (value > 0 and pair_of(m)) or (shared_parts(m) and not is_high_power(m))
                for m, value in leading.items()
            )
            if not positive and total(leading).is_nonpositive:
                refuse(leading, "the energy has no lower bound")
