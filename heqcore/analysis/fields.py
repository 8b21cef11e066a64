"""Find the fields of a result, and the grid that each of its runs was on."""

import itertools
import json
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from heqcore.errors import HeqWarning, InputError
from heqcore.space.grid import AXES, Grid
from heqcore.stores.variables import WORK

Data = xr.Dataset | xr.DataArray


def space_axes(data: Data) -> list[str]:
    return [axis for axis in AXES if axis in data.dims]


def field_names(result: xr.Dataset) -> list[str]:
    """The variables that vary in space, in the model's order where the result records it."""
    names = [str(name) for name, variable in result.data_vars.items() if space_axes(variable)]
    declared = list(run_file(result).get("model", {}).get("fields", []))
    return sorted(names, key=lambda name: declared.index(name) if name in declared else len(declared))


def work_of(result: xr.Dataset) -> xr.DataArray | None:
    """The work put into a driven run. It is found by its label, since a field may have taken its name."""
    return next(
        (values for values in result.data_vars.values() if values.attrs.get("long_name") == WORK), None
    )


def select_field(data: Data, name: str | None = None) -> xr.DataArray:
    """The field ``name`` of a result, or its only one. A field is returned as it is."""
    if isinstance(data, xr.DataArray):
        return data
    if not isinstance(data, xr.Dataset):
        raise InputError(f"expected an xarray Dataset or DataArray, not {type(data).__name__}")
    names = field_names(data)
    if not names:
        raise InputError("the result holds no snapshots of a field")
    if name is None and len(names) > 1:
        raise InputError(f"the result has several fields; choose one of {', '.join(names)}")
    if name is not None and name not in names:
        raise InputError(f"the result has no field {name!r}; it has {', '.join(names)}")
    return data[name or names[0]]


def over_runs(
    function: Callable[..., Any], field: xr.DataArray, along: xr.DataArray | None = None
) -> xr.DataArray:
    """Apply ``function(values, grid)`` to each state of each run, lazily if the field is lazy.

    The function returns a number, or one number for each entry of the coordinate ``along``.
    """
    axes = required_axes(field)
    size = () if along is None else along.shape

    def one(values: np.ndarray, code: int) -> Any:
        state = layout.unpack(values, code)
        return np.full(size, np.nan) if state is None else function(*state)

    layout = Layout(field)
    reduced = apply(one, [field, layout.codes()], [axes, []], along)
    return reduced if along is None else reduced.assign_coords({along.dims[0]: along})


def apply(
    function: Callable[..., Any],
    arguments: list[xr.DataArray],
    core: list[list[str]],
    along: xr.DataArray | None = None,
) -> xr.DataArray:
    """Map a function of the ``core`` dimensions over all the others."""
    whole = [
        argument.chunk(dict.fromkeys(dims, -1)) if argument.chunks else argument
        for argument, dims in zip(arguments, core, strict=True)
    ]
    return xr.apply_ufunc(
        function,
        *whole,
        input_core_dims=core,
        output_core_dims=[[] if along is None else list(along.dims)],
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {} if along is None else dict(along.sizes)},
        keep_attrs=True,  # for the labels of the coordinates
    )


def required_axes(field: xr.DataArray) -> list[str]:
    axes = space_axes(field)
    if not axes:
        raise InputError(f"{field.name or 'the array'} is not a field: it has no dimension x, y or z")
    return axes


