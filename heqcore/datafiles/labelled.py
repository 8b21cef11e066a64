"""A DataArray laid on the grid: its dimensions in the order x, y, z, and its points ascending."""

import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from heqcore.datafiles.axis_signs import Dimension, describe_dimension
from heqcore.errors import InputError
from heqcore.space import AXES, Grid

if TYPE_CHECKING:
    import xarray as xr

# A point may be this share of a cell away from its even place, since coordinates are often rounded.
_UNEVEN = 0.15
# Two boxes are the same if they differ by less than this share of a side.
_SAME_BOX = 1e-5
# The attribute of an array whose coordinates are meant to be the grid's points, and are compared with them.
AT_POINTS = "heqcore_at_points"
_RENAME = "name the dimensions x, y, z, as with .rename() or ncrename"

Order = tuple[Dimension, ...]


class Places(NamedTuple):
    """The points along an axis, ascending. Only a result knows its ``boundary``."""

    points: np.ndarray
    boundary: str | None


class Arranged(NamedTuple):
    """``plain`` says that no more was done than to order and to reverse dimensions named x, y, z.

    ``places`` tells where the values are along each axis, as far as the array does.
    """

    values: np.ndarray
    plain: bool
    places: Sequence[Places | None] = ()


class _Axis(NamedTuple):
    name: str
    size: int
    length: float
    origin: float
    boundary: str


def arrange(
    array: "xr.DataArray", grid: Grid, what: str, warn: Callable[[str], None], any_size: bool = False
) -> Arranged:
    """The values in the grid's order. If no order fits the grid, the caller finds their shape wrong.

    With ``any_size`` they are to be resampled, so their points need not be the grid's.
    """
    names = [str(dim).lower() for dim, size in array.sizes.items() if size != 1 or dim in grid.axes]
    named = sorted(names) == list(grid.axes)
    array = array.squeeze()
    if array.ndim > grid.ndim:
        hint = "; for a result's last state, use .isel(snapshot=-1)" if "snapshot" in names else ""
        raise InputError(
            f"{what} has dimensions {dict(array.sizes)}, but the grid has shape {grid.shape}{hint}"
        )
    sides = zip(grid.axes, grid.shape, grid.length, grid.origin, grid.boundary, strict=True)
    axes = [axis for axis in itertools.starmap(_Axis, sides) if axis.size > 1]
    if array.ndim != len(axes) or not array.size:
        return Arranged(array.values, True)

    def warn_of(doubt: str) -> None:
        warn(f"{what} {doubt}")

    dims = tuple(describe_dimension(array, dim) for dim in array.dims)
    plain_order = tuple(sorted(dims, key=lambda dim: str(dim.name).lower())) if named else dims
    is_result = "snapshot" in array.coords or any(
        dim.coordinate is not None and "boundary" in dim.coordinate.attrs for dim in dims
    )
    try:
        order = _order(array, plain_order, axes, named, is_result, any_size, warn_of)
    except InputError as error:
        raise InputError(f"{what} {error}") from None
    plain = [dim.name for dim in order] == [dim.name for dim in plain_order]
    for dim in order:
        if (ascending := _ascending(dim, any_size, warn_of)) is not None:
            array = array.isel({dim.name: ascending})
            plain &= named and dim.name in array.coords and bool((np.diff(ascending) < 0).all())
    values = array.transpose(*(dim.name for dim in order)).values
    if any_size:
        return Arranged(values, plain, list(map(_places, order)))
    if array.attrs.get(AT_POINTS) and (offsets := list(filter(None, map(_offset, order, axes)))):
        warn_of(
            f"has other coordinates than the grid: {'; '.join(offsets)}. Its values are copied point by "
            "point; check the grid's length, origin and boundary, or add resample: true"
        )
    if is_result and (differences := [text for pair in map(_differences, order, axes) for text in pair]):
        warn_of(
            f"comes from a result on another box or boundary: {'; '.join(differences)}. Its values are "
            "copied point by point, so shapes may be stretched, moved or cut at the boundary"
        )
    return Arranged(values, plain)


def is_even(points: np.ndarray, slack: float = _UNEVEN) -> bool:
    """Whether ascending points are within ``slack`` cells of even places."""
    even, step = np.linspace(points[0], points[-1], len(points), retstep=True)
    return bool(np.abs(points - even).max() <= slack * step)


def _places(dim: Dimension) -> Places | None:
    if dim.coordinate is None:
        return None
    points = np.sort(dim.coordinate.values.astype(float))
    if dim.coordinate.dtype.kind in "iu" and points[0] in (0, 1) and (np.diff(points) == 1).all():
        return None  # They only count the points.
    return Places(points, dim.coordinate.attrs.get("boundary")) if (np.diff(points) > 0).all() else None


def _offset(dim: Dimension, axis: _Axis) -> str:
    """How the coordinates differ from the grid's points, if they do."""
    if (places := _places(dim)) is None or dim.size != axis.size:
        return ""
    cell = axis.length / axis.size
    ends = axis.origin + cell * (np.array([0, axis.size - 1]) + (axis.boundary == "no_flux") / 2)
    first, last = places.points[[0, -1]]
    if abs(ends - (first, last)).max() <= _UNEVEN * cell:
        return ""
    return f"{axis.name} runs from {first:g} to {last:g}, and on the grid from {ends[0]:g} to {ends[1]:g}"


