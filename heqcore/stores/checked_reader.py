"""A zarr store that gives the files as they were when it was opened, or an error.

A lazy Dataset reads its chunks long after it was opened. With a plain store, a chunk of a newer run at
the same path would pass for its own, and a chunk that is gone would read as NaN.
"""

import asyncio
from collections.abc import Iterator, Mapping
from pathlib import Path

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest
from zarr.buffer import cpu
from zarr.storage import MemoryStore

from heqcore.errors import InputError
from heqcore.stores.manifest import Checksums, size_and_checksum


class CheckedFiles(Mapping[str, Buffer]):
    """The files of the folder ``root``, which holds just those that ``checksums`` names.

    For a store with no checksums, each file's present size and date stand in. All of this is pickled with
    the store, so a dask worker makes the same checks, and dask never confuses two results at one path.
    """

    def __init__(self, root: Path, checksums: Checksums | None) -> None:
        self.root = root.resolve()
        self.by_date = checksums is None
        if checksums is None:
            files = filter(Path.is_file, sorted(self.root.rglob("*")))
            checksums = {file.relative_to(self.root).as_posix(): _size_and_date(file) for file in files}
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
        file, expected = self.root / name, self.expected[name]
        try:
            data = file.read_bytes()
            if (_size_and_date(file) if self.by_date else size_and_checksum(data)) == expected:
                return cpu.Buffer.from_bytes(data)
            fault = "has changed"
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


def _size_and_date(file: Path) -> tuple[int, int]:
    status = file.stat()
    return status.st_size, status.st_mtime_ns
