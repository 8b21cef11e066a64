"""A DataArray laid on the grid: its dimensions in the order x, y, z, and its points ascending.

The order is found from the dimensions' names; from the CF attributes axis, standard_name, units and
positive, or else a long_name with the word x, y or z; from another coordinate along the dimension, such as
x(i); and from sizes and ranges, if only one order fits the grid. An array with no names at all keeps its
stored order, with a warning. A run also warns if these signs disagree, or if a coordinate is uneven or has
duplicates.
"""

import itertools
import re
from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from heqcore.datafiles.interpolation import SLACK, Places, is_even
from heqcore.datafiles.reading import Warn, sides
from heqcore.errors import InputError
from heqcore.space import AXES, Grid

if TYPE_CHECKING:
    import xarray as xr

# The attribute of an array whose coordinates are meant to be the grid's points, and are compared with them.
AT_POINTS = "heqcore_at_points"
_RENAME = "name the dimensions x, y, z, as with .rename() or ncrename"
_PLAIN_NAME = re.compile(
    r"(?:n|i|dim|pos|coord)?[_ ]?([xyz])[_ ]?(?:c|dim|pos(?:ition)?|coord|index|[nuµm]m)?"
)
_MAP_NAMES = {"lon": "x", "longitude": "x", "west_east": "x", "lat": "y", "latitude": "y", "south_north": "y"}
# Only a dimension with such a name is z. A variable may be data, such as the height of a film.
_VERTICAL = ("depth", "height", "altitude", "level", "lev", "bottom_top")
_CF_NAMES = {"X": "x", "longitude": "x", "Y": "y", "latitude": "y", "Z": "z", "vertical": "z", "T": "t"}


class Arranged(NamedTuple):
    """The values in the order of the grid's axes, and where their points lie along each, if that is known."""

    values: np.ndarray
    places: Sequence[Places | None] = ()


class _Dimension(NamedTuple):
    """Only a result knows its ``boundary``."""

    name: Hashable
    size: int
    axis: str | None
    points: np.ndarray | None
    boundary: str | None


def axis_in_name(name: Hashable) -> str | None:
    """The axis that the whole of ``name`` stands for, as with ``nx`` or ``lon`` but not ``flux_x``."""
    plain = _PLAIN_NAME.fullmatch(str(name).lower())
    return plain[1] if plain else _MAP_NAMES.get(str(name).lower())


def axes_in_attributes(variable: "xr.DataArray") -> set[str]:
    """Which of x, y, z and t the variable is by the CF conventions."""
    if not (attrs := {key: value for key, value in variable.attrs.items() if isinstance(value, str)}):
        return set()
    import cf_xarray  # noqa: F401
    import xarray as xr

    found = xr.Dataset(coords={"probe": ("probe", [0], attrs)}).cf
    return {_CF_NAMES[key] for key in (*found.axes, *found.coordinates) if key in _CF_NAMES}


def with_coordinates(dataset: "xr.Dataset", keep: Collection[str] = ()) -> "xr.Dataset":
    """The dataset with variables such as ``x(nx)`` as coordinates, apart from those to ``keep``."""
    for name, variable in dataset.data_vars.items():
        is_axis = axis_in_name(name) or "axis" in variable.attrs or axes_in_attributes(variable) & {"x", "y"}
        if is_axis and name not in keep and any(_along(variable, dim) is not None for dim in variable.dims):
            dataset = dataset.set_coords(name)
    return dataset


