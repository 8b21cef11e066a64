"""The settings of a run's walls."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from heqcore.errors import InputError
from heqcore.expressions import nearest
from heqcore.space import Grid
from heqcore.space.surfaces import MASK, SIDES

PerField = Mapping[str, float | str]


class Wall(NamedTuple):
    """One entry of ``walls``, as it was written."""

    name: str
    energy: float | str | None
    value: PerField
    flux: PerField
    potential: PerField

    def axes(self, ndim: int) -> list[int]:
        """Those across which it has faces."""
        return list(range(ndim)) if self.name == MASK else [SIDES[self.name][0]]


def read_walls(walls: Mapping[str, Mapping[str, Any]], grid: Grid) -> tuple[Wall, ...]:
    for name in walls:
        if fault := _fault_of_name(name, grid):
            raise InputError(fault, f"walls.{name}")
    return tuple(
        Wall(name, given.get("energy"), *(given.get(key, {}) for key in Wall._fields[2:]))
        for name, given in walls.items()
    )


def _fault_of_name(name: str, grid: Grid) -> str:
    if name == MASK:
        return "this is the wall at the edge of grid.mask, but the grid has no mask" * (grid.mask is None)
    if name not in SIDES:
        return f"unknown wall {name!r}; {nearest(name, [*list(SIDES)[: 2 * grid.ndim], MASK])}"
    if (axis := SIDES[name][0]) >= grid.ndim:
        return f"the grid has no {name[0]} axis"
    if grid.boundary[axis] == "periodic":
        return f"the {name[0]} axis is periodic, so it has no walls; set its grid.boundary to no_flux"
    return ""