class Layout:
    """Where a field's values lie in space.

    In a sweep over grids, each axis is the union of the runs' points, and a run holds NaN at those
    of the others. Its own grid is found from the points at which it has values.
    """

    def __init__(self, field: xr.DataArray) -> None:
        axes = required_axes(field)
        self.points = [np.asarray(field[axis], dtype=float) for axis in axes]
        self.lengths = [field[axis].attrs.get("length") for axis in axes]
        stated = [field[axis].attrs.get("boundary") for axis in axes]
        self.swept = [coordinate for coordinate in field.coords.values() if _sets_boundary(coordinate)]
        self.boundaries: list[list[str]] = []
        for labels in itertools.product(*(np.ravel(coordinate) for coordinate in self.swept)):
            words = dict(zip(axes, stated, strict=True))
            for coordinate, label in zip(self.swept, labels, strict=True):
                words |= _boundaries(coordinate.attrs.get("key", ""), label)
            self.boundaries.append([words[axis] or "periodic" for axis in axes])
        # A sweep labels its axes, and states the boundary only if all its runs agree on it.
        unstated = [axis for axis, word in zip(axes, stated, strict=True) if word is None]
        self.lost = [] if self.swept else [axis for axis in unstated if "long_name" in field[axis].attrs]

    def codes(self) -> xr.DataArray:
        """Each run's index into ``boundaries``."""
        code = xr.DataArray(0)
        for swept in self.swept:
            code = code * swept.size + xr.DataArray(
                np.arange(swept.size).reshape(swept.shape), dims=swept.dims
            )
        return code

    def warn_of_lost_boundaries(self) -> None:
        """For the callers whose answer depends on the boundary."""
        if self.lost:
            warnings.warn(
                f"the boundary on {', '.join(self.lost)} is not recorded and is taken as periodic; keep the "
                "swept coordinate when selecting a run, or set the attribute 'boundary' of each axis",
                HeqWarning,
                stacklevel=3,
            )

    def unpack(self, values: np.ndarray, code: int = 0) -> tuple[np.ndarray, Grid] | None:
        """One state on its own grid, or None if it is missing or not finite."""
        present = ~np.isnan(values)
        points = self.points
        if not present.all():
            others = [tuple(set(range(values.ndim)) - {axis}) for axis in range(values.ndim)]
            kept = [present.any(axis=axes) for axes in others]
            values = values[np.ix_(*kept)]
            points = [union[mask] for union, mask in zip(points, kept, strict=True)]
        if not values.size or not np.isfinite(values).all():
            return None
        boundary = self.boundaries[code]
        spacing = [_spacing(*axis) for axis in zip(points, self.lengths, strict=True)]
        length = [h * size for h, size in zip(spacing, values.shape, strict=True)]
        origin = [
            axis[0] - (h / 2 if word == "no_flux" else 0)
            for axis, h, word in zip(points, spacing, boundary, strict=True)
        ]
        return values, Grid(values.shape, length, origin, boundary)


def _spacing(points: np.ndarray, length: float | None) -> float:
    if len(points) == 1:
        return length or 1.0
    steps = np.diff(points)
    if steps.min() <= 0 or np.ptp(steps) > 1e-3 * steps.mean():
        raise InputError("a field's points must be evenly spaced and increasing, with no gaps of NaN")
    return float(steps.mean())


def _sets_boundary(coordinate: xr.DataArray) -> bool:
    key = coordinate.attrs.get("key", f"grid.{coordinate.name}")
    return key == "grid" or key.startswith("grid.boundary")


def _boundaries(key: str, label: object) -> dict[str, str]:
    """What a value of the swept ``key`` says of each axis: one word is for all, unless the key picks one."""
    found = re.findall("periodic|no.?flux", str(label).lower())
    words = ["periodic" if word == "periodic" else "no_flux" for word in found]
    if (index := key.rpartition(".")[2]).isdecimal():
        return dict(zip(AXES[int(index) :], words, strict=False))
    return dict(zip(AXES, words * len(AXES) if len(words) == 1 else words, strict=False))


def is_uniform(low: float, high: float) -> bool:
    """Whether a field with these extremes varies by no more than round-off."""
    return high - low <= 1e-14 * max(abs(low), abs(high))


def run_file(result: xr.Dataset) -> dict[str, Any]:
    return json.loads(result.attrs.get("run_file", "{}"))


def named(values: xr.DataArray, name: str, long_name: str) -> xr.DataArray:
    """Label a derived quantity, dropping the attributes of what it came from."""
    labelled = values.rename(name)
    labelled.attrs = {"long_name": long_name}
    return labelled
