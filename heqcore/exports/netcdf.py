"""Whole results as NetCDF-4."""

import io
import json
import math
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr

from heqcore.analysis.fields import field_names, has_mask, material
from heqcore.files import whole_file
from heqcore.stores.variables import giving_way

SLAB_ITEMS = 2**21
FLAGS = "outside material"
# xarray refuses a mixture of NumPy's strings and Python's.
_PLAIN_TEXT = np.vectorize(str, otypes=[object])


def write_netcdf(result: xr.Dataset, path: str | PathLike[str]) -> None:
    plain = _with_mask(result).drop_encoding()
    # Text must be in memory for xarray to see that it is text; it is small.
    texts = {
        name: variable.copy(data=_PLAIN_TEXT(variable.values))
        for name, variable in plain.variables.items()
        if variable.dtype.kind in "OT"
    }
    plain = plain.assign(texts)
    plain.attrs = {name: _attribute(value) for name, value in plain.attrs.items()}
    with whole_file(path) as partial, _Sink(partial) as sink:
        with h5netcdf.File(sink, "w") as file:
            plain.dump_to_store(xr.backends.H5NetCDFStore(file, mode="w"), writer=sink)
        sink.raise_failure()


def _with_mask(result: xr.Dataset) -> xr.Dataset:
    """Add each run's material as flags of the CF conventions. A coordinate is not taken for a field."""
    if not has_mask(result) or not result.sizes.get("snapshot", 1) or not field_names(result):
        return result
    if any(coordinate.attrs.get("flag_meanings") == FLAGS for coordinate in result.coords.values()):
        return result
    inside = material(result)
    inside = inside.any("snapshot") if "snapshot" in inside.dims else inside
    attrs = {"long_name": "material", "flag_values": np.array([0, 1], np.int8), "flag_meanings": FLAGS}
    name = giving_way("mask", map(str, result.variables))
    return result.assign_coords({name: (inside.dims, inside.data.astype(np.int8), attrs)})


def _attribute(value: Any) -> Any:
    """NetCDF attributes are numbers or text, so anything else becomes JSON."""
    return json.dumps(value) if value is None or isinstance(value, bool | dict | list) else value


def _slabs(shape: tuple[int, ...], items: int) -> Iterator[tuple[slice, ...]]:
    """Regions of at most ``items`` values, which follow each other in C order and cover the array."""
    if not math.prod(shape):
        return
    whole = next(axis for axis in range(len(shape) + 1) if math.prod(shape[axis:]) <= items)
    if whole == 0:
        yield (slice(None),) * len(shape)
        return
    step = items // math.prod(shape[whole:])
    for outer in np.ndindex(shape[: whole - 1]):
        for start in range(0, shape[whole - 1], step):
            stop = min(start + step, shape[whole - 1])
            yield (*(slice(at, at + 1) for at in outer), slice(start, stop))


class _Sink(io.FileIO):
    """A file that keeps its write errors from HDF5, which crashes when it closes a file after one.

    From the first error on, writes go to memory. ``add`` raises the error, so that they stay few.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.failure: OSError | None = None
        self.unwritten: list[tuple[int, bytes]] = []

    def add(self, source: Any, target: Any, region: None = None) -> None:
        """Copy the values of a variable into the file, for xarray."""
        chunk = math.prod(getattr(source, "chunksize", ()))
        for slab in _slabs(source.shape, max(SLAB_ITEMS, chunk)):
            target[slab or ...] = np.asarray(source[slab or ...])
            self.raise_failure()

    def raise_failure(self) -> None:
        if self.failure:
            raise self.failure

    def write(self, data: Any) -> int:
        start, view = self.tell(), memoryview(data).cast("B")
        try:
            while not self.failure and (done := self.tell() - start) < len(view):
                super().write(view[done:])
        except OSError as error:
            self.failure = error.with_traceback(None)
        if self.failure:
            self.unwritten.append((start, bytes(view)))
            self.seek(start + len(view))
        return len(view)

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        for at, data in self.unwritten:
            low, high = max(at, start), min(at + len(data), start + len(view))
            if low < high:
                view[low - start : high - start] = data[low - at : high - at]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
        return size or 0
