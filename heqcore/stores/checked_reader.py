"""A zarr store that gives the files as they were when it was opened, or an error.

A lazy Dataset reads its chunks long after it was opened. With a plain store, a chunk of a newer run at
the same path would pass for its own, and a chunk that is gone would read as NaN.
"""

import asyncio
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Protocol

import xarray as xr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest
from zarr.buffer import cpu
from zarr.storage import MemoryStore

from heqcore.errors import InputError
from heqcore.stores.manifest import Checksums, size_and_checksum


class Elsewhere(Protocol):
    def read(self, name: str) -> bytes | None: ...


class CheckedFiles(Mapping[str, Buffer]):
    """The files of the folder ``root``, which holds just those that ``checksums`` names.

    For a store with no checksums, each file's present size and date stand in. All of this is pickled with
    the store, so a dask worker makes the same checks, and dask never confuses two results at one path.
    """

    def __init__(self, root: Path | Elsewhere, checksums: Checksums | None) -> None:
        self.root, self.by_date = root, checksums is None
        if checksums is None:
            assert isinstance(root, Path)
            files = filter(Path.is_file, sorted(root.rglob("*")))
            checksums = {file.relative_to(root).as_posix(): _size_and_date(file) for file in files}
        self.expected = {name: tuple(entry) for name, entry in checksums.items()}

    def __len__(self) -> int:
        return len(self.expected)

    def __iter__(self) -> Iterator[str]:
        return iter(self.expected)

    def __contains__(self, name: object) -> bool:
        return name in self.expected

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CheckedFiles) and vars(self) == vars(other)

    def __getitem__(self, name: str) -> Buffer:
        root, expected = self.root, self.expected[name]
        try:
            data = (root / name).read_bytes() if isinstance(root, Path) else root.read(name)
            dated = self.by_date and isinstance(root, Path) and _size_and_date(root / name)
            if data is not None and (dated or size_and_checksum(data)) == expected:
                return cpu.Buffer.from_bytes(data)
            fault = "is missing" if data is None else "has changed"
        except OSError as error:
            fault = f"cannot be read ({error.strerror})"
        raise InputError(
            f"{self.root} is damaged, or was replaced or deleted after this result was opened: {name} "
            f"{fault}. The command that made it mends damage. To keep a result's values whatever becomes "
            "of its store, call .load() on it first."
        )


class CheckedReader(MemoryStore):
    def __init__(self, files: CheckedFiles) -> None:
        super().__init__(files, read_only=True)  # type: ignore[arg-type]
        self._files = files

    async def get(
        self, key: str, prototype: BufferPrototype | None = None, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        """zarr asks for all chunks on one thread, so each is read and checked on another."""
        whole = await asyncio.to_thread(self._files.get, key)
        return None if whole is None else await MemoryStore({key: whole}).get(key, prototype, byte_range)


def open_checked(files: CheckedFiles, consolidated: bool) -> xr.Dataset:
    try:
        # A store of zarr's version 2 may name the pickle codec, which runs code.
        result = xr.open_zarr(CheckedReader(files), zarr_format=3, consolidated=consolidated)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"cannot read {files.root}: {error}") from None
    if result.attrs.get("kind") == "sweep":  # Format 1 did not ask for text that xarray can merge.
        result.update({name: each.astype(object) for name, each in result.items() if each.dtype.kind == "T"})
    result.encoding["source"] = str(files.root)
    return result


def _size_and_date(file: Path) -> tuple[int, int]:
    status = file.stat()
    return status.st_size, status.st_mtime_ns
