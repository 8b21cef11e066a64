"""The grid that each run of a result was on, and the part of it that is material.

A field's NaN has three meanings. A state that is NaN throughout does not exist. In a sweep over grids, each
axis is the union of the runs' points, and a run is NaN at those of the others. Any other NaN is outside the
mask. A run's own points are evenly spaced and fill its box, which tells the last two apart.
"""

import itertools
import json
import re
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from heqcore.errors import HeqWarning, InputError
from heqcore.space.grid import AXES, Grid

# Points are taken as evenly spaced if they are within this share of the spacing.
_SLACK = 1e-3
_RECORDED = ("boundary", "length", "spacing", "geometry")
_UNEVEN = "a field's points must be evenly spaced and increasing"


def space_axes(data: xr.Dataset | xr.DataArray) -> list[str]:
    return [axis for axis in AXES if axis in data.dims]


def required_axes(field: xr.DataArray) -> list[str]:
    axes = space_axes(field)
    if not axes:
        raise InputError(f"{field.name or 'the array'} is not a field: it has no dimension x, y or z")
    return axes


def moves_points(key: str) -> bool:
    """Whether sweeping this key, or these that are joined by commas, may give runs different points."""
    return any(
        re.fullmatch(r"grid(\.(shape|length|origin|boundary|geometry)(\.\d)?)?", part.strip())
        for part in key.split(",")
    )


@dataclass(frozen=True, eq=False)
class State:
    """One snapshot on its run's own grid. ``values`` have any members first, and are NaN outside the mask."""

    values: np.ndarray
    grid: Grid
    wraps: tuple[bool, ...]
    """Whether each axis is periodic and whole, so that its last point lies beside its first."""

    @cached_property
    def inside(self) -> np.ndarray:
        return ~np.isnan(self.values.reshape(-1, *self.grid.shape)[0])

    @property
    def masked(self) -> bool:
        return not self.inside.all()

    @property
    def material(self) -> np.ndarray:
        """The values at the points that are material, in any shape."""
        return self.values[..., self.inside] if self.masked else self.values

    @property
    def weights(self) -> np.ndarray:
        """The volumes of those points, in units of the grid's ``cell_volume``."""
        weights = np.broadcast_to(self.grid.weights, self.values.shape)
        return weights[..., self.inside] if self.masked else weights

    def mean(self, material: np.ndarray) -> float:
        """Over the whole body, of values at those points."""
        return float(np.average(material, weights=self.weights if self.grid.power else None))


@dataclass(frozen=True, eq=False)
class _Axis:
    """An axis of a result, and what its attributes and the swept keys say of one run's grid along it."""

    name: str
    points: np.ndarray
    shared: bool
    boundary: str | None = None
    length: float | None = None
    spacing: float | None = None
    geometry: str | None = None
    shape: int | None = None
    origin: float | None = None

    def own(self, present: np.ndarray, holes: bool) -> tuple[np.ndarray, float]:
        """The indices and the spacing of the points of a run that has values at the ``present`` ones."""
        (found,), points = np.nonzero(present), self.points
        if (np.diff(points) <= 0).any():
            raise InputError(_UNEVEN)
        step = self._step(points[found])
        turns = np.round((points[found] - points[found[0]]) / step)
        step = float(np.ptp(points[found]) / turns[-1]) if turns[-1] else step
        # With no record of the box, values that fill a block are taken to fill it.
        reach = round(self.length / step) if self.length else len(points) if holes else 0
        wanted = points[found[0]] + step * np.arange(-reach, turns[-1] + reach + 1)
        nearest = np.interp(wanted, points, np.arange(len(points))).round().astype(int)
        exists = np.abs(points[nearest] - wanted) <= _SLACK * step
        first, last = reach, reach + int(turns[-1])
        if not exists[first : last + 1].all() or not np.isin(found, nearest[exists]).all():
            raise InputError(_UNEVEN)
        if self.origin is not None:
            exists &= wanted >= self.origin - _SLACK * step
        (gaps,) = np.nonzero(~exists)
        start, stop = gaps[gaps < first].max(initial=-1) + 1, gaps[gaps > last].min(initial=len(exists))
        if self.length:
            start = min(max(start, last + 1 - reach), first)
            stop = max(min(stop, start + reach), last + 1)
        return nearest[start:stop], step

    def _step(self, found: np.ndarray) -> float:
        gaps = np.diff(self.points)
        if not gaps.size:
            return self.length or 1.0
        if len(found) == len(self.points):
            return float(gaps.mean())
        if stated := self.length / self.shape if self.length and self.shape else self.spacing:
            return max(stated, float(gaps.min()))
        shared = self.shared or np.ptp(gaps) > _SLACK * gaps.mean()
        if len(found) == 1:
            return (self.length or 1.0) if shared else float(gaps.mean())
        step = float(np.diff(found).min())
        fills_box = not self.length or round(self.length / step) == len(found)
        if not shared and not fills_box and step > 1.5 * gaps.mean():
            raise InputError(
                f"no two neighbouring points along {self.name} have values, which may be a thin mask or a "
                "coarser run of a sweep; pass the whole result, and select from it without drop=True"
            )
        return step


