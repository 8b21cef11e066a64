"""What the walls add to the sources."""

from collections.abc import Collection, Iterator, Sequence

import sympy

from heqcore.models.channels import Shared, channels_in
from heqcore.models.divergences import Feed
from heqcore.models.wall_energy import lever, sloped_by, with_wall_differences
from heqcore.models.wall_reader import Patch
from heqcore.space import Derivative
from heqcore.space.derivative import INNER_SLOPES


def through_walls(feed: Feed, patches: Sequence[Patch], free: Collection[int]) -> Iterator[Feed]:
    """The feed with derivatives that reach to the walls' values, and what it passes through open walls."""
    held = [(patch, patch.values) for patch in patches]
    reaching = {
        c.symbol: with_wall_differences(c.symbol, held, free) for c in channels_in(feed.value, feed.factor)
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
            yield Feed(feed.field, factor * patch.measure("over_half") * Shared(sympy.Add(*terms)))


def _is_open(patch: Patch, feed: Feed) -> bool:
    """A wall that holds another field opens only a flux that its own field has no part in."""
    fields = {channel.field for channel in channels_in(feed.value)}
    if feed.field in patch.values or feed.field in patch.potentials:
        return True
    return feed.field not in {*fields, *patch.fluxes} and not fields.isdisjoint(patch.values)


def _has_slope(term: sympy.Expr, axis: int) -> bool:
    return any(axis in channel.derivative.odd_axes for channel in channels_in(term))


def given_fluxes(patch: Patch, density: sympy.Expr, free: Collection[int]) -> Iterator[Feed]:
    """A flux that is the force on a gradient term acts on the field's value at the wall."""
    for field, flux in patch.fluxes.items():
        yield Feed(field, patch.measure("area") * flux)
        if field in patch.forced and field in sloped_by(patch, density):
            moment = patch.measure("area") * lever(field, patch, density, free) * flux
            yield Feed(field, moment, Derivative(multiplier=INNER_SLOPES[patch.axis]))