def arrange(array: "xr.DataArray", grid: Grid, what: str, warn: Warn, any_size: bool = False) -> Arranged:
    """The values in the grid's order. If no order fits the grid, the caller finds their shape wrong.

    With ``any_size`` they are to be resampled, so their points need not be the grid's.
    """
    names = [str(dim).lower() for dim, size in array.sizes.items() if size != 1 or dim in grid.axes]
    array, named = array.squeeze(), sorted(names) == list(grid.axes)
    if array.ndim > grid.ndim:
        hint = "; for a result's last state, use .isel(snapshot=-1)" if "snapshot" in names else ""
        raise InputError(f"{what} has dimensions {dict(array.sizes)}, but the grid has {grid.shape}{hint}")
    axes = [at for at, size in enumerate(grid.shape) if size > 1]
    if array.ndim != len(axes) or not array.size:
        return Arranged(array.values)
    stored = sorted(array.dims, key=lambda dim: str(dim).lower()) if named else list(array.dims)
    order = _order(array, [_describe(array, dim, what, warn) for dim in stored], grid, any_size, what, warn)
    places: list[Places | None] = []
    for dim in order:
        places.append(None)
        if dim.points is None:
            continue
        indices = np.argsort(dim.points, kind="stable")
        points = dim.points[indices].astype(float)
        if not np.isfinite(points).all() or not np.diff(points).all():
            warn(f"{what} has duplicate or missing coordinates along {dim.name}, and is not sorted by them")
            continue
        if not any_size and not is_even(points):
            warn(f"{what} has uneven spacing along {dim.name}, but the grid has not; add resample: true")
        if (np.diff(indices) < 0).any():
            array = array.isel({dim.name: indices})
        only_count = dim.points.dtype.kind in "iu" and points[0] in (0, 1) and (np.diff(points) == 1).all()
        places[-1] = None if only_count else Places(points, dim.boundary)
    is_result = "snapshot" in array.coords or any(dim.boundary for dim in order)
    if not any_size and (is_result or array.attrs.get(AT_POINTS)):
        source = "comes from a result on another box or boundary" if is_result else "has other coordinates"
        if differences := "; ".join(_differences(zip(axes, places, strict=True), grid, is_result)):
            warn(
                f"{what} {source}: {differences}. Its values are copied point by point; check the grid's "
                "length, origin and boundary, or add resample: true"
            )
    return Arranged(array.transpose(*(dim.name for dim in order)).values, places)


def _describe(array: "xr.DataArray", dim: Hashable, what: str, warn: Warn) -> _Dimension:
    named = "z" if str(dim).lower() in _VERTICAL else axis_in_name(dim)
    signs: dict[Any, str] = {named: "its name"} if named else {}
    coordinate = array[dim] if dim in array.coords else None
    for name, other in sorted(array.coords.items(), key=lambda item: item[0] != dim):
        said = {axis_in_name(name), *axes_in_attributes(other)} & {*AXES} if dim in other.dims else set()
        if said and (line := other if name == dim else _along(other, dim)) is not None:
            coordinate = line if coordinate is None or not signs else coordinate
            signs = dict.fromkeys(said, "its attributes" if name == dim else f"the coordinate {name}") | signs
    if len(signs) > 1:
        conflict = " but ".join(f"{axis} by {sign}" for axis, sign in sorted(signs.items()))
        if str(dim).lower() not in AXES:
            raise InputError(f"{what} has a dimension {dim} that is {conflict}; mend the one that is wrong")
        warn(f"{what} has a dimension {dim} that is {conflict}; the name decides")
    attrs = {} if coordinate is None else coordinate.attrs
    axes = [named] if named else list(signs) or re.findall(r"\b[xyz]\b", str(attrs.get("long_name")).lower())
    points = coordinate.values if coordinate is not None and coordinate.dtype.kind in "iuf" else None
    axis = axes[0] if len(axes) == 1 else None
    return _Dimension(dim, array.sizes[dim], axis, points, attrs.get("boundary"))


def _along(coordinate: "xr.DataArray", dim: Hashable) -> Any:
    """The coordinate as a function of ``dim`` alone, if it is one, as each array of a mesh is."""
    if coordinate.dtype.kind not in "iuf" or not coordinate.size:
        return None
    lines = coordinate.transpose(dim, ...).values.astype(float).reshape(coordinate.sizes[dim], -1)
    is_line = np.ptp(lines, axis=1).max() < 1e-6 * np.ptp(lines[:, 0])
    return coordinate.isel({other: 0 for other in coordinate.dims if other != dim}) if is_line else None


