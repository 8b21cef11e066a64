"""The unfinished work on a run: its snapshots so far, and its last checkpoint."""

import os
import shutil
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from heqcore.errors import InputError
from heqcore.files import whole_file
from heqcore.schemes.checkpoint import RAW, Checkpoint
from heqcore.stores.bundle import MOST_BYTES, pack_arrays, unpack_arrays
from heqcore.stores.chunks import decode, encode
from heqcore.stores.folders import link_or_copy
from heqcore.versions import check_format

CHECKPOINT = "checkpoint.npz"
# A zip file checks each member as it is read, so damage shows as one of these.
_DAMAGE = (OSError, EOFError, KeyError, ValueError, RuntimeError, zipfile.BadZipFile)


class SavedRun(NamedTuple):
    """A checkpoint, and the file of each of its snapshots, or the bytes, by their index and the field's."""

    checkpoint: Checkpoint
    snapshot: Callable[[int, int], Path | bytes | None]

    def chunk(self, index: int, field: int) -> bytes | None:
        """None if it is missing or damaged."""
        try:
            data = found.read_bytes() if isinstance(found := self.snapshot(index, field), Path) else found
        except OSError:
            return None
        return data if data and zlib.crc32(data) == self.checkpoint.checksums[index, field] else None

    def read(self, index: int, shape: tuple[int, ...]) -> np.ndarray:
        """The first rows of a snapshot that is whole, as an array of this shape."""
        return np.array([decode(self.chunk(index, field) or b"", shape[1:]) for field in range(shape[0])])


def read_checkpoint(file: Path, solver: bool = True) -> Checkpoint | None:
    """None if the file is missing or damaged. The ``solver``'s arrays are large, and can be left unread."""
    try:
        with file.open("rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
            check_format(int(archive["format_version"]), file)
            return Checkpoint.from_arrays(archive, solver)
    except InputError:
        raise
    except _DAMAGE:
        return None


class Draft:
    """A folder, which belongs to a ``Store`` and is written under its lock.

    Until the folder is made, snapshots wait in memory. So a short run writes nothing but its result.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self.checkpoint_file = folder, folder / CHECKPOINT
        self.preview_file, self._latest_file = folder / "preview.json", folder / "latest.npz"
        self.on_disk = False
        self._waiting: dict[Path, bytes] = {}
        self.size = 0
        """The bytes of the snapshots that this object was given."""
        self.packed_checkpoint = b""
        """The last checkpoint of a run that is small enough for a bundle."""

    def exists(self) -> bool:
        return self.folder.exists()

    def create(self) -> None:
        """Make the folder, and write what has waited for it."""
        if self.on_disk:
            return
        self.folder.mkdir(parents=True, exist_ok=True)
        self.on_disk = True
        while self._waiting:
            self._write(*self._waiting.popitem())
        if self.packed_checkpoint:
            self._write_arrays(unpack_arrays(self.packed_checkpoint))

    def discard(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def snapshot_file(self, time: float, field: int, dtype: str) -> Path:
        """It is named by its time, which stays the same when t_end is raised.

        Each form has its own name, so that converting a snapshot does not spoil the last checkpoint.
        """
        return self.folder / f"field{field}-at-{float(time)!r}{'' if dtype == RAW else f'.{dtype}'}"

    def read(self, file: Path) -> bytes:
        return file.read_bytes() if self.on_disk else self._waiting[file]

    def _write(self, file: Path, data: bytes) -> None:
        if self.on_disk:
            file.unlink(missing_ok=True)  # It may share its bytes with a finished store.
            file.write_bytes(data)
        else:
            self._waiting[file] = data

    def _keep(self, file: Path, data: bytes, source: Path | None = None) -> int:
        """Write a snapshot's file, or link it to a ``source`` of the same bytes. Returns their checksum."""
        self.size += len(data)
        if self.size > MOST_BYTES:
            self.create()
        if source is None or not self.on_disk:
            self._write(file, data)
        elif source != file:
            link_or_copy(source, file)
        return zlib.crc32(data)

    def write_snapshot(self, time: float, fields: np.ndarray, dtype: str, first: int = 0) -> list[int]:
        """Write the rows from the ``first`` on. Returns the checksum of each one's file."""
        with np.errstate(over="ignore"):
            return [
                self._keep(self.snapshot_file(time, field, dtype), encode(values.astype(dtype, copy=False)))
                for field, values in enumerate(fields, first)
            ]

    def take_snapshot(
        self, saved: SavedRun, index: int, field: int, time: float, shape: tuple[int, ...], dtype: str
    ) -> int | None:
        """Keep a row of a saved run's snapshot under this time. Returns its checksum, or None if damaged."""
        if (data := saved.chunk(index, field)) is None:
            return None
        if saved.checkpoint.dtype != dtype:
            return self.write_snapshot(time, decode(data, shape)[None], dtype, field)[0]
        source = saved.snapshot(index, field)
        return self._keep(
            self.snapshot_file(time, field, dtype), data, source if isinstance(source, Path) else None
        )

    def write_checkpoint(self, checkpoint: Checkpoint, for_bundle: bool = False) -> None:
        arrays = checkpoint.to_arrays()
        if for_bundle and sum(array.nbytes for array in arrays.values()) <= MOST_BYTES:
            self.packed_checkpoint = pack_arrays(arrays)
            if not self.on_disk:
                return
        self.create()
        self._write_arrays(arrays)

    def _write_arrays(self, arrays: dict[str, np.ndarray]) -> None:
        with whole_file(self.checkpoint_file) as new, new.open("wb") as stream:
            np.savez(stream, **arrays)  # type: ignore[arg-type]
            # A power cut must not leave half of this one in place of a good one.
            if self.checkpoint_file.exists():
                stream.flush()
                os.fsync(stream.fileno())

    def write_latest(self, t: float, fields: np.ndarray) -> None:
        """The fields at a checkpoint. They are only for pictures, so single precision serves."""
        with whole_file(self._latest_file) as new, new.open("wb") as stream, np.errstate(over="ignore"):
            np.savez(stream, t=t, fields=fields.astype(np.float32))

    def latest(self) -> tuple[float, np.ndarray] | None:
        try:
            with (
                self._latest_file.open("rb") as stream,
                np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive,
            ):
                return float(archive["t"]), archive["fields"].astype(float)
        except _DAMAGE:
            return None

    def position(self) -> Checkpoint | None:
        """The checkpoint without the solver's arrays."""
        return read_checkpoint(self.checkpoint_file, solver=False)

    def saved(self) -> SavedRun | None:
        if (checkpoint := read_checkpoint(self.checkpoint_file)) is None:
            return None
        return SavedRun(
            checkpoint,
            lambda index, field: self.snapshot_file(checkpoint.snapshots[index], field, checkpoint.dtype),
        )
