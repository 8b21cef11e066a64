"""An array among others, as in HDF5 and .npz files, where those beside it may be its times and positions."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from heqcore.datafiles.reading import TIME_NAMES, Reading, Shape
from heqcore.errors import InputError
from heqcore.space import AXES


class Stored(Protocol):
    """An array that is read only when it is indexed."""

    shape: Shape
    dtype: np.dtype

    def __getitem__(self, index: Any) -> Any: ...


def is_data(name: str, item: Stored) -> bool:
    return _is_numeric(item) and math.prod(item.shape) > 1 and name.lower() not in (*AXES, *TIME_NAMES)


def _is_numeric(item: Stored) -> bool:
    return item.dtype.kind in "biuf"


def read_from_bundle(
    item: Stored, beside: Mapping[str, Stored], reading: Reading, axes: Sequence[tuple[str, Any]] = ()
) -> Any:
    """One state of ``item``. ``axes`` has the label and the points of each axis, if the file gives them."""
    if not _is_numeric(item):
        kind = "complex numbers" if item.dtype.kind == "c" else f"values of type {item.dtype}"
        raise InputError(f"the array must hold real numbers, but holds {kind}")
    beside = {name.lower(): other for name, other in beside.items() if _is_numeric(other)}
    axes = list(axes) or [("", None)] * len(item.shape)
    shape, index = list(item.shape), [slice(None)] * len(item.shape)
    if chosen := _one_time(item.shape, beside, axes, reading):
        along, index[along] = chosen  # type: ignore[call-overload]
        del shape[along], axes[along]
    reading.check_size(shape)
    return _labelled(np.asarray(item[tuple(index)]), beside, axes, reading)


def _one_time(
    shape: Shape, beside: Mapping[str, Stored], axes: Sequence[tuple[str, Any]], reading: Reading
) -> tuple[int, int] | None:
    """The axis of time and the index along it, if the array is a series."""
    extra = reading.has_extra_axis(shape)
    if not shape or not (extra or "snapshot" in reading.unused or "index" in reading.select):
        return None
    named = [at for at, (label, _) in enumerate(axes) if label.lower() in TIME_NAMES]
    along = named[0] if named else 0
    if (index := reading.choose_index("index", shape[along])) is not None:
        return along, index
    clocks = [axes[along][1] if named else None, *map(beside.get, TIME_NAMES)]
    for times in (clock for clock in clocks if clock is not None and len(clock.shape) == 1):
        ends = [at for at in named or (0, len(shape) - 1) if shape[at] == times.shape[0]]
        if ends:
            fitting = [at for at in ends if reading.fits(shape[:at] + shape[at + 1 :])]
            along = (fitting or ends)[0]
            reading.check_size(shape[:along] + shape[along + 1 :])
            reading.check_memory(times.shape, 32)
            return along, reading.choose_time(np.asarray(times[()]))
    if extra:
        raise InputError(
            f"its shape is {shape}, but the grid's is {reading.shape}, and no array named time or t beside "
            "it gives times; to choose along its first axis, write select: {index: -1}"
        )
    return None


def _labelled(
    values: np.ndarray, beside: Mapping[str, Stored], axes: Sequence[tuple[str, Any]], reading: Reading
) -> Any:
    """The values with what the file says of their axes. If it says nothing, they are x, y, z."""
    dims = [label or f"dim_{at}" for at, (label, _) in enumerate(axes)]
    coords: dict[str, Any] = {
        dim: points[()]
        for dim, size, (_, points) in zip(dims, values.shape, axes, strict=True)
        if points is not None and points.shape == (size,)
    }
    if not any(label for label, _ in axes):
        first = int(reading.count is not None and values.ndim > 1)
        names, shape = AXES[: values.ndim - first], values.shape[first:]
        shapes = [beside[name].shape if name in beside else None for name in names]
        if shapes == [shape] * len(names):
            coords = {name: (dims[first:], beside[name][()]) for name in names}
        elif shapes in (lines := [(size,) for size in shape], lines[::-1]):
            dims[first:] = names if shapes == lines else names[::-1]
            coords = {name: beside[name][()] for name in names}
        if not coords:
            return values
    import xarray as xr

    return xr.DataArray(values, dims=dims, coords=coords)
