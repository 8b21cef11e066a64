"""What a file holds, as a field or a mask: in the grid's order, with its levels mapped, and resampled."""

import functools
import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from heqcore.datafiles.formats import READERS, read_file
from heqcore.datafiles.images import Picture, list_slices
from heqcore.datafiles.interpolation import AxisMap
from heqcore.datafiles.netcdf import FLOAT_FILL
from heqcore.datafiles.reading import Reading, Warn, sides
from heqcore.datafiles.resampling import axis_maps, extended, far_from_known, resample_field, resample_labels
from heqcore.errors import InputError
from heqcore.runfiles.file_block import FileBlock
from heqcore.runfiles.levels import field_values, material
from heqcore.runfiles.placing import in_order, members_on_grid, with_shape
from heqcore.space import Grid
from heqcore.stores.remote import local_copy
from heqcore.urls import shown, url_of


def whole_name(file: Path, directory: Path) -> Path:
    """A URL, or a path that starts from ``directory``."""
    return file if url_of(file) else directory / (file.expanduser() if file.parts[:1] == ("~",) else file)


def on_disk(file: Path) -> Path:
    """The file itself, or a copy of what a URL holds."""
    if not (url := url_of(file)):
        return file
    if shown(url) != url:
        raise InputError(
            f"{shown(url)} has a password or a signature, which the result would record; "
            "give credentials in fsspec's configuration"
        )
    return local_copy(url)


@dataclass(frozen=True)
class DataFile:
    """Where the values of ``name``, an initial field, a parameter or the mask, are kept.

    With a ``count`` they are so many members of a family. ``slices`` are the images of a stack, if the
    path is a folder of them or a pattern. For a URL, ``path`` is a local copy.
    """

    name: str
    block: FileBlock
    count: int | None
    slices: tuple[Path, ...]
    path: Path

    @classmethod
    def find(cls, name: str, block: FileBlock, count: int | None, directory: Path) -> "DataFile":
        """The file that ``block`` names, with a path that starts from ``directory``."""
        given = whole_name(block.file, directory)
        path = on_disk(given)
        try:
            is_file = path.is_file()
            slices = () if is_file else list_slices(path)
            exists = is_file or slices or path.is_dir()
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        if not exists:
            raise InputError(f"there is no file {path}")
        if is_file and path.suffix.lower() not in READERS:
            raise InputError(f"cannot read {path.name}: its name must end in {', '.join(READERS)}")
        return cls(
            name, block.model_copy(update={"file": given}), None if block.labels else count, slices, path
        )

    @property
    def paths(self) -> tuple[Path, ...]:
        """What must exist on disk, which a pattern itself does not."""
        return self.slices or (self.path,)

    def read(self, grid: Grid | None, warn: Warn = lambda doubt: None) -> Any:
        """The array, DataArray or Picture as it is stored."""
        reading = Reading(
            self.path,
            self.name,
            grid,
            lambda doubt: warn(f"{self.path.name}: {doubt}"),
            select=dict(self.block.select or ()),
            count=self.count,
            **self.block.model_dump(include={"variable", "snapshot", "labels", "resample"}),
        )
        return read_file(reading, self.slices)

    def as_field(self, grid: Grid, warn: Warn, inside: np.ndarray | None = None) -> np.ndarray:
        """Floats of the grid's shape, after an axis for the members if they are a family's.

        They are finite unless the grid has a mask. ``inside`` is that mask's cells, over which a masked field
        keeps its mean if it is resampled.
        """
        found, what = self.read(grid, warn), f"the array for {self.name} in {self.path.name}"
        place = functools.partial(self._one_field, inside=inside)
        if self.count is None:
            return place(found, grid, what, warn)
        if isinstance(found, Picture):
            return place(found, grid, what, warn)[None]
        return members_on_grid(found, self.count, grid, what, warn, place, self.block.resample)

    def as_mask(self, grid: Grid, warn: Warn) -> np.ndarray:
        """Whether each cell is material."""
        found, what = self.read(grid, warn), f"the mask in {self.path.name}"
        picture, maps = self._ordered(found, grid, what, warn, as_cells=True)
        is_result = "snapshot" in getattr(found, "coords", ())
        inside = material(picture, self.block, what, warn, is_result)
        return inside if maps is None else resample_labels(inside, maps, grid)

    def _one_field(
        self, found: Any, grid: Grid, what: str, warn: Warn, inside: np.ndarray | None
    ) -> np.ndarray:
        picture, maps = self._ordered(found, grid, what, warn, as_cells=self.block.labels)
        values = picture.values if self.block.labels else field_values(picture, self.block, what, warn)
        if maps is None:
            return values
        if (gaps := np.isnan(values).sum()) and grid.mask is None:
            where = f"{gaps:,} of its {values.size:,} points"
            warn(f"{what} has no value at {where}; the nearest values are taken there")
        elif gaps and inside is not None and (far := (far_from_known(values, maps, grid) & inside).sum()):
            where = f"or near {far:,} cells of the material"
            warn(f"{what} has no value at {where}; the nearest values are taken there")
        if self.block.labels:
            return resample_labels(extended(values, [axis.wraps for axis in maps]), maps, grid)
        return resample_field(values, maps, grid, inside)

    def _ordered(
        self, found: Any, grid: Grid, what: str, warn: Warn, as_cells: bool
    ) -> tuple[Picture, list[AxisMap] | None]:
        """The stored numbers as floats, and where they lie if they are to be resampled."""
        is_image = isinstance(found, Picture)
        picture = found if is_image else Picture(found, None)
        values, places = in_order(picture.values, grid, what, warn, self.block.resample)
        if not self.block.resample or grid.size == 1:
            return picture._replace(values=with_shape(values, grid, what, is_file=True)), None
        values = np.array(values, float).reshape(sides(values.shape))
        values[values == FLOAT_FILL] = np.nan
        maps = axis_maps(values.shape, places, grid, as_cells or is_image, what, warn)
        if (is_infinite := np.isinf(values).any()) or np.isnan(values).all():
            raise InputError(f"{what} {'has infinite values' if is_infinite else 'is NaN throughout'}")
        return picture._replace(values=values), maps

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
    if source.block.resample:  # Then it also matters where the values are.
        for dim in array.dims:
            digest.update(repr((array[dim].values.tolist(), array[dim].attrs.get("boundary"))).encode())
    return digest.hexdigest()
