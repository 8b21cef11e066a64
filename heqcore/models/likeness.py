"""Whether a grain would fare the same in any member of its family."""

import functools
import math
from collections.abc import Mapping, Sequence

import sympy

from heqcore.models.channels import MU, channels_in, symbols_in
from heqcore.models.equations import Equations

_KINKS = (sympy.Piecewise, sympy.Max, sympy.Min, sympy.floor, sympy.ceiling, sympy.sign, sympy.Heaviside)
Parts = Mapping[str, Sequence[sympy.Expr]]


def parts_of(equations: Equations) -> tuple[Parts, Parts]:
    """By what they are, the expressions of the whole model, and those with an entry for each field."""
    means = (*equations.means, *(equations.feedback.means if equations.feedback else ()))
    sources = [sympy.S.Zero] * len(equations.names)
    for feed in equations.feeds:
        sources[feed.field] += feed.factor * feed.value * sympy.Symbol(str(feed.derivative))
    bounds = [sympy.S.Zero] * len(equations.names)
    for field, *sides in equations.limits.bounds:
        bounds[field] = sum(
            side * sympy.Symbol(f"side_{at}") for at, side in enumerate(sides) if side is not None
        )
    of_all = {
        "a constraint": [constraint.gap for constraint in equations.limits.constraints],
        "the free energy": [equations.density],
        "a mean or an integral": [mean.density for mean in means],
        "an unknown's equation": [unknown.gap for unknown in equations.unknowns],
    }
    return of_all, {
        "a source": sources,
        "a bound": bounds,
        "the noise": [kind.noise for kind in equations.kinds],
    }


@functools.lru_cache(maxsize=256)
def difference(equations: Equations, name: str) -> str:
    """What tells the members of a family apart, or ties the grains of one member together; or nothing."""
    rows = [row for row, member in enumerate(equations.names) if member.startswith(f"{name}[")]
    kind, matrix, (of_all, of_each) = equations.kinds[rows[0]], equations.matrix, parts_of(equations)
    if kind.conserved or kind.equilibrium:
        return f"the grains of one member share its {'mass' if kind.conserved else 'equilibrium'}"
    everything = (part for parts in (*of_all.values(), *of_each.values(), matrix.flat) for part in parts)
    if any(c.derivative.multiplier and c.field % MU in rows for c in channels_in(*set(everything))):
        return "a nonlocal term ties the grains of one member together"
    # An exchange and a rotation generate every order.
    for order in ([*rows[1::-1], *rows[2:]], [*rows[1:], rows[0]]):
        to = [*range(rows[0]), *order, *range(rows[-1] + 1, len(matrix))]
        pairs = {what: zip(parts, parts, strict=True) for what, parts in of_all.items()}
        pairs |= {what: zip(own, [own[row] for row in to], strict=True) for what, own in of_each.items()}
        pairs["the mobility"] = zip(matrix.flat, matrix[to][:, to].flat, strict=True)
        for what, compared in pairs.items():
            if not all(are_equal(renumbered(first, to), second) for first, second in set(compared)):
                return f"{what} does not treat the members alike"
    return ""


def renumbered(expression: sympy.Expr, to: Sequence[int | None]) -> sympy.Expr:
    """With another index for each field, or with 0 for a field that has none."""
    changes = {}
    for channel in channels_in(expression):
        new, kind = to[channel.field % MU], channel.field // MU * MU
        changes[channel.symbol] = sympy.S.Zero if new is None else channel._replace(field=kind + new).symbol
    return expression.xreplace(changes)


def are_equal(first: sympy.Expr, second: sympy.Expr) -> bool:
    """As written, or with numbers for the channels. All else stays a symbol, so a late term shows too."""
    if first == second:
        return True
    if any(channels_in(part) for part in (first - second).atoms(*_KINKS)):
        return False
    numbers = {c.symbol: sympy.Float(1 / math.sqrt(at)) for at, c in enumerate(channels_in(first, second), 2)}
    ours, theirs = (_terms(side.xreplace(numbers)) for side in (first, second))
    return all(
        abs(ours.get(key, 0) - theirs.get(key, 0)) <= 1e-12 * abs(ours.get(key, 0)) for key in ours | theirs
    )


def _terms(expression: sympy.Expr) -> dict[sympy.Expr, complex]:
    if not symbols_in(expression):
        return {sympy.S.One: complex(expression)}
    return {key: complex(value) for key, value in sympy.expand(expression).as_coefficients_dict().items()}
