"""Constant quadratic terms between fields or directions, as a Hermitian matrix for each mode.

On a spectral grid they are part of L, so their derivatives are never transformed to the points. Fields that
they tie together form a *block*. What keeps L ≥ 0 there is borrowed from the pointwise remainder.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import sympy

from heqcore.models.channels import Channel, channels_in
from heqcore.models.linear import is_diagonal, pair_of
from heqcore.models.polynomials import Monomials
from heqcore.space import IDENTITY, Derivative, Grid
from heqcore.space.multipliers import multiplier_at, sample_waves
from heqcore.space.spectral import has_product_symbol

Entries = dict[tuple[int, int], Any]
"""Of a matrix between the fields. Each is a function of the wavenumbers."""
Moves = list[bool | None]
"""Whether each field has a mobility, or None for one in equilibrium."""

# A block's work grows with the cube of its fields, and a kernel's length with all the fields.
MAX_BLOCK, MAX_FIELDS = 6, 24
# A pivot below this share of its entry is round-off, and belongs to a motion that costs no energy.
NULL_PIVOT = 1e-11
# A block must need no more for waves so many times shorter than the grid's, or its top order is indefinite.
SHORTER = 30.0
# The density of the sample of waves at which a block is judged
SAMPLES = 160


def blocks_of(links: Iterable[Iterable[int]]) -> list[tuple[int, ...]]:
    """The sets of fields that the ``links`` join."""
    blocks: list[set[int]] = []
    for link in map(set, links):
        blocks = [*(b for b in blocks if not b & link), link.union(*(b for b in blocks if b & link))]
    return sorted(tuple(sorted(block)) for block in blocks)


def fields_of(*monomials: sympy.Expr) -> set[int]:
    return {channel.field for channel in channels_in(*monomials)}


def has_symbol(monomial: sympy.Expr, grid: Grid) -> bool:
    """Whether it is a product of two channels that the modes of a spectral ``grid`` take one by one."""
    pair = [channel.derivative for channel in pair_of(monomial)]
    return len(pair) == 2 and any(has_product_symbol(pair[0], pair[1], grid, odd) for odd in (False, True))


def cross_terms_in(density: sympy.Expr) -> Monomials:
    """Those that have a derivative or a nonlocal operator, as far as they stand multiplied out."""
    terms = (term.as_coeff_Mul() for term in sympy.Add.make_args(density))
    return {
        monomial: float(value)
        for value, monomial in terms
        if len(pair := pair_of(monomial)) == 2 and not is_diagonal(monomial)
        if any(channel.derivative != IDENTITY for channel in pair)
    }


def add_entries(entries: Entries, terms: Monomials, factor: Callable[[Derivative, Derivative], Any]) -> None:
    """Add the terms' second variation. ``factor`` gives the symbol of the product of two derivatives."""
    for monomial, value in terms.items():
        (first, left), (second, right) = pair_of(monomial)
        symbol = factor(left, right)
        if first == second:
            entries[first, first] = entries.get((first, first), 0.0) + 2 * value * np.real(symbol)
        else:
            entries[first, second] = entries.get((first, second), 0.0) + value * symbol
            entries[second, first] = np.conj(entries[first, second])


def eliminate_beyond(entries: Entries, fields: int) -> tuple[Entries, bool]:
    """Leave in ``entries`` the stiffness of the first ``fields``, when all others are in equilibrium.

    Returns the factors from the modes of the first to those of the others, and whether that equilibrium
    exists. A mode that the energy leaves free is 0.
    """
    given, columns, exists = entries.copy(), dict[int, dict[int, Any]](), True
    for pivot in sorted({row for row, _ in entries if row >= fields}, reverse=True):
        entry = np.real(entries.pop((pivot, pivot), 0.0))
        is_free = abs(entry) <= NULL_PIVOT * abs(given.get((pivot, pivot), 0.0))
        row = {other: entries.pop((pivot, other)) for other in range(pivot) if (pivot, other) in entries}
        exists &= all(np.max(is_free * abs(pull)) <= NULL_PIVOT * np.max(abs(pull)) for pull in row.values())
        inverse = np.where(is_free, 0.0, 1 / np.where(is_free, 1.0, entry))
        columns[pivot] = {other: -inverse * pull for other, pull in row.items()}
        for first in row:
            pull = entries.pop((first, pivot))
            for second, factor in columns[pivot].items():
                entries[first, second] = entries.get((first, second), 0.0) + pull * factor
    responses: Entries = {(field, field): 1.0 for field in range(fields)}
    for pivot in sorted(columns):
        for (other, field), response in list(responses.items()):
            if other in columns[pivot]:
                responses[pivot, field] = (
                    responses.get((pivot, field), 0.0) + columns[pivot][other] * response
                )
    return {pair: response for pair, response in responses.items() if pair[0] >= fields}, exists


