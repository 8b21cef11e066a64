"""Equilibrium fields that stand only in constant quadratic terms, as a displacement under Vegard's law does.

On a spectral grid each of their modes is a multiple of the other fields'. So a run steps a *condensed* model,
which lacks them and has their effect in L, and computes them only for output.
"""

from dataclasses import replace

import sympy

from heqcore.models.channels import channel_of, channels_in
from heqcore.models.cross_terms import MAX_BLOCK, MAX_FIELDS, eliminate_beyond, fields_of, has_symbol, sampled
from heqcore.models.equations import Equations
from heqcore.models.polynomials import Monomials, degree, monomials, total
from heqcore.space import Grid


def _has_no_mean(monomial: sympy.Expr, grid: Grid) -> bool:
    channel = channel_of(monomial)
    if not (channel and channel.derivative.order):
        return False
    return all(grid.boundary[axis] == "periodic" for axis in channel.derivative.odd_axes)


def condense(equations: Equations) -> Equations | None:
    """Without the equilibrium fields, which must come last; or None if any of them is needed in a step."""
    grid, count = equations.grid, sum(not kind.equilibrium for kind in equations.kinds)
    has_extras = equations.linear or equations.auxiliary or equations.unknowns or equations.feedback
    if not grid or has_extras or equations.limits.expressions or count > MAX_FIELDS:
        return None

    def has_any(*parts: sympy.Expr) -> bool:
        return any(channel.field >= count for channel in channels_in(*parts))

    terms = sympy.Add.make_args(equations.density)
    chosen = list(filter(has_any, terms))
    elsewhere = *equations.matrix.flat, *(feed.value * feed.factor for feed in equations.feeds)
    if has_any(*elsewhere, *(mean.density for mean in equations.means)) or max(map(degree, chosen)) > 2:
        return None
    rest, condensed = Monomials(), Monomials()
    for monomial, value in monomials(*chosen).items():
        if not has_any(monomial):
            rest[monomial] = value
        elif has_symbol(monomial, grid):
            condensed[monomial] = value
        elif not _has_no_mean(monomial, grid):
            return None
    if len(fields_of(*condensed) & {*range(count)}) not in range(1, MAX_BLOCK + 1):
        return None
    # Where a load has no equilibrium, as a net charge has none, the usual way names the fault.
    if not eliminate_beyond(sampled([condensed], grid), count)[1]:
        return None
    return replace(
        equations,
        names=equations.names[:count],
        kinds=equations.kinds[:count],
        density=sympy.Add(total(rest), *(term for term in terms if not has_any(term))),
        matrix=equations.matrix[:count, :count],
        sources=equations.sources[:count],
        condensed=condensed,
    )
