"""What the names and attributes around a dimension say about which axis it is, and where its points are."""

import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

_WORDS = {
    "x": "x|lon|longitude|easting|westeast",
    "y": "y|lat|latitude|northing|southnorth",
    "z": "z|bottomtop",
}
# These may also name data, such as the height of a film.
_VERTICAL = "depth|height|alt|altitude|elevation|lev|level"
_BEFORE = "n|i|j|r|num|dim|size|axis|coord|pos|grid|geo|nav|cell|node"
_AFTER = (
    "s|c|t|u|v|h|dim|size|axis|coords?|coordinates?|pos|positions?|grid|index|idx|points?|pts|cells?|nodes?"
    "|cent(er|re)s?|stag|rho"
)
_NAMES = {
    axis: re.compile(f"({_BEFORE})?({words}{f'|{_VERTICAL}' if axis == 'z' else ''})({_AFTER})?")
    for axis, words in _WORDS.items()
}
_UNITS = {"x": re.compile(r"degrees?[_ ]?e(ast)?"), "y": re.compile(r"degrees?[_ ]?n(orth)?")}
_AXIS_ATTRIBUTES = ("axis", "cartesian_axis", "_CoordinateAxisType", "standard_name")


@dataclass(frozen=True)
class Dimension:
    """``signs`` has, for each axis that the dimension is said to be, what says so."""

    name: Hashable
    size: int
    signs: dict[str, str]
    coordinate: "xr.DataArray | None"


def describe_dimension(array: "xr.DataArray", dim: Hashable) -> Dimension:
    signs = dict.fromkeys(_in_text(dim), "its name")
    own = array[dim] if dim in array.coords else None
    if own is not None:
        signs = _in_attributes(own) | signs
    coordinate = own if signs else None
    for name, other in array.coords.items():
        said = [*axes_in_name(name), *_in_attributes(other)]
        if said and name != dim and dim in other.dims and (line := _along(other, dim)) is not None:
            signs = dict.fromkeys(said, f"the coordinate {name}") | signs
            if coordinate is None and len(signs) == 1:
                coordinate = line
    if own is not None and not signs:  # Free text is the least sure sign, so it overrules no other.
        signs = dict.fromkeys(_in_text(own.attrs.get("long_name", "")), "its long_name")
    coordinate = own if coordinate is None else coordinate
    numeric = coordinate is not None and coordinate.dtype.kind in "iuf"
    return Dimension(dim, array.sizes[dim], signs, coordinate if numeric else None)


def with_coordinates(dataset: "xr.Dataset", keep: Collection[str] = ()) -> "xr.Dataset":
    """The dataset with variables such as ``x(nx)`` as coordinates, apart from those to ``keep``."""
    others = {name: variable for name, variable in dataset.data_vars.items() if name not in keep}
    return dataset.set_coords([name for name, variable in others.items() if _is_position(name, variable)])


def _is_position(name: Hashable, variable: "xr.DataArray") -> bool:
    named = axes_in_name(name) and not re.search(_VERTICAL, str(name).lower())
    if not (named or "axis" in variable.attrs or _in_attributes(variable).keys() - {"z"}):
        return False
    return any(_along(variable, dim) is not None for dim in variable.dims)


def axes_in_name(name: Hashable) -> list[str]:
    """The axis that the whole of ``name`` stands for, as with ``nx`` or ``x_coord`` but not ``flux_x``."""
    letters = re.sub(r"[\W\d_]", "", str(name).lower())
    return [axis for axis, pattern in _NAMES.items() if pattern.fullmatch(letters)]


def _in_text(text: Any) -> list[str]:
    """The axis that ``text`` or a word in it stands for, if there is just one."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", str(text))
    axes = axes_in_name(text) or list({axis for word in words for axis in axes_in_name(word)})
    return axes if len(axes) == 1 else []


def _in_attributes(coordinate: "xr.DataArray") -> dict[str, str]:
    """The axes that the attributes of the CF conventions and their forerunners give."""
    attrs = {key: value for key, value in coordinate.attrs.items() if isinstance(value, str)}
    found = [(axis, key) for key in _AXIS_ATTRIBUTES for axis in _in_text(attrs.get(key, ""))]
    units = attrs.get("units", "").strip().lower()
    found += [(axis, "units") for axis, pattern in _UNITS.items() if pattern.fullmatch(units)]
    if not found and attrs.get("positive", "").lower() in ("up", "down"):
        found = [("z", "positive")]
    return {axis: f"its attribute {key} = {attrs[key]!r}" for axis, key in reversed(found)}


def _along(coordinate: "xr.DataArray", dim: Hashable) -> "xr.DataArray | None":
    """The coordinate as a function of ``dim`` alone, if it is one, as each array of a mesh is."""
    if coordinate.dtype.kind not in "iuf" or not coordinate.size:
        return None
    lines = np.moveaxis(coordinate.values.astype(float), coordinate.dims.index(dim), 0)
    lines = lines.reshape(len(lines), -1)
    if not np.ptp(lines, axis=1).max() < 1e-6 * np.ptp(lines[:, 0]):
        return None
    return coordinate.isel({other: 0 for other in coordinate.dims if other != dim})