def sampled(parts: Iterable[Monomials], grid: Grid, scale: float = 1.0) -> Entries:
    """The matrix of these terms at some of the grid's wave vectors, each times the ``scale``."""
    waves, entries = [scale * wave for wave in sample_waves(grid, SAMPLES)], Entries()

    def symbol(derivative: Derivative) -> Any:
        even = derivative.even_symbol([wave**2 for wave in waves])
        factor = np.nan_to_num(multiplier_at(derivative.multiplier, waves)) if derivative.multiplier else 1.0
        return math.prod([even, factor, *(1j * waves[axis] for axis in derivative.odd_axes)])

    for terms in parts:
        add_entries(entries, terms, lambda left, right: np.conj(symbol(left)) * symbol(right))
    return entries


def _lifts(
    parts: list[Monomials], moves: Moves, grid: Grid, scale: float = 1.0, units: np.ndarray | None = None
) -> np.ndarray:
    """What each field's diagonal must gain for a block of these terms to be positive.

    That is in proportion to the ``units``, or else to the diagonal's size, so the fields may have any units.
    """
    eliminate_beyond(entries := sampled(parts, grid, scale), len(moves))
    fields, lifts = sorted({field for field, _ in entries if moves[field]}), np.zeros(len(moves))
    if not fields:
        return lifts
    rows = np.broadcast_arrays(*(entries.get((i, j), 0.0) for i in fields for j in fields))
    matrices = np.stack(rows, axis=-1).reshape(-1, len(fields), len(fields))
    units = abs(matrices).mean(axis=0).diagonal() if units is None else units[fields]
    if not units.all():
        return lifts + (np.inf if np.triu(matrices, 1).any() else 0.0)
    values = np.linalg.eigvalsh(matrices / np.outer(units**0.5, units**0.5))
    lifts[fields] = -units * values[:, 0].min(where=values[:, 0] < -NULL_PIVOT * values[:, -1], initial=0.0)
    return lifts


def split_cross(
    density: sympy.Expr, known: list[Monomials], condensed: Monomials, moves: Moves, grid: Grid
) -> tuple[Monomials, Monomials]:
    """The density's cross terms that go to L, and the squares that then keep it positive.

    L has the ``known`` and the ``condensed`` terms already. A block's terms stay in the density if to move
    them saves no transform, or if shorter waves would need ever larger squares.
    """
    own = {field for field, moving in enumerate(moves) if moving is not None}
    found = cross_terms_in(density) if len(moves) <= MAX_FIELDS else {}
    found = {m: value for m, value in found.items() if fields_of(m) <= own and has_symbol(m, grid)}
    others = channels_in(*(t for t in sympy.Add.make_args(density) if t.as_coeff_Mul()[1] not in found))
    taken, lifts, loading = Monomials(), np.zeros(len(moves)), fields_of(*condensed) & own
    for block in map(set, blocks_of(filter(None, [*map(fields_of, found), loading]))):
        terms, *parts = ({m: v for m, v in each.items() if fields_of(m) <= block} for each in (found, *known))
        parts += [condensed] if loading & block else []
        saves = any(c.derivative != IDENTITY and c not in others for c in channels_in(*terms))
        if saves and len(block) <= MAX_BLOCK:
            needed = _lifts([terms, *parts], moves, grid)
            if not needed.any() or (
                np.isfinite(needed).all()
                and (_lifts([terms, *parts], moves, grid, SHORTER, needed) <= 2 * needed).all()
            ):
                taken, lifts = taken | terms, lifts + needed
                continue
        if loading & block:
            lifts += np.nan_to_num(_lifts(parts, moves, grid), posinf=0.0)
    return taken, {Channel(field).symbol ** 2: lift / 2 for field, lift in enumerate(lifts.tolist()) if lift}
