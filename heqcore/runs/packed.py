"""A run in few files, as a sweep keeps it.

As zarr, a run takes some seventy files and folders, so a large sweep would wait on the file system and
exhaust a cluster's quota of files. Here all but the snapshots is in one.
"""

import json
from pathlib import Path

import numpy as np

from heqcore.runs.result import Result
from heqcore.runs.zarr_layout import chunk_name

_FILE = "result.json"


def packed_files(result: Result) -> dict[str, bytes]:
    """JSON gives back every float exactly."""
    variables = {name: (dims, values.tolist()) for name, (dims, values, _) in result.variables.items()}
    content = {"attrs": result.attrs, "field_dims": result.field_dims, "variables": variables}
    return {_FILE: json.dumps(content).encode()}


class PackedRun:
    """Reads a finished run, which ``inspect_store`` has found whole."""

    def __init__(self, path: Path) -> None:
        self._path = path
        content = json.loads((path / _FILE).read_bytes())
        self.attrs = content["attrs"]
        self.dims = {name: dims for name, (dims, _) in content["variables"].items()}
        self.values = {name: np.array(values) for name, (_, values) in content["variables"].items()}
        self._shape = [len(self.values[axis]) for axis in content["field_dims"][1:]]

    def snapshot(self, field: str, index: int) -> np.ndarray:
        file = self._path / chunk_name(field, len(self._shape) + 1, index)
        if self.values["status"] == "diverged" and not file.exists():
            return np.full(self._shape, np.nan)
        return np.fromfile(file, "<f8").reshape(self._shape)
