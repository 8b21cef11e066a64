"""What a cylindrical or a spherical grid asks of a free energy, above all of an elastic one."""

from collections.abc import Iterator
from dataclasses import replace

import sympy

from heqcore.errors import InputError
from heqcore.models.channels import POSITIONS, Channel, Shared, WallMeasure, channels_in, slope_of
from heqcore.models.closures import displacement, free_fields
from heqcore.models.equations import Equations
from heqcore.space import Grid
from heqcore.space.surfaces import CENTRE

RADIUS = POSITIONS[0]


def in_curved_body(equations: Equations, grid: Grid) -> Equations:
    """Refuse what cannot work, and make a sphere's hoop strain right at its centre."""
    parts = *equations.bulk_densities, *equations.auxiliary, equations.linear or sympy.S.Zero
    for channel in (channel for channel in channels_in(*parts) if channel.derivative.orders[0] > 1):
        raise InputError(
            f"on a {grid.geometry} grid, the free energy cannot take dx twice, as in "
            f"{equations.printer(grid.ndim)(channel.symbol)}; use lap, which has the body's curvature",
            "model.free_energy",
        )
    walls = equations.walls._replace(doubts=tuple(_missing_hoop_strains(equations, grid)))
    sloping = [field for field in range(len(equations.names)) if equations.density.has(slope_of(field, 0))]
    density = sympy.Add(*(_balanced(term, sloping) for term in sympy.Add.make_args(equations.density)))
    if grid.geometry != "spherical" or density == equations.density or equations.auxiliary:
        return replace(equations, walls=walls)
    return replace(equations, density=density, walls=walls._replace(bulk=tuple(equations.bulk_densities)))


def _missing_hoop_strains(equations: Equations, grid: Grid) -> Iterator[str]:
    """On two axes a displacement is known by its symmetric strain. On one, it might be a potential."""
    valued = {field for field, derivative in channels_in(*equations.bulk_densities) if not derivative.order}
    free = free_fields(equations, grid)
    for field in displacement(equations, free, grid.ndim)[:1] if grid.ndim > 1 else sorted(free):
        name = equations.names[field]
        hoop = f"the hoop strain {name}/x" + ", twice" * (grid.geometry == "spherical")
        if field not in valued and grid.ndim > 1:
            fault = f"{name} is a radial displacement, so on a cylindrical grid its energy needs {hoop}"
            raise InputError(fault, "model.free_energy")
        if field not in valued and equations.kinds[field].equilibrium:
            yield f"if {name} is a radial displacement, on a {grid.geometry} grid its energy lacks {hoop}"


def _balanced(term: sympy.Expr, sloping: list[int]) -> sympy.Expr:
    """The term, such that a uniform stress exerts no force on any shell.

    With a shell's exact volume, u/x would weigh a little too much against the areas of its faces, and at the
    centre by a third. So each corner leans u toward x dx(u), which leaves a uniform strain as it is.
    """
    over_radius = channels_in(*(part for part in term.atoms(sympy.Mul) if any(map(_is_pole, part.args))))
    lean, changes = WallMeasure(CENTRE, 0, "lean").symbol, {}
    for field in (field for field in sloping if Channel(field) in over_radius):
        value = Channel(field).symbol
        changes[value] = Shared(value + lean * (RADIUS * slope_of(field, 0) - value))
    return term.xreplace(changes)


def _is_pole(factor: sympy.Expr) -> bool:
    return bool(factor.is_Pow and factor.base == RADIUS and factor.exp.is_negative)
