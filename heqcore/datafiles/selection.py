"""What ``select`` picks from a labelled array: one run of a sweep, or a place along any other dimension."""

import json
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from heqcore.datafiles.reading import Reading
from heqcore.errors import InputError
from heqcore.expressions import nearest, number
from heqcore.space import AXES

if TYPE_CHECKING:
    import xarray as xr

# The keys of a grid that do not move its points.
_SAME_POINTS = ("grid.mask", "grid.method", "grid.dealias")


def narrow(array: "xr.DataArray", reading: Reading) -> "xr.DataArray":
    """The array at the labels that ``select`` gives."""
    array = array.isel(_places(array, reading))
    for key in reading.select:
        raise InputError(f"it has no dimension {key!r}; {nearest(key, list(map(str, array.dims)))}")
    return array


def pick_run(array: "xr.DataArray", status: "xr.DataArray", reading: Reading) -> "xr.DataArray":
    """One run of a sweep. Keys need no choosing once only one of their values was run."""
    places = _places(status, reading)
    for key in reading.select.keys() - set(array.dims):
        raise InputError(f"it has no swept key {key!r}; {nearest(key, list(map(str, status.dims)))}")
    left = status.compute().isel(places)
    asked = np.argwhere(left.values != "not_run")
    if not len(asked):
        raise InputError("the sweep has no run with those values")
    first = dict(zip(left.dims, asked[0], strict=True))
    if len(asked) > 1:
        example = ", ".join(
            f"{key}: {_label(status[key].values[at])}" for key, at in (places | first).items()
        )
        raise InputError(f"it is a sweep, and {len(asked)} runs match; pick one, as in select: {{{example}}}")
    if (state := str(left.isel(first).item())) == "diverged":
        reading.warn("that run diverged, so its last snapshot is from before its end")
    elif state != "completed":
        raise InputError(f"that run has no results: its status is {state}")
    return array.isel(places | first)


def recorded_times(run: "xr.DataArray", reading: Reading) -> "xr.DataArray":
    """A run of a sweep, with no snapshot that only other runs have in place of the one that is wanted."""
    if "snapshot" not in run.dims:
        return run
    times = run["snapshot"].values
    for index in np.argsort(-times if reading.snapshot is None else abs(times - reading.snapshot)):
        if run.isel(snapshot=index).notnull().any():
            return run.isel(snapshot=[index])
    raise InputError(f"that run has no snapshot of {run.name}")


def own_points(state: "xr.DataArray", sweep: "xr.Dataset") -> "xr.DataArray":
    """A state without the members and the points that only other runs of its sweep have."""
    keys = ",".join(str(sweep[dim].attrs.get("key", "")) for dim in sweep["status"].dims).split(",")
    keys = [key.strip() for key in keys]
    regridded = any(key.startswith("grid") and not key.startswith(_SAME_POINTS) for key in keys)
    grid = json.loads(sweep.attrs.get("run_file", "{}")).get("grid", {})
    masked = "mask" in grid or any(key.startswith("grid.mask") for key in keys)
    present = (state := state.load()).notnull()
    for dim in state.dims:
        kept = present.any([other for other in state.dims if other != dim]).values
        if dim in AXES and regridded and masked and kept.sum() > 1:
            # A mask leaves whole planes empty too, but those are in step with the others.
            points = state[dim].values
            steps = (points - points[kept][0]) / np.diff(points[kept]).min()
            kept = abs(steps - steps.round()) < 1e-6
        if dim not in AXES or regridded:
            state = state.isel({dim: kept})
    return state


def _places(array: "xr.DataArray", reading: Reading) -> dict[Hashable, Any]:
    """The index along each dimension that ``select`` names, by its own name or by its swept key."""
    names = {str(array[dim].attrs.get("key")): dim for dim in array.dims} | {str(d): d for d in array.dims}
    places: dict[Hashable, Any] = {}
    for key in [key for key in reading.select if key in names]:
        if (dim := names[key]) in array.coords:
            places[dim] = _place(array[dim], reading.select.pop(key))
        else:
            places[dim] = reading.choose_index(key, array.sizes[dim])
    return places


def _place(coordinate: "xr.DataArray", wanted: float | str) -> int:
    labels = list(map(_label, coordinate.values))
    if coordinate.dtype.kind in "iuf" and wanted != "none":
        gaps = np.nan_to_num(abs(coordinate.values - number(wanted)), nan=np.inf)
        # The slack admits a value copied from a label, which has six digits.
        if gaps.min() <= (5e-6 * abs(number(wanted)) if coordinate.dtype.kind == "f" else 0):
            return int(gaps.argmin())
    else:
        for plain in (str, lambda word: word.lower().replace(" ", "")):
            if (word := plain(_label(wanted))) in (words := list(map(plain, labels))):
                return words.index(word)
    shown = labels if len(labels) <= 12 else [*labels[:6], "...", *labels[-3:]]
    raise InputError(f"it has no {coordinate.name} = {_label(wanted)}; it has {', '.join(shown)}")


def _label(value: Any) -> str:
    if not isinstance(value, float | np.floating):
        return str(value)
    return "none" if np.isnan(value) else f"{value:.6g}"
