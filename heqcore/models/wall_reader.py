"""A wall's settings as expressions, each checked against the field that it is for."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import sympy

from heqcore.errors import InputError
from heqcore.expressions import nearest
from heqcore.models.channels import POSITIONS, Channel, WallMeasure, arrays_in, channels_in, symbols_in
from heqcore.models.fields import Field
from heqcore.models.reader import Reader
from heqcore.models.walls import Wall
from heqcore.space import IDENTITY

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

    def measure(self, quantity: str) -> sympy.Symbol:
        return WallMeasure(self.wall, self.axis, quantity).symbol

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


def read_patches(wall: Wall, fields: Sequence[Field], reader: Reader, ndim: int) -> list[Patch]:
    key = f"walls.{wall.name}"
    energy = reader.read(str(wall.energy or 0), "energy", key)
    if any(channel.derivative != IDENTITY for channel in channels_in(energy)):
        raise InputError("a wall's energy may use the fields, but not their derivatives", f"{key}.energy")
    settings = [
        _read_setting(getattr(wall, word), fields, reader, f"{key}.{word}") for word in Wall._fields[2:]
    ]
    patches, each = [], [field for field in fields for _ in field.members]
    for axis in wall.axes(ndim):
        there = _on_wall(wall.name, axis, [*POSITIONS, *reader.arrays])
        values, fluxes, potentials = ({f: value.xreplace(there) for f, value in s.items()} for s in settings)
        forced = frozenset(f for f in fluxes if each[f].conserved is not True and each[f].mobility != 0)
        patches.append(Patch(wall.name, axis, energy.xreplace(there), values, fluxes, potentials, forced))
    return patches


def _read_setting(
    given: Mapping[str, float | str], fields: Sequence[Field], reader: Reader, key: str
) -> ByField:
    """A family's name stands for all of its members, and a member's own entry comes before that."""
    members = [(field, member) for field in fields for member in field.members]
    found: ByField = {}
    for name in sorted(given, key=lambda name: "[" in name):
        chosen = [index for index, (field, member) in enumerate(members) if name in (field.name, member)]
        if not chosen:
            fault = f"the model has no field {name!r}; {nearest(name, [field.name for field in fields])}"
            raise InputError(fault, f"{key}.{name}")
        field = members[chosen[0]][0]
        values = dict(
            zip(field.members, reader.read_for_members(field, str(given[name]), name, key), strict=True)
        )
        means = {mean.symbol for mean in reader.means}
        if any(channels_in(value) or symbols_in(value) & means for value in values.values()):
            fault = "this may depend on the position, t and the parameters, but on no field"
            raise InputError(fault, f"{key}.{name}")
        if key.endswith("flux") and field.equilibrium:
            fault = (
                f"{name} is in equilibrium, so it has no rate; load it with a wall's energy, as in -q*{name}"
            )
            raise InputError(fault, f"{key}.{name}")
        if key.endswith("potential") and field.conserved is not True:
            raise InputError(f"a reservoir is for a conserved field, which {name} is not", f"{key}.{name}")
        found |= {index: values[members[index][1]] for index in chosen}
    return found
