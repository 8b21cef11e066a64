"""A run's arrays as the files of a zarr (version 3) store.

The chunks are raw bytes and are written directly. So a snapshot that went to disk during the run
becomes a chunk with no copy, and a small run takes milliseconds to write and to read, which counts in
a sweep of thousands. Any zarr reader opens the result.
"""

import json
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

METADATA = "zarr.json"
GROUP = {"zarr_format": 3, "node_type": "group", "attributes": {}}
_DTYPES: dict[str, Any] = {"float64": "<f8", "int64": "<i8", "string": object}


def array_metadata(
    dims: tuple[str, ...], shape: tuple[int, ...], dtype: np.dtype, attrs: dict[str, Any]
) -> dict[str, Any]:
    """The description of an array in one chunk, or of a field in one chunk for each snapshot."""
    data_type, fill = {"f": ("float64", "NaN"), "i": ("int64", 0), "O": ("string", "")}[dtype.kind]
    chunks = [1, *shape[1:]] if len(dims) > 1 else [max(size, 1) for size in shape]
    codec = {"name": "bytes", "configuration": {"endian": "little"}}
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape),
        "data_type": data_type,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunks}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": fill,
        "codecs": [{"name": "vlen-utf8", "configuration": {}} if data_type == "string" else codec],
        "attributes": attrs,
        "dimension_names": list(dims),
    }


def chunk_name(variable: str, ndim: int, snapshot: int = 0) -> str:
    return ".".join([f"{variable}/c", *map(str, [snapshot, 0, 0, 0][:ndim])])


def encode(values: np.ndarray) -> bytes:
    if values.dtype.kind == "O":
        text = values.item().encode()
        return struct.pack("<II", 1, len(text)) + text
    return values.astype("<f8" if values.dtype.kind == "f" else "<i8", copy=False).tobytes()


def metadata_files(nodes: dict[str, dict[str, Any]], attrs: dict[str, Any]) -> Iterator[tuple[str, bytes]]:
    """The name and the content of each node's description, and of the root's, which repeats them all."""
    for name, node in nodes.items():
        yield f"{name}/{METADATA}", json.dumps(node).encode()
    consolidated = {"kind": "inline", "must_understand": False, "metadata": nodes}
    yield METADATA, json.dumps({**GROUP, "attributes": attrs, "consolidated_metadata": consolidated}).encode()


@dataclass(frozen=True)
class Variable:
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, Any]


class StoredRun:
    """Reads the store of a finished run, which ``inspect_store`` has found whole."""

    def __init__(self, path: Path) -> None:
        self.path = Path(path)
        root = json.loads((self.path / METADATA).read_bytes())
        self.attrs: dict[str, Any] = root["attributes"]
        self.variables = {
            name: Variable(
                tuple(node["dimension_names"]),
                tuple(node["shape"]),
                np.dtype(_DTYPES[node["data_type"]]),
                node["attributes"],
            )
            for name, node in root["consolidated_metadata"]["metadata"].items()
            if node["node_type"] == "array"
        }

    def read(self, name: str) -> np.ndarray:
        variable = self.variables[name]
        if 0 in variable.shape:
            return np.empty(variable.shape, variable.dtype)
        if len(variable.dims) > 1:
            return np.stack([self.snapshot(name, index) for index in range(variable.shape[0])])
        file = self.path / chunk_name(name, len(variable.dims))
        if variable.dtype.kind == "O":
            return np.array(file.read_bytes()[8:].decode(), dtype=object)
        return np.fromfile(file, variable.dtype).reshape(variable.shape)

    def snapshot(self, field: str, index: int) -> np.ndarray:
        count, *shape = self.variables[field].shape
        try:
            file = self.path / chunk_name(field, len(shape) + 1, range(count)[index])
            return np.fromfile(file, "<f8").reshape(shape)
        except FileNotFoundError:
            if self.read("status").item() != "diverged":
                raise
            return np.full(shape, np.nan)
