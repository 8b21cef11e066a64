"""Where each run ended."""

import numpy as np
import xarray as xr

from heqcore.analysis.fields import described, material, stop_times
from heqcore.analysis.layout import space_axes
from heqcore.analysis.selection import UNFINISHED
from heqcore.errors import InputError
from heqcore.stores.finals import TIME_DIMS, is_at, stored_finals


def final(result: xr.Dataset) -> xr.Dataset:
    """Each run's last fields and series, wherever it stopped, with no dimension of time.

    The coordinates ``time`` and ``snapshot`` say when they were recorded. A run that diverged or failed has
    NaN, and an unfinished one its latest values. The other variables, such as ``status``, are kept.
    """
    if not isinstance(result, xr.Dataset) or "status" not in result:
        given = "a part of one" if isinstance(result, xr.Dataset | xr.DataArray) else described(result)
        raise InputError(f"final takes a whole result, as in final(result).energy, not {given}")
    finals = stored_finals(result)
    ends, others = {}, result.drop_vars(list(finals.values()))
    sound = result["status"].compute().astype(object).isin(["completed", *UNFINISHED]).variable
    for dim in (dim for dim in TIME_DIMS if dim in result.dims):
        along = [name for name, values in others.variables.items() if dim in values.dims]
        stored = {name: result[finals[name]].variable for name in along if name in finals}
        is_stored = stored[dim].compute().notnull() if dim in stored else xr.zeros_like(sound)
        # Finding where a run ended may read every snapshot, so it is done only if need be.
        wanted = sound if len(stored) < len(along) else sound & ~is_stored
        places = _last_places(others, dim, wanted)
        for name in along:
            values = others.variables[name]
            if name in stored and not wanted.any():
                last = stored[name]
            else:
                last = _at(values.to_base_variable(), dim, places)
                last = stored[name].where(is_stored, last) if name in stored else last
            last = last.transpose(*sound.dims, ...)
            ends[name] = xr.Variable(last.dims, last.data, values.attrs)
    ended = others.drop_vars(list(ends)).assign(ends).set_coords(list(ends.keys() & result.coords.keys()))
    return ended.assign_coords({dim: ends[dim].compute() for dim in TIME_DIMS if dim in ends})


def _last_places(result: xr.Dataset, dim: str, wanted: xr.Variable) -> xr.Variable:
    """The index along ``dim`` of the end of each ``wanted`` run, or -1 if its end is not on that axis."""
    size, places = result.sizes[dim], xr.full_like(wanted, -1, int)
    if not size or not wanted.any():
        return places
    for first in (size - 1, 0):  # Most often all the runs end together.
        present = _has_values(result.isel({dim: slice(first, None)}), dim).compute()
        places = (present * xr.Variable(dim, np.arange(first, size) + 1)).max(dim) - 1
        if ((places >= 0) | ~wanted).all():
            break
    places, stops = (each.set_dims(wanted.sizes) for each in (places, stop_times(result).variable.compute()))
    cut_off = stops.notnull() & ~is_at(result[dim].values[places.values], stops.values)
    return places.where(wanted & ~cut_off, -1)


def _has_values(result: xr.Dataset, dim: str) -> xr.Variable:
    if dim == "snapshot" and dim in (inside := material(result)).dims:
        return inside.any(space_axes(inside)).variable
    found, runs = xr.Variable(dim, np.zeros(result.sizes[dim], bool)), {dim, *result["status"].dims}
    for values in result.data_vars.values():
        if dim in values.dims:
            found = found | values.variable.notnull().any([each for each in values.dims if each not in runs])
    return found


def _at(values: xr.Variable, dim: str, places: xr.Variable) -> xr.Variable:
    """Each run's values at its own place, or NaN. Unlike indexing by an array, this stays cheap if lazy."""
    used = np.unique(places.values[places.values >= 0])
    chosen = values.isel({dim: used}).where(places == xr.Variable(dim, used))
    return chosen.sum(dim, min_count=1, skipna=True)
