"""Energy quadratization: from a density to a linear operator and a pointwise form."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import sympy

from heqcore.errors import InputError
from heqcore.models.auxiliary import Auxiliaries, complete_square, coupled_groups
from heqcore.models.channels import (
    MU,
    TIME,
    Channel,
    Shared,
    all_symbols,
    channel_of,
    channels_in,
    early_terms,
    is_late,
    symbols_in,
    unshared,
    wall_measures_in,
)
from heqcore.models.companions import Companion, find_companions
from heqcore.models.cross_terms import fields_of, split_cross
from heqcore.models.divergences import Feed, combined, early_and_late
from heqcore.models.elimination import Elimination, Undetermined
from heqcore.models.equations import Equations
from heqcore.models.feedback import symbols_of
from heqcore.models.form import Form
from heqcore.models.linear import (
    is_diagonal,
    lowest_on_grid,
    lowest_value,
    of_field,
    pair_of,
    split_derivatives,
    split_modal,
)
from heqcore.models.mobility import cross_entries
from heqcore.models.polynomials import Monomials, degree, monomials, total
from heqcore.models.wall_fluxes import Entries


@dataclass(frozen=True)
class Quadratized:
    """½(Φ, LΦ) is the integral of the ``spectral`` terms and the ``stabiliser``, and L ≥ 0.

    The stabiliser is borrowed from the pointwise remainder, so it must be discretised as that is,
    with first derivatives that drop the Nyquist mode. ``wells`` says that every nonlinear term is a
    completed square, as in the paper. Only on a spectral grid does L have ``modal`` terms too: nonlocal
    ones, and those of an equilibrium field with another, in which L need not be positive. There it also has
    the ``crossed`` terms of the fields that move, and the effect of any ``condensed`` ones.
    """

    spectral: Monomials
    stabiliser: Monomials
    form: Form
    wells: bool
    modal: Monomials
    crossed: Monomials
    condensed: Monomials

    @property
    def linear_density(self) -> sympy.Expr:
        return total(self.spectral) + total(self.stabiliser) + total(self.modal) + total(self.crossed)


class _Terms(NamedTuple):
    """A density, sorted by how its terms are treated."""

    spectral: Monomials
    modal: Monomials
    plain: sympy.Expr
    """The nonlocal terms, and those of an equilibrium field, that are quadratic already but not in L."""
    pointwise: sympy.Expr
    at_walls: list[sympy.Expr]
    companions: tuple[Companion, ...]


def _sort_terms(equations: Equations, equilibria: Collection[int], unknowns: set[sympy.Symbol]) -> _Terms:
    grid, terms = equations.grid, sympy.Add.make_args(equations.density)
    at_walls = [term for term in terms if wall_measures_in(term)]
    spectral, pointwise = split_derivatives(sympy.Add(*(t for t in terms if not wall_measures_in(t))))
    rooted_terms = sympy.Add(*(t for t in sympy.Add.make_args(pointwise) if symbols_in(t) & unknowns))
    modal, plain, pointwise = split_modal(pointwise - rooted_terms, equilibria, grid)
    pointwise += rooted_terms
    # Without its own square in L, SAV would leave an equilibrium field's mean with no implicit equation.
    squares = {monomial: value for monomial, value in monomials(plain).items() if is_diagonal(monomial)}
    if squares:
        spectral, plain = spectral | squares, total(monomials(plain, -total(squares)))
    companions: tuple[Companion, ...] = ()
    if (
        grid
        and grid.method != "finite_volume"
        and set(grid.boundary) == {"periodic"}
        and not equations.auxiliary
    ):
        others = (*equations.sources, *equations.matrix.flat, *(mean.density for mean in equations.means))
        others += (
            (*(f.expanded(equations.ndim) for f in equations.feeds), *equations.feedback.expressions)
            if equations.feedback
            else ()
        )
        companions = find_companions(pointwise + plain, equilibria, channels_in(*others))
        merged = {companion.channel.symbol: sympy.S.Zero for companion in companions}
        pointwise, plain = pointwise.xreplace(merged), plain.xreplace(merged)
    return _Terms(spectral, modal, plain, pointwise, at_walls, companions)


def _stabiliser(equations: Equations, spectral: Monomials, modal: Monomials) -> Monomials:
    """What an expert's ``linear`` adds to the ``spectral`` terms, and what makes L ≥ 0."""
    ndim, grid, linear = equations.ndim, equations.grid, equations.linear
    show = equations.printer(ndim)
    stabiliser = {} if linear is None else monomials(linear, -total(spectral))
    stabiliser = {m: v for m, v in stabiliser.items() if not any(c.derivative.multiplier for c in pair_of(m))}
    # Of a square such as (u − 300)², only u² is in L.
    squared = {channel for monomial in stabiliser if is_diagonal(monomial) for channel in pair_of(monomial)}
    if squared:
        stabiliser = {m: v for m, v in stabiliser.items() if m != 1 and channel_of(m) not in squared}
    wrong = {monomial: value for monomial, value in stabiliser.items() if not is_diagonal(monomial)}
    if wrong:
        raise InputError(
            f"linear must be quadratic in each field with constant coefficients, unlike {show(total(wrong))}",
            "model.linear",
        )
    both, lifts = monomials(total(spectral), total(stabiliser)), []
    for field in (field for field, kind in enumerate(equations.kinds) if not kind.equilibrium):
        own = of_field(both, field)
        nonlocal_terms = {m: v for m, v in modal.items() if {c.field for c in pair_of(m)} == {field}}
        lowest = (
            lowest_on_grid(own | nonlocal_terms, grid) if grid and nonlocal_terms else lowest_value(own, ndim)
        )
        if lowest == -math.inf and not equations.matrix[field].any():  # It cannot move, so nothing grows.
            continue
        if lowest == -math.inf:
            key = "model.free_energy" if linear is None else "model.linear"
            raise InputError(f"the highest-order term of {show(total(own))} is negative", key)
        lifts.append(-lowest * Channel(field).symbol ** 2)
    return monomials(total(stabiliser), *lifts)


