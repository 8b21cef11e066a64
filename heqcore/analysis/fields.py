"""Find the fields of a result, and apply a function to each of their states."""

import json
import os
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from heqcore.analysis.families import member_dim
from heqcore.analysis.layout import Layout, State, moves_points, space_axes
from heqcore.errors import HeqWarning, InputError
from heqcore.space.grid import AXES
from heqcore.stores.variables import EXPRESSION, FINAL_OF, GRAINS, GRAINS_OF, WORK

Data = xr.Dataset | xr.DataArray


def field_names(result: xr.Dataset) -> list[str]:
    """The variables that vary in space: the model's, in its order if that is recorded, then the derived."""
    names = [str(name) for name, variable in result.data_vars.items() if space_axes(variable)]
    names = [name for name in names if FINAL_OF not in result[name].attrs]
    declared = list(run_file(result).get("model", {}).get("fields", []))
    names.sort(key=lambda name: declared.index(name) if name in declared else len(declared))
    return sorted(names, key=lambda name: _is_derived(result[name]))


def _is_derived(values: xr.DataArray) -> bool:
    return EXPRESSION in values.attrs or GRAINS_OF in values.attrs


def grains_of(data: Data, family: xr.DataArray) -> xr.DataArray | None:
    """The number of the grain at each point, if the ``data`` have them as a variable or a coordinate."""
    known = data.variables if isinstance(data, xr.Dataset) else data.coords
    return data[name] if member_dim(family) and (name := family.attrs.get(GRAINS)) in known else None


def model_fields(result: xr.Dataset) -> list[str]:
    """The fields to choose from when none is named. Derived ones count only if there are no others."""
    names = field_names(result)
    return [name for name in names if not _is_derived(result[name])] or names


def stop_times(result: xr.Dataset) -> xr.DataArray:
    """The time at which each run met its ``stop``, or NaN. A user's own variable may have taken the name."""
    for name in ("heqcore-stopped_at", "stopped_at"):
        if name in result.data_vars and not {"time", "snapshot", *AXES} & set(result[name].dims):
            return result[name]
    return xr.DataArray(np.nan)


def work_of(result: xr.Dataset) -> xr.DataArray | None:
    """The work put into a driven run. It is found by its label, since a field may have taken its name."""
    return next(
        (values for values in result.data_vars.values() if values.attrs.get("long_name") == WORK), None
    )


def described(data: object) -> str:
    """The end of a message about something that was given in place of a result."""
    if isinstance(data, str | os.PathLike):
        return f"a path; open it first, with heqcore.open_result({os.fspath(data)!r})"
    return type(data).__name__


def select_field(data: Data, name: str | None = None) -> xr.DataArray:
    """The field ``name`` of a result, or the model's only one. A field is returned as it is.

    Where a derived field is undefined in the material it is made infinite, so as not to pass for the outside.
    """
    if isinstance(data, xr.DataArray):
        return data
    if not isinstance(data, xr.Dataset):
        raise InputError(f"expected an xarray Dataset or DataArray, not {described(data)}")
    names, own = field_names(data), model_fields(data)
    if not names:
        raise InputError("the result holds no snapshots of a field")
    if name is None and len(own) > 1:
        raise InputError(f"the result has several fields; choose one of {', '.join(names)}")
    if name is not None and name not in names:
        raise InputError(f"the result has no field {name!r}; it has {', '.join(names)}")
    field = with_spacing(data)[name or own[0]]
    return field if field.name in own else field.where(field.notnull() | ~material(data), np.inf)


def material(result: xr.Dataset) -> xr.DataArray:
    """Whether each point of each state is material. In a sweep over models, a run lacks some fields."""
    inside = xr.DataArray(False)
    for name in model_fields(result):
        present, family = result[name].notnull(), member_dim(result[name])
        inside = inside | (present.any(family) if family else present)
    return inside


def with_spacing(result: xr.Dataset) -> xr.Dataset:
    """Note on each axis the spacing that all the runs have, if they do. A field alone does not record it."""
    written = run_file(result)
    swept = written.get("sweep", [])
    keys = [key for block in (swept if isinstance(swept, list) else [swept]) for key in block]
    keys += [each.attrs["key"] for each in result.coords.values() if "key" in each.attrs]  # Those of a design
    if not {"length", "shape"} <= written.get("grid", {}).keys() or any(map(moves_points, keys)):
        return result
    sides = zip(AXES, written["grid"]["length"], written["grid"]["shape"], strict=False)
    return result.assign_coords(
        {
            axis: result[axis].assign_attrs(spacing=length / size)
            for axis, length, size in sides
            # A user may have rescaled or resampled the axis.
            if result.sizes.get(axis, 0) > 1 and np.allclose(np.diff(result[axis]), length / size, atol=0)
        }
    )


def has_mask(result: xr.Dataset) -> bool:
    """Whether the run, or any run of the sweep, has a mask."""
    written = run_file(result)
    swept = json.dumps([written.get("sweep"), *(each.attrs.get("key") for each in result.coords.values())])
    return written.get("grid", {}).get("mask") is not None or bool(re.search(r'grid\.mask|"mask":', swept))


def over_runs(
    function: Callable[[State], Any], field: xr.DataArray, along: xr.DataArray | None = None
) -> xr.DataArray:
    """Apply ``function`` to each state of each run, lazily if the field is lazy.

    The function returns a number, or one number for each entry of the coordinate ``along``.
    """
    layout, name = Layout(field), str(field.name or "the field")
    size = () if along is None else along.shape

    def one(values: np.ndarray, code: int) -> Any:
        state = measurable(layout, values, code, name)
        return np.full(size, np.nan) if state is None else function(state)

    reduced = apply(one, [field, layout.codes()], [layout.axes, []], along)
    return reduced if along is None else reduced.assign_coords({along.dims[0]: along})


def measurable(layout: Layout, values: np.ndarray, code: int, name: str) -> State | None:
    """A state, or None if nothing can be measured on it. That is silent only for one that does not exist."""
    state = layout.unpack(values, code)
    if state is None and layout.is_cut:
        warn(f"this cut through {name} gives NaN: it misses the material, or a run has no such state")
    if state is not None and not np.isfinite(state.material).all():
        warn(f"{name} is not finite at some points of the material, so it gives NaN")
        return None
    return state


def warn(message: str) -> None:
    """A warning that also reaches the user from a worker."""
    import distributed

    distributed.warn(message, HeqWarning)


def apply(
    function: Callable[..., Any],
    arguments: list[xr.DataArray],
    core: list[list[str]],
    along: xr.DataArray | None = None,
    dtype: type = float,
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
        output_dtypes=[dtype],
        dask_gufunc_kwargs={"output_sizes": {} if along is None else dict(along.sizes)},
        keep_attrs=True,  # for the labels of the coordinates
    )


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
