"""What passes through walls: the flux of a source, a given flux, or the inflow from a reservoir.

A reservoir's work is its potential times the inflow. If that potential is infinite, as for c log c at the
value 0, the nearest cell's stands in for it.
"""

import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sympy

from heqcore.models.channels import MU, Channel, Shared, channels_in, partial, symbols_in
from heqcore.models.divergences import Feed
from heqcore.models.elimination import WhereLess, round_off
from heqcore.models.wall_energy import with_wall_differences
from heqcore.models.walls import Patch
from heqcore.space import Derivative
from heqcore.space.derivative import INNER_SLOPES

# A difference of μ below this share of its terms has too few digits to divide by.
RESOLVED = 1e-7

Entries = tuple[tuple[int, sympy.Expr], ...]


def through_walls(feed: Feed, patches: Sequence[Patch], free: Collection[int]) -> Iterator[Feed]:
    """The feed with derivatives that reach to the walls' values, and what it passes through open walls."""
    reaching = {
        c.symbol: with_wall_differences(c.symbol, patches, free) for c in channels_in(feed.value, feed.factor)
    }
    factor = feed.factor.xreplace(reaching)
    yield feed._replace(value=feed.value.xreplace(reaching), factor=factor)
    for patch in (patch for patch in patches if _is_open(patch, feed)):
        ends = patch.ends(feed.value)
        if feed.derivative.laplacians:
            rise = feed.value.xreplace(reaching | ends) - feed.value.xreplace(reaching)
            yield Feed(feed.field, factor * patch.measure("closeness") * Shared(rise))
        elif feed.derivative.odd_axes == (patch.axis,):
            # A slope is that of the layer between the cell and the wall, and so is its coefficient.
            halfway = {symbol: Shared((symbol + end) / 2) for symbol, end in ends.items()}
            terms = (
                term.xreplace(reaching | (halfway if _has_slope(term, patch.axis) else ends))
                for term in sympy.Add.make_args(feed.value)
            )
            yield Feed(feed.field, factor * patch.measure("over_half_area") * Shared(sympy.Add(*terms)))


def _is_open(patch: Patch, feed: Feed) -> bool:
    """A wall that holds another field opens only a flux that its own field has no part in."""
    fields = {channel.field for channel in channels_in(feed.value)}
    if feed.field in patch.values or feed.field in patch.potentials:
        return True
    return feed.field not in {*fields, *patch.fluxes} and not fields.isdisjoint(patch.values)


def _has_slope(term: sympy.Expr, axis: int) -> bool:
    return any(axis in channel.derivative.odd_axes for channel in channels_in(term))


def given_fluxes(patch: Patch) -> Iterator[Feed]:
    """A flux that is the force on a gradient term acts on the field's value at the wall."""
    for field, flux in patch.fluxes.items():
        yield Feed(field, patch.measure("area") * flux)
        if field in patch.forced and field in patch.levers:
            moment = patch.measure("area") * patch.levers[field] * flux
            yield Feed(field, moment, Derivative(multiplier=INNER_SLOPES[patch.axis]))


class Reservoir(NamedTuple):
    """The inflow of field i is the sum of ``conductances`` (i, j) times the drop of μⱼ from wall to cell.

    With ``potentials``, those drops follow from μ itself. With values, they are pointwise, so the ``inflows``
    are sources like any other, and ``loss`` is what they dissipate on the way in. Their ``corrections`` make
    them vanish just where μ is that of the wall.
    """

    wall: str
    conductances: tuple[tuple[int, int, sympy.Expr], ...]
    potentials: Entries = ()
    inflows: Entries = ()
    corrections: Entries = ()
    loss: sympy.Expr = sympy.S.Zero

    @property
    def fields(self) -> set[int]:
        return {field for field, _ in (*self.potentials, *self.inflows)}

    @property
    def expressions(self) -> list[sympy.Expr]:
        entries = *self.conductances, *self.potentials, *self.inflows, *self.corrections
        return [*(entry[-1] for entry in entries), self.loss]

    @property
    def feeds(self) -> list[Feed]:
        slight = (Feed(field, value, is_slight=True) for field, value in self.corrections)
        return [*(Feed(field, value) for field, value in self.inflows), *slight]

    @property
    def exchanges(self) -> list[Feed]:
        """The inflows with ``potentials``, as expressions of μ."""
        levels = dict(self.potentials)
        return [Feed(i, c * (levels[j] - Channel(MU + j).symbol)) for i, j, c in self.conductances if levels]


