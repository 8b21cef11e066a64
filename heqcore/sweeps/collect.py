"""The runs of a sweep collected into one zarr store, with only a chunk of each array in memory."""

import math
import operator
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from heqcore.errors import InputError
from heqcore.stores import Store, StoreState
from heqcore.stores.chunks import encode
from heqcore.stores.gather import Gathering, outer_index
from heqcore.stores.json_layout import PackedRun
from heqcore.stores.manifest import seal, size_and_checksum
from heqcore.stores.remote import Remote
from heqcore.stores.sweep_output import CHECKSUM_FILE, CHECKSUM_GROUP, MARK
from heqcore.stores.zarr_layout import GROUP, array_metadata, metadata_files
from heqcore.sweeps.plan import Plan
from heqcore.sweeps.store import RunStore
from heqcore.versions import FORMAT_VERSION

# Small runs share a chunk of about 2 MB, since a reader pays for each file.
_CHUNK_ITEMS = 2**18


class ChunkedArray:
    """An array that is filled piece by piece, in the order of its ``leading`` indices.

    A piece spans all the other axes. A chunk that gets no piece is not written, and reads as ``fill``.
    ``checksums`` has those that were, by their names inside the store.
    """

    def __init__(
        self,
        folder: Path,
        sizes: dict[str, int],
        leading: int,
        fill: Any,
        attrs: dict[str, Any],
    ) -> None:
        self.folder, self.fill = folder, fill
        self.dtype = np.dtype(object if isinstance(fill, str) else type(fill))
        shape = tuple(sizes.values())
        # A chunk is a stretch of consecutive pieces, so it is finished when a piece falls outside it.
        self.chunk = [max(size, 1) for size in shape]
        items = _CHUNK_ITEMS // 64 if isinstance(fill, str) else _CHUNK_ITEMS
        for axis in range(leading):
            room = items // math.prod(self.chunk[axis + 1 :])
            self.chunk[axis] = min(self.chunk[axis], max(room, 1))
        if self.dtype.kind == "O" and folder.name not in sizes:
            # With this, xarray reads text as objects. It cannot merge NumPy's own strings, which lack a NaN.
            attrs = attrs | {"missing_value": "<missing>"}
        self.metadata = array_metadata(tuple(sizes), shape, self.dtype, attrs, self.chunk)
        if isinstance(fill, str):
            self.metadata["fill_value"] = fill
        self.position: tuple[int, ...] | None = None
        self.buffer = np.empty(0)
        self.checksums: dict[str, tuple[int, int]] = {}
        folder.mkdir()

    def put(self, index: tuple[int, ...], values: Any, places: tuple[np.ndarray, ...] = ()) -> None:
        """Set the piece at ``index``, or only its ``places`` along each of the other axes."""
        position = tuple(map(operator.floordiv, index, self.chunk))
        if position != self.position:
            self.flush()
            self.position, self.buffer = position, np.full(self.chunk, self.fill, self.dtype)
        where: tuple[Any, ...] = (*map(operator.mod, index, self.chunk), *outer_index(places))
        self.buffer[where] = values() if callable(values) else values

    def flush(self) -> None:
        if self.position is None:
            return
        position = (*self.position, *[0] * (len(self.chunk) - len(self.position)))
        name, data = ".".join(map(str, ("c", *position))), encode(self.buffer)
        (self.folder / name).write_bytes(data)
        self.checksums[f"{self.folder.name}/{name}"] = size_and_checksum(data)
        self.position, self.buffer = None, np.empty(0)


def check_output(path: Path) -> None:
    """Refuse a path that holds anything but an earlier result of a sweep."""
    if path.exists() and not Store(path).is_sweep() and not (path.is_dir() and not any(path.iterdir())):
        raise InputError(
            f"{path} exists and is not the result of a sweep, so it is left as it is; choose another path"
        )


def collect(
    plan: Plan, store: RunStore, states: Mapping[str, StoreState], output: Path, remote: Remote | None = None
) -> None:
    """Replace ``output`` with the sweep's result, whole or not at all, and move it to any ``remote``."""
    target, runs = Store(output), plan.runs
    with target.writing(wait=True):
        check_output(output)
        # Listing a folder makes a network file system forget that the new runs were absent.
        store.entries()
        with target.replacing() as folder:
            gathering = Gathering(
                plan.layout,
                states,
                lambda key: PackedRun(store.path(key)) if states[key].finished else None,
                lambda name, *description: ChunkedArray(folder / name, *description),
                {key: run.spec for key, run in runs.items()},
            )
            _finish(folder, gathering.arrays, gathering.fill())
        if remote:
            remote.upload(output)
            with target.replacing():  # The empty folder shows that the runs are in use.
                pass


def _finish(folder: Path, arrays: Mapping[str, ChunkedArray], attrs: dict[str, Any]) -> None:
    """Write the last chunks, the metadata, and the checksums of all."""
    files: dict[str, tuple[int, int]] = {}
    for array in arrays.values():
        array.flush()
        files |= array.checksums
    nodes = {name: array.metadata for name, array in arrays.items()} | {CHECKSUM_GROUP: GROUP}
    (folder / CHECKSUM_GROUP).mkdir()
    for name, data in (*metadata_files(nodes, attrs), (MARK, b"")):
        (folder / name).write_bytes(data)
        files[name] = size_and_checksum(data)
    (folder / CHECKSUM_FILE).write_bytes(seal({"format_version": FORMAT_VERSION, "files": files}))
