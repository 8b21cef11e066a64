"""The Jacobian of one stage's equations, as a system of second order.

For each field, u₀ is its change and uₗ₊₁ = Δuₗ, up to the highest Laplacian in the energy. With H the
energy's second variation in those and in their gradients, pₗ = (Hu)ₗ + Δpₗ₊₁, and p₀ is the change of μ.
Each unknown has one row. That of u₀ is the stage equation, and the others are the definitions above.
Where only a field's own rate has its p₀, and no derivative of it, the definition is put in its place.

This only preconditions, so it may leave things out: cross terms between two axes, the direction of a
derivative such as ∂²/∂x², and how a mobility changes with the fields.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import sympy

from heqcore.discrete.system import System
from heqcore.models.channels import MU, RATE, Channel, channels_in, partial, without_walls
from heqcore.models.divergences import sources_of
from heqcore.models.form import Form
from heqcore.models.quadratize import Quadratized
from heqcore.space import IDENTITY
from heqcore.space.derivative import INNER_SLOPES, Closure

# The work at a point grows with the cube of its coupled unknowns. Beyond this many, fields are taken alone.
MAX_COUPLED = 12


class Part(NamedTuple):
    """Δ to the power ``level`` of a field, or its derivative along an ``axis``."""

    field: int
    level: int = 0
    axis: int = -1

    @property
    def order(self) -> int:
        return 2 * self.level + (self.axis >= 0)


class Term(NamedTuple):
    """``factor`` c u in the equation of ``row``, with u the unknown of ``column``.

    The ``kind`` says where the derivatives stand: ``cell`` is c u, ``diffusion`` −∂(c ∂u), ``gradient`` c ∂u,
    ``divergence`` −∂(c u) and ``laplacian`` −c ∂²u, all along the ``axis``. There c is a number or an index
    into the curvatures.
    ``flux`` is −∇·(c ∇u) and ``rate`` is c u, where c indexes the mobilities on the faces or at the points.
    """

    kind: str
    row: int
    column: int
    c: int | sympy.Expr
    factor: float = 1.0
    axis: int = -1
    timed: bool = False
    """Whether it is also multiplied by Δt."""
    faces: int = 0
    """The set of weights on the faces: 0 for those of a flux, and otherwise 1 + an index of ``closures``."""
    mobility: int | sympy.Expr = sympy.S.One
    """A further factor: a number, or an index into the mobilities at the points."""


@dataclass(frozen=True)
class Linearisation:
    fields: int
    unknowns: int
    """The first are the fields' u₀. The others can be eliminated in their order."""
    masses: tuple[int, ...]
    """The unknown that each field's mass multiplies."""
    units: tuple[int | None, ...]
    """For each unknown, the field in whose unit it is counted, if any."""
    weights: tuple[int | None, ...]
    """Likewise for each row's weight in a sum, which as in Galerkin's method is its partner's unit."""
    conserved: tuple[bool, ...]
    curvatures: tuple[tuple[Part, Part, sympy.Expr], ...]
    """The entries of H. Those that vary come first."""
    terms: tuple[Term, ...]
    couples_fields: bool
    factored: tuple[int, ...]
    """The fields whose equation is taken as a product; see ``_factored``. Each adds a σ to the curvatures."""
    profiles: tuple[tuple[int, int], ...]
    """The fields whose β varies, as across an interface, each with the index of that curvature."""
    equilibria: tuple[int, ...]
    source_slopes: tuple[sympy.Expr, ...]
    """The sources' derivatives and the reservoirs' conductances, if they vary. They follow the σ."""
    closures: tuple[Closure, ...]
    """Of the fields that are not level at all walls."""

    @functools.cached_property
    def varying_curvatures(self) -> int:
        return sum(not entry.is_number for _, _, entry in self.curvatures)

    @property
    def orders(self) -> list[int]:
        """Of the highest derivative in each field's equation."""
        parts = [part for left, right, _ in self.curvatures for part in (left, right)]
        return [
            2 * conserved + 2 * max((part.order for part in parts if part.field == field), default=0)
            for field, conserved in enumerate(self.conserved)
        ]

    def __hash__(self) -> int:
        return hash((self.unknowns, len(self.terms)))  # Taken whenever a kernel is bound


def _hessian(energy: Quadratized, frozen: bool, coupled: bool) -> dict[tuple[Channel, Channel], sympy.Expr]:
    """Of the whole density. A linear scheme has that of the modified one, with the definitions ``frozen``."""
    form, linear = energy.form, energy.linear_density
    channels = sorted(c for c in {*form.channels, *channels_in(linear)} if not c.derivative.is_nonlocal)
    pointwise = form.frozen_curvature if frozen else form.curvature
    return {
        (left, right): pointwise(left, right) + partial(partial(linear, left.symbol), right.symbol)
        for left, right in itertools.combinations_with_replacement(channels, 2)
        if coupled or left.field == right.field
    }


