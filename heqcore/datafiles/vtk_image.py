"""What both of VTK's formats hold: an even lattice, with arrays on its points or its cells."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from heqcore.datafiles.labelled import AT_POINTS
from heqcore.datafiles.reading import Reading, Shape
from heqcore.errors import InputError
from heqcore.space import AXES

if TYPE_CHECKING:
    import xarray as xr

NOT_AN_IMAGE = "not an image; in ParaView, apply Resample To Image and save that as .vti"
_VALID, _GHOSTS = "vtkValidPointMask", "vtkGhostType"
_HIDDEN_POINT, _HIDDEN_CELL = 2, 32


class Lattice(NamedTuple):
    points: Shape
    origin: Sequence[float]
    spacing: Sequence[float]

    def shape(self, on_cells: bool) -> Shape:
        return tuple(max(size - on_cells, 1) for size in self.points)


class VtkArray(NamedTuple):
    """``load`` gives the values with the component changing fastest, then x, y and z."""

    on_cells: bool
    components: int
    load: Callable[[], np.ndarray]


def check_header(points: Shape, reading: Reading) -> None:
    """Refuse a lattice that is too large even if its values turn out to be on the cells."""
    cells = [max(size - 1, 1) for size in points]
    reading.check_size(points if math.prod(cells) > math.prod(reading.shape) else cells)


def chosen_array(
    lattice: Lattice, arrays: Mapping[str, Sequence[VtkArray]], reading: Reading
) -> "xr.DataArray":
    """A name may stand for values both on the points and on the cells; those that fit the grid are taken."""
    import xarray as xr

    data = [name for name in arrays if name not in (_VALID, _GHOSTS)]
    scalars = [name for name in data if arrays[name][0].components == 1]
    names = reading.choose_members(arrays, scalars or data)
    members = [min(arrays[name], key=lambda a: not reading.fits(lattice.shape(a.on_cells))) for name in names]
    on_cells, components, _ = members[0]
    shape = lattice.shape(on_cells)
    reading.check_size((len(names), *shape) if len(names) > 1 else shape)
    reading.check_memory((*shape, components), 16)
    component = reading.choose_index("component", components)
    if component is None and components > 1:
        raise InputError(
            f"{names[0]} has {components} components; choose one, as in select: {{component: 0}}"
        )

    def load(array: VtkArray, component: int = 0) -> np.ndarray:
        return array.load().reshape(*shape[::-1], array.components)[..., component].T

    values = np.stack([load(member, component or 0) for member in members])
    for name in (_VALID, _GHOSTS):
        for marks in (load(a) for a in arrays.get(name, ()) if a.on_cells == on_cells and a.components == 1):
            hidden = marks == 0 if name == _VALID else marks & (_HIDDEN_CELL if on_cells else _HIDDEN_POINT)
            values = np.where(hidden, np.nan, values) if hidden.any() else values
    coords = {
        axis: origin + step * (np.arange(size) + on_cells / 2)
        for axis, size, origin, step in zip(AXES, shape, lattice.origin, lattice.spacing, strict=True)
    }
    found = xr.DataArray(values, dims=("member", *AXES), coords=coords, attrs={AT_POINTS: True})
    return found.squeeze(drop=True)


def directions(matrix: Sequence[float]) -> np.ndarray:
    """For each axis, 1 or -1 as it runs forward or backward."""
    turn = np.reshape(matrix, (3, 3))
    if not np.allclose(abs(turn), np.eye(3), atol=1e-6):
        raise InputError("its axes are rotated; in ParaView, apply Resample To Image and save that")
    return np.sign(turn.diagonal())
