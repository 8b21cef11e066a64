"""A model's equations with the terms of its walls."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import sympy

from heqcore.errors import InputError
from heqcore.models.channels import Channel, channels_in, partial
from heqcore.models.closures import free_fields, orders_of
from heqcore.models.divergences import combined, sources_of
from heqcore.models.mobility import cross_entries
from heqcore.models.reservoirs import Reservoir, at_potentials, at_values
from heqcore.models.wall_energy import extrapolated, values_on, with_wall_differences, with_wall_energies
from heqcore.models.wall_fluxes import given_fluxes, through_walls
from heqcore.models.wall_reader import Patch
from heqcore.space import IDENTITY, Grid

if TYPE_CHECKING:
    from heqcore.models.equations import Equations


class WallTerms(NamedTuple):
    """What is known of the walls beyond their terms in the density and the sources."""

    names: tuple[str, ...] = ()
    bulk: tuple[sympy.Expr, ...] = ()
    """The density and those of its means, without them."""
    reservoirs: tuple[Reservoir, ...] = ()
    open_fields: frozenset[int] = frozenset()
    """Those with a flux or a reservoir."""
    anchors: frozenset[tuple[int, str]] = frozenset()
    """Each field and wall such that the wall's energy fixes the field's constant."""
    layers: frozenset[tuple[int, str]] = frozenset()
    """Each field and wall such that the field's first derivative reaches to a value there."""
    doubts: tuple[str, ...] = ()
    patches: tuple[Patch, ...] = ()


def add_walls(equations: "Equations", patches: Sequence[Patch], ndim: int, grid: Grid | None) -> "Equations":
    bulk, names = equations.density, equations.names
    free = free_fields(equations, grid) if grid else frozenset()
    held = [(patch, patch.values) for patch in patches]
    feeds, reservoirs = [part for feed in equations.feeds for part in through_walls(feed, patches, free)], []
    for patch in patches:
        open_values = _open_values(equations, patch)
        _check_conflicts(equations, patch, open_values)
        feeds += given_fluxes(patch, bulk, free)
        if patch.potentials:
            reservoirs.append(at_potentials(patch, equations.matrix))
        if open_values:
            known = patch._replace(values=extrapolated(patch, bulk, free) | patch.values)
            reservoirs.append(at_values(known, open_values, bulk, equations.matrix))
    pointwise = [feed for feed in feeds if feed.derivative == IDENTITY]
    terms = WallTerms(
        names=tuple(dict.fromkeys(patch.wall for patch in patches)),
        bulk=tuple(equations.bulk_densities),
        reservoirs=tuple(reservoirs),
        open_fields=frozenset().union(*(p.fluxes for p in patches), *(r.fields for r in reservoirs)),
        anchors=frozenset(_anchors(equations, patches)),
        layers=frozenset((field, p.wall) for p in patches for field in values_on(p, bulk, free)),
        doubts=tuple(_doubts(equations, patches)),
        patches=tuple(patches),
    )
    return replace(
        equations,
        density=with_wall_energies(bulk, patches, names, free),
        sources=sources_of(
            [*pointwise, *(f for f in equations.feeds if f.derivative.order)], len(names), ndim
        ),
        feeds=combined(feeds),
        means=tuple(
            mean._replace(density=with_wall_differences(mean.density, held, free, as_energy=True))
            for mean in equations.means
        ),
        walls=terms,
    )


def _with_gradient_terms(equations: "Equations") -> dict[int, int]:
    return orders_of(*equations.bulk_densities)


def _open_values(equations: "Equations", patch: Patch) -> list[int]:
    """The fields for which this wall's ``value`` is a reservoir."""
    found, eliminated = [], equations.equilibrium_fields()[1]
    for field in sorted(patch.values.keys() - _with_gradient_terms(equations).keys()):
        name, symbol, key = equations.names[field], Channel(field).symbol, f"walls.{patch.wall}.value"
        if equations.kinds[field].conserved is not True:
            if field not in orders_of(*equations.sources):
                fault = (
                    f"a wall cannot hold {name}, which has no gradient term and is not conserved by a flux"
                )
                raise InputError(fault, key)
            continue
        potential = partial(equations.density, symbol)
        if partial(potential, symbol) == 0 or any(c.field in eliminated for c in channels_in(potential)):
            raise InputError(f"the value of {name} alone does not fix its μ; give the wall a potential", key)
        found.append(field)
    return found


def _check_conflicts(equations: "Equations", patch: Patch, open_values: list[int]) -> None:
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


def _anchors(equations: "Equations", patches: Sequence[Patch]) -> Iterator[tuple[int, str]]:
    for patch, field in itertools.product(patches, equations.equilibrium_fields()[0]):
        pull = partial(patch.energy, Channel(field).symbol)
        if field in patch.values or any(equations.kinds[c.field].equilibrium for c in channels_in(pull)):
            yield field, patch.wall


def _doubts(equations: "Equations", patches: Sequence[Patch]) -> Iterator[str]:
    smooth = _with_gradient_terms(equations)
    for patch in patches:
        for field, _ in channels_in(patch.energy):
            if field not in smooth and field not in patch.values:
                yield (
                    f"the energy of the wall {patch.wall} depends on {equations.names[field]}, which has no "
                    "gradient term to give its wall layer a width, so the result depends on the grid"
                )