def _source_terms(form: Form, fields: int, ndim: int, coupled: bool, for_sweeps: bool) -> Iterator[Term]:
    """−Δt ∂S/∂u, with an expression for each c. Growth is left out, and so is advection from sweeps.

    The columns are the fields of the channels, so they may stand for μ.
    """

    def slopes_of(expression: sympy.Expr, field: int) -> Iterator[tuple[Channel, sympy.Expr]]:
        for channel in channels_in(expression):
            is_local = not (channel.derivative.is_nonlocal or channel.field in form.eliminated)
            if is_local and channel.field < RATE and (coupled or channel.field % MU == field):
                slope = partial(expression, channel.symbol)
                if not form.feedback or set(channels_in(slope)) <= {*form.channels, *form.responses}:
                    yield channel, slope

    for feed in (feed for feed in form.feeds if feed.conserves):
        for axis, flux in feed.fluxes(ndim).items():
            for (other, derivative), slope in slopes_of(flux, feed.field):
                if derivative == IDENTITY.along(axis):
                    yield Term("diffusion", feed.field, other, slope, axis=axis, timed=True)
                elif derivative == IDENTITY and not for_sweeps:
                    yield Term("divergence", feed.field, other, slope, axis=axis, timed=True)
    for field, source in enumerate(sources_of([f for f in form.feeds if not f.conserves], fields, ndim)):
        for (other, derivative), slope in slopes_of(source, field):
            axes = [axis for axis, order in enumerate(derivative.orders) if order] or range(ndim)
            if derivative.multiplier:  # A slope beside a wall has one face, where a gradient has two halves.
                axis = INNER_SLOPES.index(derivative.multiplier)
                yield from [Term("gradient", field, other, slope, -2.0, axis, timed=True)] * (
                    not derivative.order
                )
            elif derivative.order == 0:
                damping = sympy.Max(-slope, 0, evaluate=slope.is_number) if other % MU == field else -slope
                yield Term("cell", field, other, damping, timed=True)
            elif derivative.order == 2 and not derivative.odd_axes:
                kind = "diffusion" if without_walls(slope) != 0 else "laplacian"
                yield from (Term(kind, field, other, slope, axis=axis, timed=True) for axis in axes)
            elif derivative.order == 1 and not for_sweeps:
                yield Term("gradient", field, other, slope, -1.0, axes[0], timed=True)


