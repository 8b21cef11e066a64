"""A zarr store that gives the files as they were when it was opened, or an error.

A lazy Dataset reads its chunks long after it was opened. With a plain store, a chunk of a newer run at
the same path would pass for its own, and a chunk that is gone would read as NaN.
"""

import asyncio
from collections.abc import AsyncIterator, Iterable
from pathlib import Path
from typing import Any, NoReturn

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store
from zarr.storage import MemoryStore

from heqcore.errors import InputError
from heqcore.stores.manifest import Checksums, size_and_checksum


class CheckedReader(Store):
    """Reads the folder ``root``, which holds just the files that ``checksums`` names.

    For a store with no checksums, each file's present size and date stand in. All of this is pickled with
    the store, so a dask worker makes the same checks, and dask never confuses two results at one path.
    """

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, root: Path, checksums: Checksums | None) -> None:
        super().__init__(read_only=True)
        self.root = root.resolve()
        self.by_date = checksums is None
        if checksums is None:
            files = filter(Path.is_file, sorted(self.root.rglob("*")))
            checksums = {file.relative_to(self.root).as_posix(): _size_and_date(file) for file in files}
        self.expected = {name: tuple(entry) for name, entry in checksums.items()}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CheckedReader) and (self.root, self.expected) == (other.root, other.expected)

    def __str__(self) -> str:
        return str(self.root)

    def _read(self, name: str) -> bytes:
        file = self.root / name
        try:
            data = file.read_bytes()
            if (_size_and_date(file) if self.by_date else size_and_checksum(data)) == self.expected[name]:
                return data
            fault = "has changed"
        except OSError as error:
            fault = f"cannot be read ({error.strerror})"
        raise InputError(
            f"{self.root} is damaged, or was replaced or deleted after this result was opened: {name} "
            f"{fault}. The command that made it mends damage. To keep a result's values whatever becomes "
            "of its store, call .load() on it first."
        )

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if key not in self.expected:
            return None
        # Only a whole file can be checked, so any range is cut from it in memory.
        whole = prototype.buffer.from_bytes(await asyncio.to_thread(self._read, key))
        return await MemoryStore({key: whole}).get(key, prototype, byte_range)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return key in self.expected

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for name in self.expected:
            if name.startswith(prefix):
                yield name

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        folder = f"{prefix.rstrip('/')}/".lstrip("/")
        inside = [name.removeprefix(folder) async for name in self.list_prefix(folder)]
        for entry in dict.fromkeys(name.partition("/")[0] for name in inside):
            yield entry

    async def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(f"{self.root} is a result, which cannot be written to")

    set = delete = _refuse
    # The first releases of zarr 3.1 ask for these two as well.
    set_partial_values = _refuse
    supports_partial_writes = False


def _size_and_date(file: Path) -> tuple[int, int]:
    status = file.stat()
    return status.st_size, status.st_mtime_ns
