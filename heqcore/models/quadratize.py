"""Energy quadratization: from a density to a linear operator and a pointwise form."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import sympy

from heqcore.errors import InputError
from heqcore.models.auxiliary import Auxiliaries, complete_square, coupled_groups
from heqcore.models.channels import Channel, channels_in
from heqcore.models.form import Form
from heqcore.models.linear import is_diagonal, lowest_value, of_field, split_derivatives
from heqcore.models.polynomials import Monomials, degree, monomials, total


@dataclass(frozen=True)
class Quadratized:
    """½(Φ, LΦ) is the integral of the ``spectral`` terms and the ``stabiliser``, and L ≥ 0.

    The stabiliser is borrowed from the pointwise remainder, so it must be discretised as that is,
    with first derivatives that drop the Nyquist mode. ``wells`` says that every nonlinear term is a
    completed square, as in the paper.
    """

    spectral: Monomials
    stabiliser: Monomials
    form: Form
    wells: bool


def quadratize(
    density: sympy.Expr,
    mobilities: Sequence[sympy.Expr],
    cross_mobilities: Sequence[tuple[int, int, sympy.Expr]],
    ndim: int,
    kind: str,
    linear: sympy.Expr | None,
    auxiliary: Sequence[sympy.Expr] | None,
    show: Callable[[sympy.Expr], str],
    curvatures: Mapping[Channel, float],
) -> Quadratized:
    """``kind`` is ``convex`` (fit for every scheme), ``exact`` (for Gauss) or ``scalar`` (SAV).

    ``linear`` and ``auxiliary`` are an expert's choices of ½ Φ·LΦ and of the q in ½ Σ q².
    ``curvatures`` play the part of γ₀ for the channels whose terms are not the paper's wells.
    """
    spectral, pointwise = split_derivatives(density)
    stabiliser = {} if linear is None else monomials(linear, -total(spectral))
    wrong = {monomial: value for monomial, value in stabiliser.items() if not is_diagonal(monomial)}
    if wrong:
        raise InputError(
            f"linear must be quadratic in each field with constant coefficients, unlike {show(total(wrong))}",
            "model.linear",
        )
    for field in range(len(mobilities)):
        own = of_field(monomials(total(spectral), total(stabiliser)), field)
        lowest = lowest_value(own, ndim)
        if lowest == -math.inf:
            raise InputError(f"the highest-order term of {show(total(own))} is negative", "model.linear")
        stabiliser = monomials(total(stabiliser), -lowest * Channel(field).symbol ** 2)

    variables = Auxiliaries()
    quadratic, rest, wells = sympy.S.Zero, sympy.S.Zero, auxiliary is None
    if auxiliary is not None:
        left = total(monomials(pointwise, -total(stabiliser), *(-(g**2) / 2 for g in auxiliary)))
        if degree(left) > 2:
            raise InputError(
                f"the free energy less linear and half the squares of auxiliary leaves {show(left)}, "
                "which is not quadratic",
                "model.auxiliary",
            )
        quadratic = left + sum(variables.define(g) ** 2 / 2 for g in auxiliary)
    for group in coupled_groups(pointwise - total(stabiliser)) if auxiliary is None else ():
        square = complete_square(group, stabilise=linear is None)
        if square:
            quadratic += variables.define(square.definition) ** 2 / 2 + square.affine
            stabiliser = monomials(total(stabiliser), total(square.stabiliser))
        elif degree(group) <= 2:
            quadratic += group
        else:
            rest += group
        wells &= bool(square) or degree(group) <= 1

    if linear is None:
        borrowed = sum(curvatures.get(channel, 0) / 2 * channel.symbol**2 for channel in channels_in(rest))
        rest, stabiliser = rest - borrowed, monomials(total(stabiliser), borrowed)

    remainder, radicand = pointwise - total(stabiliser), None
    if kind == "scalar":
        variables, quadratic, radicand = Auxiliaries(), sympy.S.Zero, remainder
    elif kind == "exact" and degree(rest) < math.inf:
        quadratic += variables.products(rest)
    elif rest != 0:
        quadratic, radicand = quadratic + variables.root(rest), rest

    crossed = {field for first, second, _ in cross_mobilities for field in (first, second)}
    varying = tuple(f for f, mobility in enumerate(mobilities) if f in crossed or not mobility.is_number)
    entries = (entry for _, _, entry in cross_mobilities)
    channels = channels_in(remainder, quadratic, *variables.symbols, *mobilities, *entries)
    channels = sorted({*channels, *(Channel(f) for f in range(len(mobilities)) if f not in dict(channels))})
    form = Form(
        channels=tuple(channels),
        variables=(*(channel.symbol for channel in channels), *variables.symbols.values()),
        definitions=tuple(variables.symbols),
        remainder=remainder,
        density=quadratic,
        radicand=radicand,
        scalar=kind == "scalar",
        varying=varying,
        mobilities=tuple(mobilities[field] for field in varying),
        cross_mobilities=tuple(cross_mobilities),
    )
    return Quadratized(spectral, stabiliser, form, wells)
