"""A run in few files, as a sweep keeps it.

As zarr, a run takes some seventy files and folders, so a large sweep would wait on the file system and
exhaust a cluster's quota of files. Here all but the snapshots is in one.
"""

import json
from pathlib import Path

import numpy as np

from heqcore.stores.manifest import MANIFEST, damaged, size_and_checksum, unseal
from heqcore.stores.result import Result
from heqcore.stores.zarr_layout import chunk_name

PACKED_FILE = "result.json"


def packed_files(result: Result) -> dict[str, bytes]:
    """JSON gives back every float exactly."""
    variables = {name: (dims, values.tolist()) for name, (dims, values, _) in result.variables.items()}
    content = {"attrs": result.attrs, "field_dims": result.field_dims, "variables": variables}
    return {PACKED_FILE: json.dumps(content).encode()}


class PackedRun:
    """Reads a finished run. Each file is checked as it is read, since the run may be days old by then."""

    def __init__(self, path: Path) -> None:
        self._path = path
        if not (manifest := unseal(path / MANIFEST)):
            raise damaged(path, f"{MANIFEST} is missing or has changed")
        self._files = manifest["files"]
        content = json.loads(self._read(PACKED_FILE))
        self.attrs = content["attrs"]
        self.dims = {name: dims for name, (dims, _) in content["variables"].items()}
        self.values = {name: np.array(values) for name, (_, values) in content["variables"].items()}
        self._shape = [len(self.values[axis]) for axis in content["field_dims"][1:]]

    def snapshot(self, field: str, index: int, *member: int) -> np.ndarray:
        """A field at one snapshot. For a family it is all the members, or one by its place from 0."""
        if not member and (family := self.dims.get(f"mean_{field}", [])[1:]):
            return np.stack([self.snapshot(field, index, at) for at in range(len(self.values[family[0]]))])
        name = chunk_name(field, 1 + len(member) + len(self._shape), index, *member)
        if name not in self._files:  # The run diverged before this time.
            return np.full(self._shape, np.nan)
        return np.frombuffer(self._read(name), "<f8").reshape(self._shape).copy()

    def _read(self, name: str) -> bytes:
        try:
            data = (self._path / name).read_bytes()
        except OSError:
            raise damaged(self._path, f"{name} is missing or cannot be read") from None
        if list(size_and_checksum(data)) != self._files.get(name):
            raise damaged(self._path, f"{name} has changed since it was written")
        return data
