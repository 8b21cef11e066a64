"""A model's equations with the terms of its walls."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import sympy

from heqcore.errors import InputError
from heqcore.models.channels import Channel, channels_in, partial
from heqcore.models.mobility import cross_entries
from heqcore.models.reservoirs import Reservoir, at_potentials, at_values
from heqcore.models.wall_energy import orders_of, with_wall_differences, with_wall_energies
from heqcore.models.wall_reader import Patch

if TYPE_CHECKING:
    from heqcore.models.equations import Equations


class WallTerms(NamedTuple):
    """What is known of the walls beyond their terms in the density and the sources."""

    names: tuple[str, ...] = ()
    bulk: sympy.Expr | None = None
    """The density without them."""
    reservoirs: tuple[Reservoir, ...] = ()
    open_fields: frozenset[int] = frozenset()
    """Those with a flux or a reservoir."""
    anchors: frozenset[tuple[int, str]] = frozenset()
    """Each field and wall such that the wall's energy fixes the field's constant."""
    doubts: tuple[str, ...] = ()
    patches: tuple[Patch, ...] = ()


def add_walls(equations: "Equations", patches: Sequence[Patch]) -> "Equations":
    bulk, names = equations.density, equations.names
    held = [(patch, patch.values) for patch in patches]
    sources, reservoirs = [with_wall_differences(source, held) for source in equations.sources], []
    for patch in patches:
        open_values = _open_values(equations, patch)
        _check_conflicts(equations, patch, open_values)
        for field, flux in patch.fluxes.items():
            sources[field] += patch.measure("area") * flux
        if patch.potentials:
            reservoirs.append(at_potentials(patch, equations.matrix))
        if open_values:
            reservoirs.append(at_values(patch, open_values, bulk, equations.matrix))
    terms = WallTerms(
        names=tuple(dict.fromkeys(patch.wall for patch in patches)),
        bulk=bulk,
        reservoirs=tuple(reservoirs),
        open_fields=frozenset().union(*(p.fluxes for p in patches), *(r.fields for r in reservoirs)),
        anchors=frozenset(_anchors(equations, patches)),
        doubts=tuple(_doubts(equations, patches)),
        patches=tuple(patches),
    )
    return replace(
        equations,
        density=with_wall_energies(bulk, patches, names),
        sources=tuple(sources),
        means=tuple(
            mean._replace(density=with_wall_differences(mean.density, held)) for mean in equations.means
        ),
        walls=terms,
    )


def _with_gradient_terms(equations: "Equations") -> dict[int, int]:
    return orders_of(equations.density, *(mean.density for mean in equations.energy_means()))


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
