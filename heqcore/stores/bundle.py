"""A small run of a sweep as one file: its manifest on a line, and then the files that this names.

As a folder it would take a dozen files and folders, and more time than its steps.
"""

import itertools
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from heqcore.stores.chunks import compress, expand
from heqcore.stores.manifest import (
    MANIFEST,
    RESTART,
    Checksums,
    seal,
    size_and_checksum,
    unseal,
    unseal_bytes,
)

# A run with more bytes than this stays a folder, to which its snapshots are linked and not copied.
MOST_BYTES = 16_000_000
PACKED_CHECKPOINT = f"{RESTART}/checkpoint"


def bundle(manifest: dict[str, Any], files: Mapping[str, bytes], known: Checksums) -> bytes:
    """The checksums that are ``known`` from when a file was first written are kept."""
    checksums = {name: known.get(name) or size_and_checksum(data) for name, data in files.items()}
    return b"".join([seal(manifest | {"files": checksums}), b"\n", *files.values()])


class RunFiles:
    """The files of a finished run, in a bundle or a folder. The ``manifest`` is empty if it is damaged."""

    def __init__(self, path: Path) -> None:
        self.path, self._starts = path, {}
        try:
            with path.open("rb") as stream:
                line = stream.readline(MOST_BYTES)
        except OSError:
            self.manifest = unseal(path / MANIFEST)
            return
        self.manifest = unseal_bytes(line, path)
        files = self.manifest.get("files", {})
        starts = itertools.accumulate((size for size, _ in files.values()), initial=len(line))
        self._starts = dict(zip(files, starts, strict=False))

    def read(self, name: str) -> bytes | None:
        """None if the file is missing or has changed."""
        try:
            expected = self.manifest["files"][name]
            with (self.path if self._starts else self.path / name).open("rb") as stream:
                stream.seek(self._starts.get(name, 0))
                data = stream.read(expected[0] if self._starts else -1)
        except (OSError, KeyError):
            return None
        return data if list(size_and_checksum(data)) == expected else None


def pack_arrays(arrays: Mapping[str, np.ndarray]) -> bytes:
    """A line of their names, types and shapes, and then their bytes. ``np.savez`` is ten times as slow."""
    index = json.dumps([(name, array.dtype.str, array.shape) for name, array in arrays.items()])
    parts = [index.encode() + b"\n", *(array.tobytes() for array in arrays.values())]
    return compress(np.frombuffer(b"".join(part + bytes(-len(part) % 8) for part in parts), "f8"))


def unpack_arrays(data: bytes) -> dict[str, np.ndarray]:
    plain, arrays = expand(data), {}
    at = plain.index(b"\n") + 1
    for name, dtype, shape in json.loads(plain[:at]):
        at += -at % 8
        arrays[name] = np.frombuffer(plain, dtype, math.prod(shape), at).reshape(shape).copy()
        at += arrays[name].nbytes
    return arrays
