"""The one way from a user's file to an array. No reader unpickles, or follows a link to another file."""

import functools
import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from heqcore.datafiles.bundles import read_hdf5, read_matlab, read_npy, read_npz
from heqcore.datafiles.datasets import read_netcdf, read_result
from heqcore.datafiles.images import IMAGE_SUFFIXES, list_slices, read_images
from heqcore.datafiles.levels import AS_STORED, Levels
from heqcore.datafiles.reading import Reading, Warn
from heqcore.datafiles.tables import read_table
from heqcore.datafiles.vtk_files import read_vtk
from heqcore.errors import InputError
from heqcore.space import Grid

_READERS: dict[str, Callable[[Reading], Any]] = {
    ".npy": read_npy,
    ".npz": read_npz,
    ".mat": read_matlab,
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5", ".vtkhdf"), read_hdf5),
    **dict.fromkeys((".nc", ".nc4", ".cdf", ".netcdf"), read_netcdf),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat"), read_table),
    **dict.fromkeys(IMAGE_SUFFIXES, read_images),
    **dict.fromkeys((".vti", ".vtk"), read_vtk),
}
SUFFIXES = (*_READERS, ".zarr")


@dataclass(frozen=True)
class DataFile:
    """Where the values of ``field``, an initial field, a parameter or the mask, are kept.

    With ``labels`` they are a map of grains. With a ``count`` they are so many members of a family.
    ``slices`` are the images of a stack, if the path is a folder of them or a pattern.
    """

    field: str
    path: Path
    variable: str | None = None
    snapshot: float | None = None
    labels: bool = False
    count: int | None = None
    select: tuple[tuple[str, float | str], ...] = ()
    resample: bool = False
    levels: Levels = AS_STORED
    slices: tuple[Path, ...] = ()

    def __post_init__(self) -> None:
        try:
            is_file = self.path.is_file()
            object.__setattr__(self, "slices", () if is_file else list_slices(self.path))
            exists = is_file or self.slices or self.path.is_dir()
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}") from None
        if not exists:
            raise InputError(f"there is no file {self.path}")
        if is_file and self.path.suffix.lower() not in _READERS:
            raise InputError(f"cannot read {self.path.name}: its name must end in {', '.join(_READERS)}")

    @property
    def paths(self) -> tuple[Path, ...]:
        """What must exist on disk, which a pattern itself does not."""
        return self.slices or (self.path,)

    @property
    def is_netcdf(self) -> bool:
        return self.path.is_file() and _READERS[self.path.suffix.lower()] is read_netcdf

    def read(self, grid: Grid | None, warn: Warn = lambda doubt: None) -> Any:
        """The array, DataArray or Picture in the file. One that is too large is refused unread."""
        name = self.path.name
        choices = (self.variable, self.snapshot, dict(self.select), self.labels, self.count, self.resample)
        reading = Reading(self.path, self.field, grid, lambda doubt: warn(f"{name}: {doubt}"), *choices)
        try:
            read = read_result if self.path.is_dir() else _READERS.get(self.path.suffix.lower(), read_images)
            found = read_images(reading, self.slices) if self.slices else read(reading)
            reading.refuse_unused()
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        except Exception as error:  # Each library has its own errors for a damaged file.
            raise InputError(f"cannot read {self.path}: {str(error) or type(error).__name__}") from None
        return found

    def digest(self) -> str:
        """A hash of the content, which neither the file's place nor its date changes."""
        if self.slices:
            return hashlib.sha256(" ".join(map(_file_digest, self.slices)).encode()).hexdigest()
        if not self.path.is_dir():
            return _file_digest(self.path)
        # A recomputed result has other timings but the same field, so only the field counts.
        status = self.path.stat()
        return _field_digest(self, status.st_ino, status.st_mtime_ns)


def _file_digest(path: Path) -> str:
    try:
        status = path.stat()
        return _content_digest(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


@functools.lru_cache(maxsize=4096)
def _content_digest(path: Path, *version: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@functools.lru_cache(maxsize=4096)
def _field_digest(source: DataFile, *version: int) -> str:
    array = source.read(None)
    digest = hashlib.sha256(np.ascontiguousarray(array, dtype=float).data)
    if source.resample:  # Then it also matters where the values are.
        for dim in array.dims:
            digest.update(repr((array[dim].values.tolist(), array[dim].attrs.get("boundary"))).encode())
    return digest.hexdigest()
