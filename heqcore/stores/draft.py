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
from heqcore.schemes.checkpoint import Checkpoint
from heqcore.stores.folders import link_or_copy
from heqcore.stores.manifest import checksum
from heqcore.versions import check_format

CHECKPOINT = "checkpoint.npz"
# A zip file checks each member as it is read, so damage shows as one of these.
_DAMAGE = (OSError, EOFError, KeyError, ValueError, RuntimeError, zipfile.BadZipFile)


class SavedRun(NamedTuple):
    """A checkpoint, and the file of each of its snapshots by their index and the field's."""

    checkpoint: Checkpoint
    snapshot_file: Callable[[int, int], Path]

    def is_whole(self, index: int, field: int) -> bool:
        file = self.snapshot_file(index, field)
        return file.is_file() and checksum(file) == self.checkpoint.checksums[index, field]

    def read(self, index: int, shape: tuple[int, ...]) -> np.ndarray:
        """The first rows of a snapshot, as an array of this shape."""
        files = (self.snapshot_file(index, field) for field in range(shape[0]))
        return np.array([np.fromfile(file, "<f8") for file in files]).reshape(shape)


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
    """A folder, which belongs to a ``Store`` and is written under its lock."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.checkpoint_file = folder, folder / CHECKPOINT
        self.preview_file, self._latest_file = folder / "preview.json", folder / "latest.npz"

    def exists(self) -> bool:
        return self.folder.exists()

    def create(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)

    def discard(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def snapshot_file(self, time: float, field: int) -> Path:
        """It is named by its time, which stays the same when t_end is raised."""
        return self.folder / f"field{field}-at-{float(time)!r}"

    def write_snapshot(self, time: float, fields: np.ndarray, first: int = 0) -> list[int]:
        """Write the rows from the ``first`` on. Returns the checksum of each one's file."""
        checksums = []
        for field, values in enumerate(fields, first):
            data, file = np.ascontiguousarray(values, "<f8").data, self.snapshot_file(time, field)
            file.unlink(missing_ok=True)  # It may share its bytes with a finished store.
            file.write_bytes(data)
            checksums.append(zlib.crc32(data))
        return checksums

    def take_snapshots(self, saved: SavedRun, indices: np.ndarray, times: np.ndarray, rows: range) -> bool:
        """Keep these rows of a saved run's snapshots, under these times. False if one is damaged."""
        for time, index in zip(times, indices, strict=False):
            for field in rows:
                source, target = saved.snapshot_file(index, field), self.snapshot_file(time, field)
                if not saved.is_whole(index, field):
                    return False
                if source != target:
                    link_or_copy(source, target)
        return True

    def write_checkpoint(self, checkpoint: Checkpoint) -> None:
        with whole_file(self.checkpoint_file) as new, new.open("wb") as stream:
            np.savez(stream, **checkpoint.to_arrays())  # type: ignore[arg-type]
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
            checkpoint, lambda index, field: self.snapshot_file(checkpoint.snapshots[index], field)
        )
