"""A run in few files, as a sweep keeps it.

As zarr, a run takes some seventy files and folders, so a large sweep would wait on the file system and
exhaust a cluster's quota of files. Here all but the snapshots is in one.
"""

import json
from pathlib import Path

import numpy as np

from heqcore.stores.bundle import RunFiles
from heqcore.stores.chunks import compress, decode, expand
from heqcore.stores.manifest import damaged
from heqcore.stores.result import Result
from heqcore.stores.zarr_layout import chunk_name

PACKED_FILE = "result.json"


def packed_files(result: Result, compressed: bool) -> dict[str, bytes]:
    """JSON gives back every float exactly."""
    variables = {name: (dims, values.tolist()) for name, (dims, values, _) in result.variables.items()}
    content = {"attrs": result.attrs, "field_dims": result.field_dims, "variables": variables}
    text = json.dumps(content).encode()
    return {PACKED_FILE: compress(text) if compressed else text}


class PackedRun:
    """Reads a finished run. Each file is checked as it is read, since the run may be days old by then."""

    def __init__(self, path: Path) -> None:
        self._files = RunFiles(path)
        content = json.loads(expand(self._read(PACKED_FILE)))
        self.attrs = content["attrs"]
        self.dims = {name: dims for name, (dims, _) in content["variables"].items()}
        self.values = {name: np.array(values) for name, (_, values) in content["variables"].items()}
        self._shape = [len(self.values[axis]) for axis in content["field_dims"][1:]]

    def snapshot(self, field: str, index: int, *member: int) -> np.ndarray:
        """A field at one snapshot. For a family it is all the members, or one by its place from 0."""
        if not member and (family := self.dims.get(f"mean_{field}", [])[1:]):
            return np.stack([self.snapshot(field, index, at) for at in range(len(self.values[family[0]]))])
        name = chunk_name(field, 1 + len(member) + len(self._shape), index, *member)
        if name not in self._files.manifest["files"]:  # The run diverged before this time.
            return np.full(self._shape, np.nan)
        return decode(self._read(name), self._shape)

    def _read(self, name: str) -> bytes:
        if (data := self._files.read(name)) is None:
            raise damaged(self._files.path, f"{name} is missing or has changed since it was written")
        return data
