"""Arrays from .npy, .mat, NetCDF, CSV and image files and from earlier results. No reader unpickles."""

import functools
import hashlib
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from heqcore.datafiles.axis_signs import with_coordinates
from heqcore.datafiles.images import read_labels
from heqcore.datafiles.matlab import list_variables, read_matrix
from heqcore.datafiles.netcdf import open_netcdf
from heqcore.datafiles.tables import read_table
from heqcore.datafiles.text import decode
from heqcore.errors import InputError
from heqcore.expressions import nearest
from heqcore.stores import Store

# Takes a reason to doubt that an input is read as it was meant.
Warn = Callable[[str], None]


@dataclass(frozen=True)
class DataFile:
    """Where the values of ``field``, an initial field or a parameter, are kept.

    With ``labels`` they are a map of grains. With a ``count`` they are so many members of a family.
    """

    field: str
    path: Path
    variable: str | None = None
    snapshot: float | None = None
    labels: bool = False
    count: int | None = None

    def __post_init__(self) -> None:
        try:
            kind = "folder" if self.path.is_dir() else "file" if self.path.is_file() else None
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}") from None
        if kind is None:
            raise InputError(f"there is no file {self.path}")
        suffixes = [suffix for suffix, reader in _READERS.items() if self.labels or reader is not _image]
        if kind == "file" and (suffix := self.path.suffix.lower()) not in suffixes:
            hint = "; an image is read only as a family's grains, with labels: true" * (suffix in _READERS)
            raise InputError(
                f"cannot read {self.path.name}: its name must end in {', '.join(suffixes)}{hint}"
            )

    @property
    def is_netcdf(self) -> bool:
        return self.path.is_file() and _READERS[self.path.suffix.lower()] is _labelled

    def read(self, shape: tuple[int, ...], warn: Warn = lambda doubt: None) -> Any:
        """The array or DataArray in the file. One with more values than ``shape`` may be refused unread."""
        reader = _labelled if self.path.is_dir() else _READERS[self.path.suffix.lower()]
        if self.snapshot is not None and reader is not _labelled:
            raise InputError(f"{self.path.name} has no snapshots to choose from")
        if self.variable is not None and reader not in (_labelled, _mat):
            raise InputError(f"{self.path.name} has no variables to choose from")
        try:
            return reader(self, shape, lambda doubt: warn(f"{self.path.name}: {doubt}"))
        except InputError as error:
            raise InputError(f"{self.path.name}: {error}") from None
        except Exception as error:  # Each library has its own errors for a damaged file.
            raise InputError(f"cannot read {self.path}: {str(error) or type(error).__name__}") from None

    def digest(self) -> str:
        """A hash of the content, which neither the file's place nor its date changes."""
        status = self.path.stat()
        if self.path.is_dir():
            # A recomputed result has other timings but the same field, so only the field counts.
            return _field_digest(self, status.st_ino, status.st_mtime_ns)
        try:
            return _file_digest(self.path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}") from None

    def choose(self, names: Collection[str], candidates: Collection[str]) -> str:
        """The variable asked for; or else the one named as the field, or the only candidate."""
        wanted = self.variable or self.field
        if wanted in names:
            return wanted
        if self.variable is None and len(candidates) == 1:
            return next(iter(candidates))
        if not names:
            raise InputError("it holds no array")
        raise InputError(f"it has no variable {wanted!r}; set 'variable' ({nearest(wanted, names)})")


@functools.lru_cache(maxsize=4096)
def _file_digest(path: Path, *version: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@functools.lru_cache(maxsize=4096)
def _field_digest(source: DataFile, *version: int) -> str:
    return hashlib.sha256(np.ascontiguousarray(source.read(()), dtype=float).data).hexdigest()


def _check_size(source: DataFile, found: tuple[int, ...], shape: tuple[int, ...]) -> None:
    if shape and math.prod(found) > math.prod(shape) * (source.count or 1):
        family = f", and the family has count: {source.count}" if source.count else ""
        raise InputError(f"its shape is {tuple(found)}, but the grid's is {shape}{family}")


def _npy(source: DataFile, shape: tuple[int, ...], warn: Warn) -> np.ndarray:
    try:
        return np.lib.format.open_memmap(source.path, mode="r")
    except ValueError as error:
        raise InputError(
            f"it is not a whole .npy file of numbers, and pickles are never read ({error})"
        ) from None


def _mat(source: DataFile, shape: tuple[int, ...], warn: Warn) -> np.ndarray:
    variables = list_variables(source.path)
    matrices = [name for name, found in variables.items() if found.numeric and math.prod(found.shape) > 1]
    name = source.choose(variables, matrices)
    if not variables[name].numeric:
        raise InputError(f"{name} is of MATLAB's class {variables[name].kind}, not a full matrix of numbers")
    _check_size(source, variables[name].shape, shape)
    return read_matrix(source.path, name)


def _labelled(source: DataFile, shape: tuple[int, ...], warn: Warn) -> Any:
    path = source.path
    with Store(path).open(verify=True) if path.is_dir() else open_netcdf(path) as dataset:
        arrays = {str(name): array for name, array in dataset.data_vars.items()}
        fields = [name for name, array in arrays.items() if "snapshot" in array.dims]
        shaped = [name for name in arrays if arrays[name].ndim]
        located = with_coordinates(dataset, keep=[source.variable or source.field, *fields])
        data = [name for name in shaped if name in located.data_vars]
        name = source.choose(arrays, fields or data or shaped)
        array = located[name] if name in data else arrays[name]
        if "snapshot" in array.dims and array.sizes["snapshot"]:
            times = array["snapshot"].values
            wanted = times[-1] if source.snapshot is None else source.snapshot
            index = int(np.abs(times - wanted).argmin())
            if not math.isclose(times[index], wanted, rel_tol=1e-9):
                raise InputError(f"it has no snapshot at t = {wanted:g}; the nearest is {times[index]:g}")
            array = array.isel(snapshot=index)
        elif source.snapshot is not None:
            raise InputError("it has no snapshots to choose from")
        _check_size(source, array.shape, shape)
        return array.load()


def _csv(source: DataFile, shape: tuple[int, ...], warn: Warn) -> np.ndarray:
    shape = (source.count, *shape) if source.count else shape
    if source.path.stat().st_size > 100 * math.prod(shape) + 1_000_000:
        raise InputError(f"it is far too large for a grid of shape {shape}")
    return read_table(decode(source.path.read_bytes()), shape, warn)


def _image(source: DataFile, shape: tuple[int, ...], warn: Warn) -> np.ndarray:
    return read_labels(source.path, shape)


_READERS: dict[str, Callable[[DataFile, tuple[int, ...], Warn], Any]] = {
    ".npy": _npy,
    ".mat": _mat,
    **dict.fromkeys((".nc", ".nc4", ".cdf", ".netcdf"), _labelled),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat"), _csv),
    **dict.fromkeys((".png", ".tif", ".tiff"), _image),
}
