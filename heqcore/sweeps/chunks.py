"""One array of a sweep's result, written as zarr chunks with only one of them in memory."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from heqcore.stores.manifest import size_and_checksum
from heqcore.stores.zarr_layout import array_metadata, encode

# Small runs share a chunk of about 2 MB, since a reader pays for each file.
_CHUNK_ITEMS = 2**18


class ChunkedArray:
    """An array that is filled piece by piece, in the order of its ``leading`` indices.

    A piece spans all the other axes. A chunk that gets no piece is not written, and reads as ``fill``.
    If the pieces are ``sparse``, each has its own.
    ``checksums`` has those that were, by their names inside the store.
    """

    def __init__(
        self,
        folder: Path,
        sizes: dict[str, int],
        leading: int,
        fill: Any,
        attrs: dict[str, Any],
        sparse: bool,
    ) -> None:
        self.folder, self.fill = folder, fill
        self.dtype = np.dtype(object if isinstance(fill, str) else type(fill))
        shape = tuple(sizes.values())
        # A chunk is a stretch of consecutive pieces, so it is finished when a piece falls outside it.
        self.chunk = [max(size, 1) for size in shape]
        for axis in range(leading):
            room = 0 if sparse else _CHUNK_ITEMS // math.prod(self.chunk[axis + 1 :])
            self.chunk[axis] = min(self.chunk[axis], max(room, 1))
        self.metadata = array_metadata(
            tuple(sizes), shape, np.dtype(int if fill is False else self.dtype), attrs
        )
        self.metadata["chunk_grid"]["configuration"]["chunk_shape"] = self.chunk
        if self.dtype.kind in "bO":
            self.metadata.update(fill_value=fill, data_type="bool" if fill is False else "string")
        self.position: tuple[int, ...] | None = None
        self.buffer = np.empty(0)
        self.checksums: dict[str, tuple[int, int]] = {}
        folder.mkdir()

    def put(self, index: tuple[int, ...], values: Any, places: tuple[np.ndarray, ...] = ()) -> None:
        """Set the piece at ``index``, or only its ``places`` along each of the other axes."""
        position = tuple(at // size for at, size in zip(index, self.chunk, strict=False))
        if position != self.position:
            self.flush()
            self.position, self.buffer = position, np.full(self.chunk, self.fill, self.dtype)
        inside = tuple(at % size for at, size in zip(index, self.chunk, strict=False))
        where: tuple[Any, ...] = (*inside, *np.ix_(*places))
        self.buffer[where] = values() if callable(values) else values

    def flush(self) -> None:
        if self.position is None:
            return
        position = (*self.position, *[0] * (len(self.chunk) - len(self.position)))
        name, data = ".".join(map(str, ("c", *position))), encode(self.buffer)
        (self.folder / name).write_bytes(data)
        self.checksums[f"{self.folder.name}/{name}"] = size_and_checksum(data)
        self.position, self.buffer = None, np.empty(0)
