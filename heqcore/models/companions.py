"""Channels of equilibrium fields that enter the energy only as one sum, and so need only one transform.

With equal moduli, a misfit acts on the displacement only through one stress, such as its divergence. The
first channel of that sum then holds all of it. The others are its *companions*, and leave the form.
"""

from collections.abc import Collection
from typing import NamedTuple

import sympy

from heqcore.models.channels import Channel, channels_in, partial
from heqcore.models.polynomials import monomials


class Companion(NamedTuple):
    """The values of the channel ``leader`` include ``weight`` times this ``channel``."""

    leader: Channel
    channel: Channel
    weight: float


def find_companions(
    density: sympy.Expr, equilibria: Collection[int], elsewhere: Collection[Channel]
) -> tuple[Companion, ...]:
    """Among the first derivatives in which the density is linear, and which are not used ``elsewhere``."""
    leaders: dict[Channel, dict[sympy.Expr, float]] = {}
    found = []
    for channel in channels_in(density):
        if channel.field not in equilibria or channel.derivative.order != 1 or channel in elsewhere:
            continue
        force = partial(density, channel.symbol)
        if any(other.derivative.order or other.field in equilibria for other in channels_in(force)):
            continue
        terms = monomials(force)
        for leader, own in leaders.items():
            ratios = (
                [terms[monomial] / own[monomial] for monomial in own] if own.keys() == terms.keys() else []
            )
            if ratios and max(ratios) - min(ratios) <= 1e-14 * abs(ratios[0]):
                found.append(Companion(leader, channel, ratios[0]))
                break
        else:
            leaders[channel] = terms
    return tuple(found)
