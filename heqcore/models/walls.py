"""A run's walls: their settings as expressions, each checked against the field that it is for."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import sympy

from heqcore.errors import InputError
from heqcore.expressions import nearest
from heqcore.models.channels import POSITIONS, Channel, WallMeasure, arrays_in, channels_in, symbols_in
from heqcore.models.fields import Field
from heqcore.models.reader import Reader
from heqcore.space import IDENTITY, Derivative, Grid
from heqcore.space.derivative import INNER_SLOPES
from heqcore.space.surfaces import MASK, SIDES

ByField = dict[int, sympy.Expr]


class Patch(NamedTuple):
    """A wall's faces across one axis. Its expressions are of the wall's own position."""

    wall: str
    axis: int
    energy: sympy.Expr
    values: ByField
    fluxes: ByField
    potentials: ByField
    forced: frozenset[int]
    """Those with a flux that their own mobility answers at the wall, since they are not conserved by one."""
    levers: ByField
    """For each field on whose gradient term the wall pulls, the distance over which it is extrapolated."""

    def measure(self, quantity: str) -> sympy.Symbol:
        return WallMeasure(self.wall, self.axis, quantity).symbol

    def extrapolated(self, but: Collection[int] = ()) -> "Patch":
        """With values also for the fields that have a lever, from the two nearest cells."""
        slope = Derivative(multiplier=INNER_SLOPES[self.axis])
        values = {
            field: Channel(field).symbol + lever * Channel(field, slope).symbol
            for field, lever in self.levers.items()
            if field not in but
        }
        return self._replace(values=values | self.values)

    def ends(self, expression: sympy.Expr) -> dict[sympy.Symbol, sympy.Expr]:
        """What its position, its arrays and its fields that are held come to on the wall."""
        ends = {Channel(field).symbol: value for field, value in self.values.items()}
        ends |= _on_wall(self.wall, self.axis, [POSITIONS[self.axis], *arrays_in(expression)])
        return {symbol: end for symbol, end in ends.items() if symbol in symbols_in(expression)}

    @property
    def loaded_fields(self) -> set[int]:
        """Those that it gives a slope without holding them."""
        return {*self.fluxes, *self.potentials, *(channel.field for channel in channels_in(self.energy))}


def _on_wall(wall: str, axis: int, symbols: Iterable[sympy.Symbol]) -> dict[sympy.Symbol, sympy.Expr]:
    return {symbol: WallMeasure(wall, axis, symbol.name).symbol for symbol in symbols}


def walled_axes(grid: Grid) -> list[int]:
    sides = zip(grid.shape, grid.boundary, strict=True)
    return [a for a, (n, kind) in enumerate(sides) if n > 1 and (kind == "no_flux" or grid.mask is not None)]


def check_wall(name: str, grid: Grid) -> None:
    key = f"walls.{name}"
    if name == MASK:
        if grid.mask is None:
            raise InputError("this is the wall at the edge of grid.mask, but the grid has no mask", key)
    elif name not in SIDES:
        raise InputError(
            f"unknown wall {name!r}; {nearest(name, [*list(SIDES)[: 2 * grid.ndim], MASK])}", key
        )
    elif (axis := SIDES[name][0]) >= grid.ndim:
        raise InputError(f"the grid has no {name[0]} axis", key)
    elif name == "x_low" and grid.power and grid.origin[0] == 0:
        raise InputError("x = 0 is the centre, which is no wall; for a hollow body, give grid.origin", key)
    elif grid.boundary[axis] == "periodic":
        fault = f"the {name[0]} axis is periodic, so it has no walls; set its grid.boundary to no_flux"
        raise InputError(fault, key)


def read_patches(
    wall: str, given: Mapping[str, Any], members: Mapping[str, Field], reader: Reader, ndim: int
) -> list[Patch]:
    """From one entry of ``walls``. They have no levers yet."""
    key = f"walls.{wall}"
    energy = reader.read(str(given.get("energy") or 0), "energy", key)
    if any(channel.derivative != IDENTITY for channel in channels_in(energy)):
        raise InputError("a wall's energy may use the fields, but not their derivatives", f"{key}.energy")
    settings = [
        _read_setting(given.get(word, {}), members, reader, f"{key}.{word}")
        for word in ("value", "flux", "potential")
    ]
    patches, fields = [], list(members.values())
    for axis in range(ndim) if wall == MASK else [SIDES[wall][0]]:
        there = _on_wall(wall, axis, [*POSITIONS, *reader.arrays])
        values, fluxes, potentials = ({f: value.xreplace(there) for f, value in s.items()} for s in settings)
        forced = frozenset(f for f in fluxes if fields[f].conserved is not True and fields[f].mobility != 0)
        patches.append(Patch(wall, axis, energy.xreplace(there), values, fluxes, potentials, forced, {}))
    return patches


def _read_setting(
    given: Mapping[str, float | str], members: Mapping[str, Field], reader: Reader, block: str
) -> ByField:
    """A family's name stands for all of its members, and a member's own entry comes before that."""
    fields = {field.name: field for field in members.values()}
    found: ByField = {}
    for name in sorted(given, key=lambda name: "[" in name):
        key = f"{block}.{name}"
        if not (field := fields.get(name) or members.get(name)):
            raise InputError(f"the model has no field {name!r}; {nearest(name, list(fields))}", key)
        values = reader.read_for_members(field, str(given[name]), name, block)
        means = {mean.symbol for mean in reader.means}
        if not block.endswith("flux") and any(channels_in(v) or symbols_in(v) & means for v in values):
            raise InputError("this may depend on the position, t and the parameters, but on no field", key)
        if block.endswith("flux") and field.equilibrium:
            fault = (
                f"{name} is in equilibrium, so it has no rate; load it with a wall's energy, as in -q*{name}"
            )
            raise InputError(fault, key)
        if block.endswith("potential") and field.conserved is not True:
            raise InputError(f"a reservoir is for a conserved field, which {name} is not", key)
        for member, value in zip(field.members, values, strict=True):
            if name in (field.name, member):
                found[list(members).index(member)] = value
    return found