def _take_cross_terms(
    equations: Equations, terms: _Terms, stabiliser: Monomials
) -> tuple[_Terms, Monomials, Monomials]:
    """The terms that are left, the stabiliser, and the cross terms that go to L."""
    grid = equations.grid
    if not grid or grid.method == "finite_volume" or equations.linear is not None or equations.auxiliary:
        return terms, stabiliser, {}
    moves = [
        None if kind.equilibrium else any(row)
        for kind, row in zip(equations.kinds, equations.matrix != 0, strict=True)
    ]
    known = [terms.spectral, stabiliser, terms.modal]
    crossed, lifts = split_cross(terms.pointwise + terms.plain, known, equations.condensed or {}, moves, grid)
    pointwise, plain = (
        sympy.Add(*(term for term in sympy.Add.make_args(part) if term.as_coeff_Mul()[1] not in crossed))
        for part in (terms.pointwise, terms.plain)
    )
    stabiliser = monomials(total(stabiliser), total(lifts)) if lifts else stabiliser
    return terms._replace(pointwise=pointwise, plain=plain), stabiliser, crossed


def _as_quadratic(
    term: sympy.Expr, variables: Auxiliaries, only_in_root: set[sympy.Symbol]
) -> sympy.Expr | None:
    """A wall's term is stiff, so it is kept out of the root if it can be, even if its value moves in time."""
    moving = symbols_in(term) & only_in_root
    if degree(term) > 2 or not moving <= {TIME}:
        return None
    if not moving:
        return term
    factor, square = term.as_independent(TIME, *(c.symbol for c in channels_in(term)), as_Add=False)
    if square.is_Pow and square.exp == 2 and isinstance(square.base, Shared):
        return factor * variables.define(square.base) ** 2
    return None


def _check_eliminated(equations: Equations, density: sympy.Expr, unknowns: list[sympy.Symbol]) -> None:
    try:
        Elimination(density, unknowns)
    except Undetermined as error:
        name = equations.names[channels_in(error.args[0])[0].field]
        raise InputError(
            f"the equilibrium of {name} has no solution, since the free energy is linear in it; to constrain "
            "other fields, use constraints",
            f"model.fields.{name.partition('[')[0]}.equilibrium",
        ) from None