class Layout:
    """Where a field's values lie in space."""

    def __init__(self, field: xr.DataArray) -> None:
        self.axes = required_axes(field)
        self.points = [np.asarray(field[axis], dtype=float) for axis in self.axes]
        self.lengths = [field[axis].attrs.get("length") for axis in self.axes]
        self.swept = [coordinate for coordinate in field.coords.values() if moves_points(key_of(coordinate))]
        common = [
            _Axis(axis, points, bool(self.swept), *map(field[axis].attrs.get, _RECORDED))
            for axis, points in zip(self.axes, self.points, strict=True)
        ]
        self._runs: list[list[_Axis]] = []
        for labels in itertools.product(*(np.ravel(coordinate) for coordinate in self.swept)):
            axes = common
            for coordinate, label in zip(self.swept, labels, strict=True):
                axes = [replace(axis, **_settings(coordinate, label, axis.name)) for axis in axes]
            self._runs.append(axes)
        self.boundaries = [[axis.boundary or "periodic" for axis in axes] for axes in self._runs]
        # A sweep labels its axes, and states a boundary or a length only if all its runs agree on it.
        self._labelled = [axis for axis in self.axes if "long_name" in field[axis].attrs]
        self.is_cut = any(axis in field.coords and axis not in self.axes for axis in AXES) or any(
            length and len(points) > 1 and np.ptp(points) + 1.5 * np.diff(points).max() < length
            for points, length in zip(self.points, self.lengths, strict=True)
        )

    def codes(self) -> xr.DataArray:
        """Each run's number among the combinations of the swept keys that set its grid."""
        code = xr.DataArray(0)
        for swept in self.swept:
            code = code * swept.size + xr.DataArray(
                np.arange(swept.size).reshape(swept.shape), dims=swept.dims
            )
        return code

    def warn_of_lost_boundaries(self) -> None:
        """For the callers whose answer depends on the boundary."""
        if lost := self._lost("boundary"):
            warnings.warn(
                f"the boundary on {lost} is not recorded and is taken as periodic; keep the "
                "swept coordinate when selecting a run, or set the attribute 'boundary' of each axis",
                HeqWarning,
                stacklevel=3,
            )

    def warn_of_lost_edges(self) -> None:
        """For the callers that join what meets across a periodic edge, and so need the box's length too."""
        if lost := self._lost("boundary") or (
            any("periodic" in run for run in self.boundaries) and self._lost("length")
        ):
            warnings.warn(
                f"the box along {lost} is not recorded, so the first and the last points are taken to meet "
                "across a periodic edge; keep the swept coordinates when selecting a run",
                HeqWarning,
                stacklevel=4,
            )

    def _lost(self, setting: str) -> str:
        axes = (axis for run in self._runs for axis in run if axis.name in self._labelled)
        return ", ".join(sorted({axis.name for axis in axes if getattr(axis, setting) is None}))

    def own_points(self, present: np.ndarray, code: int = 0) -> list[tuple[np.ndarray, float]]:
        """For each axis, the indices and the spacing of the run that has values where ``present``."""
        every = range(present.ndim)
        rows = [np.asarray(present.any(axis=tuple(set(every) - {axis}))) for axis in every]
        holes = bool(np.count_nonzero(present) < np.prod([row.sum() for row in rows]))
        return [axis.own(row, holes) for axis, row in zip(self._runs[code], rows, strict=True)]

    def unpack(self, values: np.ndarray, code: int = 0) -> State | None:
        """One state on its own grid, or None if it has no values. A family's members come first."""
        members = tuple(range(values.ndim - len(self.axes)))
        present = ~np.isnan(values).all(axis=members)
        if not present.any():
            return None
        indices, spacing = zip(*self.own_points(present, code), strict=True)
        shape = tuple(map(len, indices))
        if shape != present.shape:
            values = values[np.ix_(*(np.arange(values.shape[axis]) for axis in members), *indices)]
        boundary = self.boundaries[code]
        length = [h * size for h, size in zip(spacing, shape, strict=True)]
        origin = [
            points[own[0]] - (h / 2 if word == "no_flux" else 0)
            for points, own, h, word in zip(self.points, indices, spacing, boundary, strict=True)
        ]
        wraps = tuple(
            word == "periodic" and side > (axis.length or 0) - h / 2
            for axis, word, side, h in zip(self._runs[code], boundary, length, spacing, strict=True)
        )
        if (geometry := self._runs[code][0].geometry or "cartesian") != "cartesian":
            origin[0] = origin[0] if origin[0] > _SLACK * spacing[0] else 0.0
        grid = Grid(shape, length, origin, boundary, geometry=geometry)
        return State(values.astype(float, copy=False), grid, wraps)


def key_of(coordinate: xr.DataArray) -> str:
    """The run-file key that a coordinate sweeps. With no record of that, it is taken for the grid's."""
    return coordinate.attrs.get("key", f"grid.{coordinate.name}")


def _settings(coordinate: xr.DataArray, label: Any, axis: str) -> dict[str, Any]:
    """What a swept key's ``label`` says of one axis. One value is for all axes, unless the key picks one."""
    name, _, index = key_of(coordinate).removeprefix("grid").removeprefix(".").partition(".")
    if index and index != str(AXES.index(axis)):
        return {}
    try:
        given = {name: label} if name else dict(json.loads(label))
    except (TypeError, ValueError):
        given = {"boundary": label}
    words = re.findall("periodic|no.?flux", str(given.get("boundary")).lower())
    found: dict[str, list[Any]] = {"boundary": [word if word == "periodic" else "no_flux" for word in words]}
    if "key" in coordinate.attrs:  # Only a sweep's own labels are sure to mean this.
        for setting in given.keys() & {"shape", "length", "origin"}:
            found[setting] = [*map(float, re.findall(r"-?\d+\.?\d*(?:e[-+]?\d+)?", str(given[setting])))]
    place = AXES.index(axis)
    if place == 0 and (curved := re.findall("cylindrical|spherical", str(given.get("geometry")).lower())):
        found |= {"geometry": curved, "boundary": ["no_flux"]}
    return {
        setting: values[place if len(values) > 1 else 0]
        for setting, values in found.items()
        if len(values) == 1 or place < len(values)
    }