def _order(
    array: "xr.DataArray", stored: list[_Dimension], grid: Grid, any_size: bool, what: str, warn: Warn
) -> Sequence[_Dimension]:
    """The order that the sizes, the names and attributes, and the ranges of the coordinates leave."""
    axes = [axis for axis, size in zip(grid.axes, grid.shape, strict=True) if size > 1]
    claimed = sorted({dim.axis for dim in stored if dim.axis})
    # A section along any two axes keeps their order. In one along x and z, the grid's y stands for z.
    places = {axis: min(at, len(axes) - 1) for at, axis in enumerate(AXES)}
    places |= {axis: at for at, axis in enumerate(claimed if len(claimed) == len(axes) else axes)}

    def spans(dim: _Dimension, axis: str) -> bool:
        if dim.points is None or dim.boundary:  # A result on another box has a warning of its own.
            return True
        cells = np.ptp(dim.points.astype(float)) * dim.size / grid.length[AXES.index(axis)]
        return bool(-SLACK <= dim.size - cells <= 1 + SLACK)

    orders = itertools.permutations(stored)
    fitting = [order for order in orders if any_size or [dim.size for dim in order] == sides(grid.shape)]
    allowed = [o for o in fitting if all(not dim.axis or places[dim.axis] == at for at, dim in enumerate(o))]
    spanning = [order for order in fitting if all(map(spans, order, axes))]
    left = [order for order in allowed if all(map(spans, order, axes))] or allowed or [tuple(stored)]
    taken = ", ".join(f"{dim.name} as {axis}" for dim, axis in zip(left[0], axes, strict=True))
    first, *others = (array.transpose(*(dim.name for dim in order)) for order in left)
    if any(not np.array_equal(first, other, first.dtype.kind == "f") for other in others):
        doubt = f"{what} does not show which of its dimensions is which axis, so it may be transposed"
        if not all(re.fullmatch(r"(phony_)?dim_\d+", str(dim.name)) for dim in stored):
            raise InputError(f"{doubt}; {_RENAME}")
        warn(f"{doubt}; it is read with {taken}. To settle the order, {_RENAME}")
    elif not allowed and (any_size or list(first.shape) == sides(grid.shape)):
        warn(f"{what} has dimensions whose names do not fit the grid; it is read with {taken}")
    elif allowed and spanning and not all(map(spans, left[0], axes)):
        warn(f"{what} has ranges that fit the box only in another order; it is read with {taken}")
    return left[0]


def _differences(places: Iterator[tuple[int, Places | None]], grid: Grid, is_result: bool) -> Iterator[str]:
    """How the points along each axis differ from the grid's. They decide, as a result may have been cut."""
    for at, place in places:
        if place is None or len(place.points) != grid.shape[at]:
            continue
        axis, (first, last) = grid.axes[at], place.points[[0, -1]]
        own = grid.coordinates()[axis][[0, -1]]
        if not is_result and abs(own - (first, last)).max() > SLACK * grid.spacing[at]:
            yield f"{axis} runs from {first:g} to {last:g}, and on the grid from {own[0]:g} to {own[1]:g}"
        boundary, cell = place.boundary or grid.boundary[at], (last - first) / (grid.shape[at] - 1)
        if boundary != grid.boundary[at]:
            yield f"the boundary on {axis} was {boundary} and is now {grid.boundary[at]}"
        origin = first - (cell / 2 if boundary == "no_flux" else 0)
        box = {"length": last - first + cell, "origin": 0 if abs(origin) < 1e-9 * cell else origin}
        for key, before in box.items():
            if is_result and abs(before - (now := getattr(grid, key)[at])) > 1e-5 * grid.length[at]:
                yield f"the {key} on {axis} was {before:.7g} and is now {now:.7g}"