def _in_parts(
    hessian: dict[tuple[Channel, Channel], sympy.Expr], ndim: int, coupled: bool
) -> dict[tuple[Part, Part], sympy.Expr]:
    entries: dict[tuple[Part, Part], sympy.Expr] = defaultdict(lambda: sympy.S.Zero)
    for (left, right), entry in hessian.items():
        orders = left.derivative.orders
        if left.derivative.multiplier or right.derivative.multiplier:
            if left == right:  # A slope beside a wall. It has one face, where a gradient has half of two.
                part = Part(left.field, 0, INNER_SLOPES.index(left.derivative.multiplier))
                entries[part, part] += 2 * entry
        elif max(sum(orders), sum(right.derivative.orders)) <= 1 or ndim == 1:
            first, second = sorted(
                Part(field, derivative.order // 2, (*derivative.odd_axes, -1)[0])
                for field, derivative in (left, right)
            )
            across_axes = min(first.axis, second.axis) >= 0 and first.axis != second.axis
            if not across_axes and (coupled or first.field == second.field):
                entries[first, second] += entry if left == right or first != second else 2 * entry
        elif left == right:
            # The squared symbol's mean over all directions, as a share of that of an isotropic derivative
            share: float = math.prod(math.prod(range(1, 2 * order, 2)) for order in orders)
            share /= math.prod(range(ndim, ndim + 2 * sum(orders), 2))
            for axis in range(ndim) if sum(orders) % 2 else [-1]:
                part = Part(left.field, left.derivative.order // 2, axis)
                entries[part, part] += share * entry
    return {pair: entry for pair, entry in entries.items() if entry != 0}


def _complete_squares(entries: dict[tuple[Part, Part], sympy.Expr], tops: list[int]) -> None:
    """Where the energy is (Δu + βu)², as Willmore's is, make that sum the unknown.

    It is smooth where Δu alone is not, so a coarse grid can hold it. β is left in the entry of the two.
    """
    for field, top in enumerate(tops):
        upper, lower = Part(field, top), Part(field, top - 1)
        touching = {pair for pair in entries if any(part[:2] == upper[:2] for part in pair)}
        if touching == {(lower, upper), (upper, upper)} and entries[upper, upper].is_number:
            cross = entries.pop((lower, upper))
            entries[upper, lower] = cross / entries[upper, upper]
            entries[lower, lower] = entries.get((lower, lower), 0) - cross * entries[upper, lower]


def _drop_resonances(entries: dict[tuple[Part, Part], sympy.Expr], equilibria: Collection[int]) -> None:
    """Leave out the constant terms that make some wavelength soft, as in a crystal's (Δu + u)².

    Sweeps diverge on the grid whose cells are about that long, as they do for Helmholtz's equation.
    """
    for (left, right), entry in list(entries.items()):
        in_symbol = entry.is_number and left.field == right.field and right.order and left.axis == right.axis
        if in_symbol and left.field not in equilibria and entry * (-1) ** (left.level + right.level) < 0:
            del entries[left, right]


def _factored(entries: dict[tuple[Part, Part], sympy.Expr], conserved: tuple[bool, ...]) -> tuple[int, ...]:
    """The fields with an equation of sixth order or more, for which sweeps would diverge.

    There, 1 + Δt G (H₀ + H₁) gives way to (1/(H₀ + σ) + Δt G)(H₀ + σ + H₁), where H₁ has the derivatives, and
    σ is its value at the wavelength for which Δt G H₁ = 1. The two differ by a factor of 2 at most.
    """
    return tuple(sorted({p.field for pair in entries for p in pair if p.order > 1 and conserved[p.field]}))


def hold_of(field: int) -> sympy.Symbol:
    """The curvature that holds a field on its bound."""
    return sympy.Symbol(f"hold_{field}", real=True)


def _add_holds(entries: dict[tuple[Part, Part], sympy.Expr], system: System, coupled: bool) -> None:
    """The fields of a simplex move together. So if they are taken alone, they share their constant terms."""
    for fields, weights in () if coupled else system.simplices:
        squares = dict(zip(fields, (weights**2).tolist(), strict=True))
        for part in {
            left._replace(field=0) for left, right in entries if left == right and left.field in squares
        }:
            own = {field: (part._replace(field=field),) * 2 for field in fields}
            mean = sympy.Add(*(entries.get(own[field], 0) / squares[field] for field in fields)) / len(fields)
            entries |= {
                own[field]: mean * squares[field] for field in fields if mean.is_number and part.order
            }
    for field in system.form.limits.fields:
        entries[Part(field), Part(field)] = entries.get((Part(field), Part(field)), 0) + hold_of(field)


def _put_in(terms: list[Term]) -> Iterator[Term]:
    """Each p₀ with a negative number gives way to its definition."""
    uses = [term for term in terms if term.column < 0]
    for term in (term for term in terms if term.column >= 0):
        if term.row >= 0:
            yield term
        for use in (
            use for use in uses if use.column == term.row and (isinstance(use.c, int) or not use.c.is_zero)
        ):
            yield term._replace(row=use.row, factor=-use.factor * term.factor, timed=True, mobility=use.c)


def linearise(system: System, stages: int, frozen: bool, for_sweeps: bool, held: bool) -> Linearisation:
    """With N ``frozen``, for a linear scheme, and with any fields ``held`` on their bounds.

    One that is ``for_sweeps`` gives up more, to suit multigrid.
    """
    form, fields, conserved, ndim = system.form, system.fields, system.model.conserved, system.grid.ndim
    coupled = stages * fields <= MAX_COUPLED
    if held:  # A bound on one field pushes the others that its mobility reaches.
        is_relieved = any(not conserved[members[0]] for members, _ in system.simplices)
        coupled = not is_relieved and (
            coupled or (bool(form.cross_mobilities) and fields <= MAX_COUPLED // 2)
        )
    entries = _in_parts(_hessian(system.derivation.energy, frozen, coupled), ndim, coupled)
    if held:
        _add_holds(entries, system, coupled)
    if for_sweeps:
        _drop_resonances(entries, form.equilibria)
    factored = _factored(entries, conserved) if for_sweeps else ()
    tops = [
        max((p.level for pair in entries for p in pair if p.field == f), default=0) for f in range(fields)
    ]
    _complete_squares(entries, tops)
    curvatures = sorted(
        ((*pair, entry) for pair, entry in entries.items()), key=lambda c: (c[2].is_number, c[:2])
    )

    numbers = itertools.count(fields)
    u = [[field, *itertools.islice(numbers, top)] for field, top in enumerate(tops)]
    has_own_rate = not (form.cross_mobilities or form.feedback or form.reservoirs)
    p = [list(itertools.islice(numbers, top))[::-1] for top in tops]
    for field in range(fields):  # A negative number marks one that is to be put in.
        p[field].insert(0, ~field if has_own_rate and not conserved[field] else next(numbers))
    one, axes = sympy.S.One, range(ndim)
    terms = [Term("cell", row, row, one) for row in range(fields, next(numbers))]
    unknowns = fields + len(terms)
    for field, top in enumerate(tops):
        for level, axis in itertools.product(range(top), axes):
            terms.append(Term("diffusion", u[field][level + 1], u[field][level], one, axis=axis))
            terms.append(Term("diffusion", p[field][level], p[field][level + 1], one, axis=axis))
    of_fields = [system.space.of_field(field, IDENTITY.along(0)).closure for field in range(fields)]
    closures = [None, *dict.fromkeys(filter(None, of_fields))]
    for index, (left, right, entry) in enumerate(curvatures):
        c = entry if entry.is_number else index
        if left > right:  # β
            terms.append(Term("cell", u[left.field][left.level], u[right.field][right.level], c, -1.0))
            terms.append(Term("cell", p[right.field][right.level], p[left.field][left.level], c, -1.0))
            continue
        for test, trial in {(left, right): None, (right, left): None}:
            kind = [["cell", "gradient"], ["divergence", "diffusion"]][test.axis >= 0][trial.axis >= 0]
            row, column = p[test.field][test.level], u[trial.field][trial.level]
            sloped = max(left, right, key=lambda part: part.axis)
            faces = closures.index(of_fields[sloped.field])
            terms.append(Term(kind, row, column, c, -1.0, sloped.axis, faces=faces))
    for index, field in enumerate(factored, sum(not entry.is_number for _, _, entry in curvatures)):
        terms.append(Term("cell", p[field][0], field, index, -1.0))

    for kind, conserves in (("flux", True), ("rate", False)):
        for index, pair in enumerate(form.mobility_pairs(system.varying_fields(conserves))):
            for row, other in {pair: None, pair[::-1]: None} if coupled or pair[0] == pair[1] else ():
                terms.append(Term(kind, row, p[other][0], index, timed=True))
    for field, mobility in enumerate(system.derivation.mobilities):
        for axis in () if field in form.varying else axes if conserved[field] else [-1]:
            kind = "diffusion" if conserved[field] else "cell"
            terms.append(Term(kind, field, p[field][0], mobility, axis=axis, timed=True))
    slopes: dict[sympy.Expr, int] = {}
    first_slope = sum(not entry.is_number for _, _, entry in curvatures) + len(factored)
    exchanges = (
        Term("cell", field, p[other][0], conductance, timed=True)
        for reservoir in form.reservoirs
        for field, other, conductance in (reservoir.conductances if reservoir.potentials else ())
        if coupled or field == other
    )
    for term in (*_source_terms(form, fields, ndim, coupled, for_sweeps), *exchanges):
        term = term._replace(column=p[term.column - MU][0]) if term.column >= MU else term
        varies = not sympy.sympify(term.c).is_number or bool(form.feedback)
        terms.append(
            term._replace(c=first_slope + slopes.setdefault(term.c, len(slopes))) if varies else term
        )
    couples = any(left.field != right.field for left, right, _ in curvatures)
    couples |= bool(form.cross_mobilities or form.fed_fields or form.equilibria or form.feedback)
    profiles = tuple(
        (a.field, i) for i, (a, b, entry) in enumerate(curvatures) if a > b and not entry.is_number
    )
    units = {field: field for field in range(fields)}
    weights = {row: f for f in range(fields) for row in (p[f][0], f)[: 2 - conserved[f]]}
    for field, _ in profiles:
        inner = dict.fromkeys(u[field][1:] + p[field][1:], field)
        units, weights = units | inner, weights | inner
    return Linearisation(
        fields=fields,
        unknowns=unknowns,
        masses=tuple(p[field][0] if field in factored else field for field in range(fields)),
        units=tuple(map(units.get, range(unknowns))),
        weights=tuple(map(weights.get, range(unknowns))),
        conserved=conserved,
        curvatures=tuple(curvatures),
        terms=tuple(_put_in(terms)),
        couples_fields=couples,
        factored=factored,
        profiles=profiles,
        equilibria=form.equilibria,
        source_slopes=tuple(slopes),
        closures=tuple(filter(None, closures)),
    )