def _order(
    array: "xr.DataArray",
    plain: Order,
    axes: Sequence[_Axis],
    named: bool,
    is_result: bool,
    any_size: bool,
    warn: Callable[[str], None],
) -> Order:
    """The order that the names and attributes, the sizes and the coordinates' ranges leave."""
    fitting = [order for order in itertools.permutations(plain) if any_size or _sizes(order) == _sizes(axes)]
    if len(plain) < 2 or not fitting:
        return plain
    places = {dim.name: {_place(axis, axes) for axis in dim.signs} for dim in plain}
    claimed = sorted(axis for dim in plain for axis in dim.signs)
    if all(len(dim.signs) == 1 for dim in plain) and len(set(claimed)) == len(plain):
        # A section along any two axes keeps their order.
        places = {dim.name: set(map(claimed.index, dim.signs)) for dim in plain}
    for dim in (dim for dim in plain if len(places[dim.name]) > 1):
        conflict = f"has a dimension {dim.name} that is {_claims(dim)}"
        if not named:
            raise InputError(f"{conflict}; mend the one that is wrong")
        warn(f"{conflict}; the name decides")
        return plain
    allowed = [order for order in fitting if all(places[d.name] <= {at} for at, d in enumerate(order))]
    if not allowed:
        if any_size or _sizes(plain) == _sizes(axes):
            claims = ", and ".join(f"{dim.name} is {_claims(dim)}" for dim in plain if dim.signs)
            warn(f"has dimensions that do not fit the grid ({claims}), and is {_taken(plain, axes)}")
        return plain
    in_range = _in_range(fitting, axes)
    left = [order for order in in_range if any(order is other for other in allowed)]
    if not left and not is_result:  # A result on another box has a warning of its own.
        warn(
            f"has coordinates whose ranges fit the box only in another order than its names give; it is "
            f"{_taken(allowed[0], axes)}, or check the grid's length and origin"
        )
        return allowed[0]
    first, *others = (array.transpose(*(dim.name for dim in order)).values for order in left or allowed)
    if any(not np.array_equal(first, other) for other in others):
        warn(
            "does not show which of its dimensions is which axis, so it may be transposed; it is "
            + _taken((left or allowed)[0], axes)
        )
    return (left or allowed)[0]


def _sizes(items: Sequence[Dimension] | Sequence[_Axis]) -> list[int]:
    return [item.size for item in items]


def _place(name: str, axes: Sequence[_Axis]) -> int:
    """Where the axis ``name`` goes. In a section along x and z, the grid's y stands for z."""
    names = [axis.name for axis in axes]
    return names.index(name) if name in names else min(AXES.index(name), len(axes) - 1)


def _claims(dim: Dimension) -> str:
    return " but ".join(f"{axis} by {reason}" for axis, reason in dim.signs.items())


def _taken(order: Order, axes: Sequence[_Axis]) -> str:
    pairs = ", ".join(f"{dim.name} as {axis.name}" for dim, axis in zip(order, axes, strict=True))
    return f"read with {pairs}. To settle the order, {_RENAME}"


def _in_range(orders: list[Order], axes: Sequence[_Axis]) -> list[Order]:
    """The orders in which the coordinates span the box; else those with its sides; else all."""

    def spans(dim: Dimension, axis: _Axis, from_origin: bool) -> bool:
        if dim.coordinate is None:
            return True
        points, cell = dim.coordinate.values.astype(float), axis.length / dim.size
        # The points may be cell centres, or include one end of the box or both.
        if min(abs(np.ptp(points) - extent) for extent in (axis.length - cell, axis.length)) > _UNEVEN * cell:
            return False
        return not from_origin or -_UNEVEN <= (points.min() - axis.origin) / cell <= 1 + _UNEVEN

    for from_origin in (True, False):
        if found := [order for order in orders if all(map(spans, order, axes, [from_origin] * len(axes)))]:
            return found
    return orders


def _ascending(dim: Dimension, any_spacing: bool, warn: Callable[[str], None]) -> np.ndarray | None:
    """The indices that sort the dimension, or None if it stays as it is."""
    if dim.coordinate is None:
        return None
    name, indices = dim.coordinate.name, np.argsort(dim.coordinate.values, kind="stable")
    points = dim.coordinate.values[indices].astype(float)
    if not np.isfinite(points).all() or not (steps := np.diff(points)).all():
        warn(f"has duplicate or missing values in its coordinate {name}, so its points are not sorted by it")
        return None
    if not any_spacing and not is_even(points):
        warn(
            f"has uneven spacing in its coordinate {name}, from {steps.min():g} to {steps.max():g}, but its "
            "values are put on evenly spaced points; interpolate them first, as resample: true does"
        )
    return None if (np.diff(indices) > 0).all() else indices


def _differences(dim: Dimension, axis: _Axis) -> list[str]:
    """How a result's axis differs from the grid's. The points decide, as the result may have been cut."""
    if dim.coordinate is None:
        return []
    boundary = str(dim.coordinate.attrs.get("boundary", axis.boundary))
    found = []
    if boundary != axis.boundary:
        found.append(f"the boundary on {axis.name} was {boundary} and is now {axis.boundary}")
    points = dim.coordinate.values.astype(float)
    cell = np.ptp(points) / (dim.size - 1)
    origin = points.min() - (cell / 2 if boundary == "no_flux" else 0)
    for key, before, now in (("length", cell * dim.size, axis.length), ("origin", origin, axis.origin)):
        if abs(before - now) > _SAME_BOX * axis.length:
            shown = 0 if abs(before) < 1e-9 * cell else before
            found.append(f"the {key} on {axis.name} was {shown:.7g} and is now {now:.7g}")
    return found
