"""What the fields do at walls that do not hold them: the free energy's natural condition.

That is ∂f/∂(∂u/∂n) = 0. For a squared gradient it makes the field level, so a flat wall is a mirror. For a
strain or a curl it does not, and the field is *free*: it takes whatever slope the energy asks for.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator

import numpy as np
import sympy

from heqcore.models.channels import (
    MU,
    POSITIONS,
    Channel,
    arrays_in,
    channel_of,
    channels_in,
    orders_of,
    partial,
    slope_of,
    symbols_in,
    unshared,
    without_walls,
)
from heqcore.models.equations import Equations
from heqcore.models.polynomials import monomials
from heqcore.models.walls import walled_axes
from heqcore.space import IDENTITY, Grid
from heqcore.space.derivative import ONE_SIDED, Closure
from heqcore.space.surfaces import MASK

SAMPLES = 64
# A term vanishes at a wall if it is below this share of its size elsewhere.
NEGLIGIBLE = 1e-10


@functools.lru_cache(maxsize=2**10)
def vanishes_at_mirrors(expression: sympy.Expr, axis: int, grid: Grid) -> bool:
    """Whether it is 0 at the walls across this axis, for all fields that are level there."""
    odd = [channel.symbol for channel in channels_in(expression) if axis in channel.derivative.odd_axes]
    if expression.xreplace(dict.fromkeys(odd, sympy.S.Zero)) == 0:
        return True
    # Each term is compared with itself, so that units do not matter. Any test may go either way.
    expression = unshared(expression)
    tests = [t for t in expression.atoms(sympy.core.relational.Relational) if symbols_in(t).isdisjoint(odd)]
    expression = expression.xreplace({test: sympy.Dummy(real=True) > 0.5 for test in tests})
    symbols, generator = sorted(symbols_in(expression), key=str), np.random.default_rng(0)
    inside = {symbol: generator.random(SAMPLES) for symbol in symbols}
    for symbol in filter(channel_of, symbols):
        inside[symbol] = np.where(np.arange(SAMPLES) % 4, inside[symbol], 4 * inside[symbol] - 2)
    for x, origin, length in zip(POSITIONS, grid.origin, grid.length, strict=False):
        inside[x] = origin + length * generator.random(SAMPLES)
    ends = {POSITIONS[axis]: grid.origin[axis] + grid.length[axis] * (np.arange(SAMPLES) % 2)}
    on_wall = inside | (ends if grid.mask is None else {})
    terms = sympy.lambdify(symbols, list(monomials(expression)), ["numpy", "scipy"])
    # A kink, as of abs(dx(u)), counts by the mean of its two sides.
    places = inside, *(on_wall | dict.fromkeys(odd, np.full(SAMPLES, tiny)) for tiny in (-1e-60, 1e-60))
    with np.errstate(all="ignore"):
        found = zip(*(terms(*(place[symbol] for symbol in symbols)) for place in places), strict=True)
        return all(_size(below + above) <= NEGLIGIBLE * _size(away) for away, below, above in found)


def _size(samples: np.ndarray | float) -> float:
    return float(np.abs(np.nan_to_num(samples, posinf=0.0, neginf=0.0)).max())


def free_fields(equations: Equations, grid: Grid) -> frozenset[int]:
    """A field with higher derivatives in the energy is made level, as a crystal needs, so it is not free."""
    parts, axes = equations.bulk_densities, walled_axes(grid)
    first_order = [field for field, order in orders_of(*parts).items() if order == 1] if axes else []
    return frozenset(
        field
        for field in first_order
        for part in parts
        for axis in axes
        if not vanishes_at_mirrors(partial(part, slope_of(field, axis)), axis, grid)
    )


def spectral_obstacles(equations: Equations, grid: Grid) -> Iterator[str]:
    """The reasons why a spectral grid would solve another problem."""
    for field in sorted(free_fields(equations, grid)):
        yield f"the free energy does not make {equations.names[field]} level at a no_flux wall"
    for feed in equations.feeds:
        name, fluxes = equations.names[feed.field], feed.fluxes(grid.ndim)
        for array in arrays_in(feed.value) if fluxes else ():
            yield f"the source of {name} has a derivative of the array {equations.labels[array]}"
        if not all(vanishes_at_mirrors(fluxes[a], a, grid) for a in walled_axes(grid) if a in fluxes):
            yield f"with cosines, the flux in the source of {name} would pass through a no_flux wall"


def displacement(equations: Equations, fields: Iterable[int], ndim: int) -> tuple[int, ...]:
    """Those of the ``fields``, one for each axis, that the energy sees only through their strain; or none."""

    def stresses(field: int, axis: int) -> list[sympy.Expr]:
        return [partial(part, slope_of(field, axis)) for part in equations.bulk_densities]

    def is_symmetric(chosen: tuple[int, ...], a: int, b: int) -> bool:
        one, other = stresses(chosen[a], b), stresses(chosen[b], a)
        return any(s != 0 for s in one) and not any(monomials(s, -t) for s, t in zip(one, other, strict=True))

    pairs = list(itertools.combinations_with_replacement(range(ndim), 2))
    choices = itertools.permutations(sorted(fields), ndim) if ndim > 1 else iter(())
    return next((chosen for chosen in choices if all(is_symmetric(chosen, *pair) for pair in pairs)), ())


def closures_of(
    equations: Equations, grid: Grid, channels: Iterable[Channel], mixed: bool
) -> dict[Channel, Closure]:
    """Of each field's first derivatives, and of these ``channels``.

    Fields that are ``mixed`` by a change of variables must all be treated alike.
    """
    fields, free, patches = range(len(equations.names)), free_fields(equations, grid), equations.walls.patches
    orders = orders_of(*equations.bulk_densities, equations.linear or sympy.S.Zero)
    moving = {field for field in fields if mixed and not equations.kinds[field].equilibrium}

    # A flux with a derivative across its own direction does not make that field level at a closed wall.
    skewed = {
        channel.field
        for feed in equations.feeds
        for axis in set(feed.derivative.odd_axes) & set(walled_axes(grid))
        for channel in channels_in(feed.value)
        if set(channel.derivative.odd_axes) - {axis}
        if not vanishes_at_mirrors(without_walls(feed.value), axis, grid)
    }

    def closure(field: int, order: int, one_sided: bool) -> Closure:
        alike = moving if field in moving else {field}
        held = tuple(sorted({patch.wall for patch in patches if alike & patch.values.keys()}))
        if one_sided and order == 1:
            return Closure(sloping=True, quadratic=grid.mask is None)
        if one_sided:
            loaded = tuple(sorted({p.wall for p in patches if alike & p.loaded_fields} - set(held)))
            return Closure(sloping=bool(alike & free), level_at=held, sloping_at=loaded, quadratic=True)
        if field >= MU:
            return Closure(curved=order == 1)
        if order > 1 or any(orders.get(other, 0) > 1 for other in alike):
            return Closure()
        if alike & free:
            return Closure(sloping=True, rounded=MASK not in held)
        layers = tuple(sorted({patch.wall for patch in patches if alike & {*patch.values, *patch.levers}}))
        if alike & skewed and alike.isdisjoint(orders):
            return Closure(sloping=True)
        solved = bool(equations.kinds[field].equilibrium)
        return Closure(curved=True, level_at=layers, rounded=solved and MASK not in layers)

    gradients = (Channel(field, IDENTITY.along(axis)) for field in fields for axis in range(grid.ndim))
    return {
        channel: Closure(curved=channel.derivative.order == 1)
        if channel.derivative.is_nonlocal
        else closure(channel.field, channel.derivative.order, channel.derivative.multiplier == ONE_SIDED)
        for channel in {*gradients, *channels}
        if channel.derivative.order
    }