def _mobilities(fields: Collection[int], matrix: np.ndarray) -> dict[tuple[int, int], sympy.Expr]:
    pairs = itertools.product(fields, repeat=2)
    return {(i, j): matrix[i, j] for i, j in pairs if i == j or not matrix[i, j].is_zero}


def at_potentials(patch: Patch, matrix: np.ndarray) -> Reservoir:
    """As on the faces, a mobility that has passed its zero counts as 0."""
    conductances = (
        (i, j, patch.measure("closeness") * (WhereLess(0, mobility, mobility, 0) if i == j else mobility))
        for (i, j), mobility in _mobilities(patch.potentials, matrix).items()
    )
    return Reservoir(patch.wall, tuple(conductances), tuple(patch.potentials.items()))


def at_values(patch: Patch, fields: Collection[int], density: sympy.Expr, matrix: np.ndarray) -> Reservoir:
    """For ``fields`` with no gradient term, whose μ is a function of the values, the position and the arrays.

    M ∇μ is first taken by the chain rule halfway to the wall. So it is finite even where μ on the wall is
    not, as when a wall absorbs a field with the energy c log c. Elsewhere it is then put in proportion to the
    true drop of μ, without which it would still flow at equilibrium.
    """
    potentials = {field: partial(density, Channel(field).symbol) for field in fields}
    mobilities = _mobilities(fields, matrix)
    ends = patch.ends(sympy.Tuple(*potentials.values(), *mobilities.values()))
    halfway = {symbol: Shared((symbol + end) / 2) for symbol, end in ends.items()}
    conductances = {pair: patch.measure("closeness") * m.xreplace(halfway) for pair, m in mobilities.items()}
    chained, changes, drops = {}, {}, {}
    for field, mu in potentials.items():
        parts = {s: partial(mu, s).xreplace(halfway) * (end - s) for s, end in ends.items()}
        chained[field], drop, own = sympy.Add(*parts.values()), mu.xreplace(ends) - mu, Channel(field).symbol
        changes[field] = drops[field] = sympy.S.Zero
        if drop.has(sympy.zoo, sympy.oo, -sympy.oo, sympy.nan, sympy.I):
            continue
        # Where μ on the wall is infinite, the work is counted with that of the cell.
        drops[field] = WhereLess(Shared(drop) ** 2, 1e300, Shared(drop), 0)
        if len(symbols_in(mu) & ends.keys()) > 1:
            secant = Shared(mu.xreplace({own: ends[own]}) - mu)
            share = WhereLess(
                RESOLVED * round_off(mu), sympy.Abs(secant, evaluate=False), parts[own] / secant, 1
            )
            changes[field] = WhereLess(Shared(drop) ** 2, 1e300, share * Shared(drop) - chained[field], 0)

    def flows(by: dict[int, sympy.Expr]) -> dict[int, sympy.Expr]:
        return {
            i: sympy.Add(*(c * by[j] for (row, j), c in conductances.items() if row == i)) for i in fields
        }

    inflows, corrections = flows(chained), flows(changes)
    return Reservoir(
        patch.wall,
        tuple((*pair, conductance) for pair, conductance in conductances.items()),
        inflows=tuple(inflows.items()),
        corrections=tuple(corrections.items()),
        loss=sympy.Add(*((inflows[field] + corrections[field]) * drops[field] for field in fields)),
    )
