"""A model's equations with the terms of its walls.

They are terms of the density and the sources, times measures of the wall that are 0 elsewhere. Only a
reservoir's inflow, which needs μ, is added apart.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

from heqcore.errors import InputError
from heqcore.models.channels import MU, Channel, channels_in, orders_of, partial
from heqcore.models.closures import free_fields
from heqcore.models.divergences import Feed, combined, early_and_late, sources_of
from heqcore.models.equations import Equations, WallTerms
from heqcore.models.mobility import cross_entries
from heqcore.models.wall_energy import with_levers, with_wall_differences, with_wall_energies
from heqcore.models.wall_fluxes import at_potentials, at_values, given_fluxes, through_walls
from heqcore.models.wall_values import on_wall, potentials_on_wall
from heqcore.models.walls import Patch
from heqcore.space import IDENTITY


def add_walls(equations: Equations, patches: Sequence[Patch]) -> Equations:
    bulk, names = equations.density, equations.names
    free = free_fields(equations, equations.grid) if equations.grid else frozenset()
    eliminated = equations.equilibrium_fields()[1]
    level = {*orders_of(bulk), *eliminated} - free
    patches = [with_levers(patch, bulk, free) for patch in patches]
    patches = [
        p._replace(fluxes={f: on_wall(j, p, bulk, level) for f, j in p.fluxes.items()}) for p in patches
    ]
    # A source that has μ's derivatives meets a reservoir's potential as it does a field's value.
    holding = [p._replace(values=p.values | {MU + f: mu for f, mu in p.potentials.items()}) for p in patches]
    parts = [list(through_walls(feed, holding, free)) for feed in equations.feeds]
    feeds, entering, reservoirs = list(itertools.chain(*parts)), [f for each in parts for f in each[1:]], []
    for patch in patches:
        open_values = _open_values(equations, patch)
        _check_conflicts(equations, patch, open_values)
        feeds += given_fluxes(patch)
        entering += (feed for feed in given_fluxes(patch) if feed.derivative == IDENTITY)
        if patch.potentials:
            reservoirs.append(at_potentials(patch, equations.matrix))
        potentials = (partial(bulk, Channel(field).symbol) for field in open_values)
        if any(channel.field in eliminated for channel in channels_in(*potentials)):
            levels = potentials_on_wall(patch.extrapolated(), open_values, bulk, eliminated)
            reservoirs.append(at_potentials(patch._replace(potentials=levels), equations.matrix))
        elif open_values:
            reservoirs.append(at_values(patch.extrapolated(), open_values, bulk, equations.matrix))
    pointwise = [feed for feed in feeds if feed.derivative == IDENTITY]
    divergences = [feed for feed in equations.feeds if feed.derivative.order]
    entering += (feed for reservoir in reservoirs for feed in (*reservoir.feeds, *reservoir.exchanges))
    inflows = {feed.field: feed.value for feed in combined(Feed(f.field, f.value) for f in entering)}
    return replace(
        equations,
        density=with_wall_energies(bulk, patches, names, free),
        sources=sources_of(early_and_late(pointwise + divergences)[0], len(names), equations.ndim),
        feeds=combined(feeds),
        means=tuple(
            mean._replace(density=with_wall_differences(mean.density, patches, free, as_energy=True))
            for mean in equations.means
        ),
        walls=WallTerms(
            patches=tuple(patches),
            bulk=tuple(equations.bulk_densities),
            reservoirs=tuple(reservoirs),
            anchors=frozenset(_anchors(equations, patches)),
            doubts=(*equations.walls.doubts, *_doubts(equations, patches)),
            inflows=inflows,
        ),
    )


def _open_values(equations: Equations, patch: Patch) -> list[int]:
    """The fields for which this wall's ``value`` is a reservoir."""
    found = []
    for field in sorted(patch.values.keys() - orders_of(*equations.bulk_densities).keys()):
        name, symbol, key = equations.names[field], Channel(field).symbol, f"walls.{patch.wall}.value"
        if equations.kinds[field].conserved is not True:
            if field not in orders_of(*sources_of(equations.feeds, len(equations.names), equations.ndim)):
                fault = (
                    f"a wall cannot hold {name}, which has no gradient term and is not conserved by a flux"
                )
                raise InputError(fault, key)
            continue
        if partial(partial(equations.density, symbol), symbol) == 0:
            raise InputError(f"the value of {name} alone does not fix its μ; give the wall a potential", key)
        found.append(field)
    return found


def _check_conflicts(equations: Equations, patch: Patch, open_values: list[int]) -> None:
    names, key = equations.names, f"walls.{patch.wall}"
    # A conserved field with a gradient term takes one condition on its value, and one on its flux.
    fixed = [f for f in patch.values if f in open_values or equations.kinds[f].conserved is not True]
    given = {"value": fixed, "flux": list(patch.fluxes), "potential": list(patch.potentials)}
    for (first, left), (second, right) in itertools.combinations(given.items(), 2):
        for field in set(left) & set(right):
            raise InputError(f"{names[field]} has both a {first} and a {second} here; give only one", key)
    for row, column, _ in cross_entries(equations.matrix) if open_values or patch.potentials else ():
        pair, kind = f"mobility_matrix couples {names[row]} and {names[column]}", equations.kinds[row]
        if any((row in fields) != (column in fields) for fields in (open_values, patch.potentials)):
            raise InputError(f"{pair}, so give both the same kind of reservoir on this wall", key)
        if kind.noise != 0 or kind.conserved == "mean":
            raise InputError(f"{pair}, which with noise or conserved: mean rules out a reservoir", key)


def _anchors(equations: Equations, patches: Sequence[Patch]) -> Iterator[tuple[int, str]]:
    for patch, field in itertools.product(patches, equations.equilibrium_fields()[0]):
        pull = partial(patch.energy, Channel(field).symbol)
        if field in patch.values or any(equations.kinds[c.field].equilibrium for c in channels_in(pull)):
            yield field, patch.wall


def _doubts(equations: Equations, patches: Sequence[Patch]) -> Iterator[str]:
    smooth = orders_of(*equations.bulk_densities)
    for patch in patches:
        for field, _ in channels_in(patch.energy):
            if field not in smooth and field not in patch.values:
                yield (
                    f"the energy of the wall {patch.wall} depends on {equations.names[field]}, which has no "
                    "gradient term to give its wall layer a width, so the result depends on the grid"
                )
