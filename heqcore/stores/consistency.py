"""Checks for the output of a sweep that has no checksums, as version 0.1 wrote it.

They find files that are missing or of the wrong size, and changes that move the mean of a snapshot.
A sound output must never fail them, so what cannot be known for certain is let pass.
"""

import itertools
import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from heqcore.stores.manifest import read_json
from heqcore.stores.zarr_layout import METADATA, read_root

if TYPE_CHECKING:
    import xarray as xr


def first_inconsistency(path: Path, verify: bool) -> str:
    """Where the output contradicts itself, if anywhere. Without ``verify``, no field is read."""
    if not (nodes := read_root(path).nodes):
        return f"{METADATA} is missing or has changed"
    for name, node in nodes.items():
        if read_json(path / name / METADATA) != node:
            return f"{name}/{METADATA} is missing or has changed"
    try:
        return _first_bad_chunk(path, nodes, verify)
    except (OSError, ValueError, KeyError, TypeError, MemoryError) as error:
        return f"it cannot be read ({error})"


def _first_bad_chunk(path: Path, nodes: dict[str, Any], verify: bool) -> str:
    import xarray as xr
    from zarr.storage import LocalStore

    result = xr.open_zarr(LocalStore(path, read_only=True), zarr_format=3, consolidated=True, chunks=None)
    for name, node in nodes.items():
        if name in ("time", "snapshot", "x", "y", "z") and not (np.diff(result[name]) > 0).all():
            return f"the coordinate {name} has changed since it was written"
        chunk = node["chunk_grid"]["configuration"]["chunk_shape"]
        due = _due(result, name)
        starts = [range(0, size, step) for size, step in zip(node["shape"], chunk, strict=True)]
        for corner in itertools.product(*starts):
            region = tuple(slice(at, at + step) for at, step in zip(corner, chunk, strict=True))
            key = ".".join([f"{name}/c", *(str(at // step) for at, step in zip(corner, chunk, strict=True))])
            if not (path / key).is_file():
                if due[region[: due.ndim]].any():
                    return f"{key} is missing"
            elif not _has_size(path / key, node["data_type"], math.prod(chunk)) or (
                verify and not _has_recorded_means(result, name, region)
            ):
                return f"{key} has changed since it was written"
    return ""


def _due(result: "xr.Dataset", name: str) -> np.ndarray:
    """Whether each piece of a variable must have been written, over its leading dimensions."""
    if name in result.coords:
        return np.array(True)
    status = result["status"].values
    if result[name].dtype.kind in "OT":
        return np.asarray((status != "not_run") | (result["run_key"].values != ""))
    finished = np.asarray((status == "completed") | (status == "diverged"))
    if name.startswith("mean_") and name.removeprefix("mean_") in result.data_vars:
        name, timed = name.removeprefix("mean_"), False
    elif not (timed := "snapshot" in result[name].dims):
        return finished
    run_file = json.loads(result.attrs["run_file"])
    swept = {result[dim].attrs["key"] for dim in result["status"].dims}
    if any(
        key == "model" or key.startswith("model.fields") for key in swept
    ):  # Not every run need have this field.
        finished = finished & result[f"mean_{name}"].notnull().any("time").values
    if not timed:
        return finished
    return finished[..., None] & _snapshots_due(result, swept, run_file["output"].get("snapshots"))


def _snapshots_due(result: "xr.Dataset", swept: set[str], request: Any) -> np.ndarray:
    """Which snapshots each run is known to have. Runs with ends or outputs of their own lack some."""
    times = result["snapshot"].values
    if any(key == "output" or key.startswith("output.snapshots") for key in swept):
        return np.zeros(len(times), bool)
    if not swept & {"time", "time.t_end"} or isinstance(request, list):
        return np.ones(len(times), bool)
    ends = [result[dim] for dim in result["status"].dims if result[dim].attrs["key"] == "time.t_end"]
    if not ends:
        return times == 0
    end = ends[0].broadcast_like(result["status"]).transpose(*result["status"].dims).values[..., None]
    due = (times == 0) | (times == end)
    if request:
        count = times / request["every"]
        due |= (times < end) & (np.abs(count - count.round()) < 1e-12 * count)
    return due


def _has_size(file: Path, data_type: str, items: int) -> bool:
    if data_type != "string":
        return file.stat().st_size == items * np.dtype(data_type).itemsize
    # Text is stored as the number of items, and then each one's length and bytes.
    data, at = file.read_bytes(), 4
    for _ in range(items):
        at += 4 + int.from_bytes(data[at : at + 4], "little")
    return int.from_bytes(data[:4], "little") == items and at == len(data)


def _has_recorded_means(result: "xr.Dataset", name: str, region: tuple[slice, ...]) -> bool:
    """Whether a chunk of a field has the means that its runs recorded, at the times that both share."""
    if name in result.coords or "snapshot" not in result[name].dims:
        return True
    if "mobility_matrix" in result.attrs["run_file"]:  # Then a field has the round-off of the others too.
        return True
    states = result[name][region]
    runs = region[: result["status"].ndim]
    recorded = result[f"mean_{name}"][runs].reindex(time=states["snapshot"].values).values
    values = states.values.reshape(*recorded.shape, -1)
    with np.errstate(all="ignore"):
        gap = np.abs(np.nansum(values, axis=-1) / (~np.isnan(values)).sum(axis=-1) - recorded)
        scale = np.fmax.reduce(np.abs(values), axis=-1)
        return not (gap > 1e-9 * scale + 1e-290).any()