def _left_by_auxiliary(equations: Equations, terms: _Terms, stabiliser: Monomials) -> sympy.Expr:
    """What is neither in L nor in the squares of an expert's own variables."""
    squares = (-(unshared(g) ** 2) / 2 for g in equations.auxiliary)
    left = total(monomials(unshared(terms.pointwise), -total(stabiliser), *squares))
    if degree(left) > 2:
        shown = equations.printer(equations.ndim)(left)
        hint = "; a wall has changed the gradient terms, so leave out auxiliary" if terms.at_walls else ""
        raise InputError(
            f"the free energy less linear and half the squares of auxiliary leaves {shown}, "
            f"which is not quadratic{hint}",
            "model.auxiliary",
        )
    return left


def quadratize(equations: Equations, kind: str, curvatures: Mapping[Channel, float]) -> Quadratized:
    """``kind`` is ``convex`` (fit for every scheme), ``exact`` (for Gauss), ``lumped`` or ``scalar`` (SAV).

    With ``lumped``, one variable takes all the nonlinear terms, the paper's wells included. For a polynomial
    it is their sum itself, which is the limit of a root as A grows. Its drift then leaves the force alone.
    Such a modified energy has no lower bound, so it suits only steps that reset it and check the true one.

    ``curvatures`` play the part of γ₀ for the channels whose terms are not the paper's wells.
    """
    grid, linear, auxiliary = equations.grid, equations.linear, equations.auxiliary
    equilibria, eliminated = equations.equilibrium_fields()
    unknowns = [Channel(field).symbol for field in eliminated]
    only_in_root = {TIME, *unknowns, *symbols_of(equations.means, equations.unknowns)}
    terms = _sort_terms(equations, equilibria, set(unknowns))
    stabiliser = _stabiliser(equations, terms.spectral, terms.modal)
    terms, stabiliser, crossed = _take_cross_terms(equations, terms, stabiliser)
    given = (*auxiliary, terms.pointwise) if auxiliary else (linear or sympy.S.Zero,)
    if all_symbols(*given) & only_in_root:
        key = "auxiliary" if auxiliary else "linear"
        fault = f"{key} cannot be given for terms with t, a mean, an unknown or a pointwise equilibrium"
        raise InputError(fault, f"model.{key}")
    pointwise = sympy.Add(terms.pointwise, *terms.at_walls)
    _check_eliminated(equations, pointwise, unknowns)

    # Each term goes to the quadratic, or to the rest, which is then dealt with as a whole.
    variables = Auxiliaries()
    quadratic, rest, wells = sympy.S.Zero, sympy.S.Zero, not auxiliary and terms.plain == 0
    if auxiliary:
        left = _left_by_auxiliary(equations, terms, stabiliser)
        quadratic = left + sum(variables.define(g) ** 2 / 2 for g in auxiliary)
    for group in () if auxiliary else coupled_groups(terms.pointwise - total(stabiliser)):
        if symbols_in(group) & only_in_root:
            rest, wells = rest + group, False
            continue
        square = complete_square(group, stabilise=linear is None)
        if square and kind != "lumped":
            quadratic += variables.define(square.definition) ** 2 / 2 + square.affine
            stabiliser = monomials(total(stabiliser), total(square.stabiliser))
        elif degree(group) <= 2:
            quadratic += group
        else:
            rest += group
        wells &= bool(square) or degree(group) <= 1
    for term in terms.at_walls:
        if kind == "scalar" or (own := _as_quadratic(term, variables, only_in_root)) is None:
            rest, wells = rest + term, False
        else:
            quadratic += own

    if linear is None:
        on_volumes = grid and grid.method == "finite_volume"  # There, L holds only differences.
        lenders = (c for c in channels_in(rest) if not (on_volumes and c.derivative.multiplier))
        borrowed = sum(curvatures.get(channel, 0) / 2 * channel.symbol**2 for channel in lenders)
        rest, stabiliser = rest - borrowed, monomials(total(stabiliser), borrowed)

    quadratic, remainder, radicand = (
        quadratic + terms.plain,
        pointwise + terms.plain - total(stabiliser),
        None,
    )
    if kind == "scalar":
        variables, quadratic, radicand = Auxiliaries(), sympy.S.Zero, remainder
    elif kind == "exact" and degree(rest) < math.inf and not symbols_in(rest) & only_in_root:
        quadratic += variables.products(rest)
    elif kind == "lumped" and 0 < degree(rest) < math.inf and not symbols_in(rest) & only_in_root:
        quadratic += variables.define(rest)
    elif rest != 0:
        quadratic, radicand = quadratic + variables.root(rest), rest

    varying, cross_mobilities = _varying_mobilities(equations)
    sources, feeds, balanced = _sources(equations)
    count, condensed = len(equations.names), equations.condensed or {}
    links = *map(fields_of, crossed), fields_of(*condensed) & {*range(count)}
    form = Form(
        channels=(),
        variables=tuple(variables.symbols.values()),
        definitions=tuple(variables.symbols),
        remainder=remainder,
        density=quadratic,
        radicand=radicand,
        scalar=kind == "scalar",
        varying=varying,
        mobilities=tuple(equations.matrix[field, field] for field in varying),
        cross_mobilities=cross_mobilities,
        sources=sources,
        noises=tuple(
            (field, own.noise) for field, own in enumerate(equations.kinds) if not own.noise.is_zero
        ),
        means=equations.means,
        equilibria=equilibria,
        eliminated=eliminated,
        companions=terms.companions,
        background=equations.background,
        reservoirs=equations.walls.reservoirs,
        feeds=feeds,
        balanced=balanced,
        unknowns=tuple(unknown for unknown in equations.unknowns if not is_late(unknown.symbol)),
        feedback=equations.feedback,
        limits=equations.limits,
        tied=frozenset(field for link in links if len(link) > 1 for field in link),
    )
    form = _with_channels(form, count)
    return Quadratized(terms.spectral, stabiliser, form, wells, terms.modal, crossed, condensed)


def _varying_mobilities(
    equations: Equations,
) -> tuple[tuple[int, ...], tuple[tuple[int, int, sympy.Expr], ...]]:
    """The fields whose mobility acts at the points, and the entries between two of them."""
    grid, kinds, entries = equations.grid, equations.kinds, tuple(cross_entries(equations.matrix))
    coupled = {field for first, second, _ in entries for field in (first, second)}
    if not grid or grid.method == "finite_volume":  # On modes, to keep the mean is to leave out the first.
        coupled |= {field for field, kind in enumerate(kinds) if kind.conserved == "mean"}
    varying = tuple(
        field
        for field, mobility in enumerate(equations.matrix.diagonal())
        if (field in coupled or not mobility.is_number) and not kinds[field].equilibrium
    )
    return varying, entries


def _sources(equations: Equations) -> tuple[Entries, tuple[Feed, ...], frozenset[int]]:
    """A form's ``sources``, ``feeds`` and ``balanced`` fields."""
    grid, walls = equations.grid, equations.walls
    sources, feeds = list(equations.sources), equations.feeds
    opened = {field for patch in walls.patches for field in patch.fluxes}
    for reservoir in walls.reservoirs:
        opened |= reservoir.fields
        feeds += tuple(reservoir.feeds)
        for field, inflow in reservoir.inflows:
            sources[field] += early_terms(inflow)
    feeds = combined(feeds)
    fed = opened | {feed.field for feed in feeds}
    balanced = fed - opened - {feed.field for feed in feeds if not feed.conserves}
    if not grid or grid.method != "finite_volume":
        late = (
            f if f.factor == 1 else Feed(f.field, f.expanded(equations.ndim))
            for f in early_and_late(feeds)[1]
        )
        feeds = combined([*(Feed(field, source) for field, source in enumerate(sources)), *late])
    return tuple((field, sources[field]) for field in sorted(fed)), feeds, frozenset(balanced)


def _with_channels(form: Form, fields: int) -> Form:
    """Those that it uses, and at least one of each field, ahead of its auxiliary variables."""
    used = [channel for channel in channels_in(*form.expressions) if channel.field < MU]
    present = {channel.field for channel in (*used, *(c.channel for c in form.companions))}
    channels = tuple(sorted([*used, *(Channel(field) for field in range(fields) if field not in present)]))
    return replace(form, channels=channels, variables=(*(c.symbol for c in channels), *form.variables))
