"""A run's arrays as the files of a zarr (version 3) store.

The chunks are written directly. So a snapshot that went to disk during the run becomes a chunk with no
copy. The numbers use only the core of zarr's specification. Text uses the string extension, which
zarr-python reads and tensorstore does not.
"""

import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from heqcore.stores.chunks import codecs
from heqcore.stores.manifest import read_json
from heqcore.versions import check_format

METADATA = "zarr.json"
GROUP = {"zarr_format": 3, "node_type": "group", "attributes": {}}


class Root(NamedTuple):
    """A store's attributes, and the description of each of its nodes if the root repeats them."""

    attrs: dict[str, Any]
    nodes: dict[str, Any]


def read_root(path: Path) -> Root:
    """What is absent or damaged comes back empty. A newer format is refused."""
    content = read_json(path / METADATA)
    root = Root(_inside(content, "attributes"), _inside(content, "consolidated_metadata", "metadata"))
    check_format(root.attrs.get("format_version"), path)
    return root


def _inside(data: dict[str, Any], *keys: str) -> dict[str, Any]:
    for key in keys:
        data = data[key] if isinstance(data.get(key), dict) else {}
    return data


def array_metadata(
    dims: tuple[str, ...],
    shape: tuple[int, ...],
    dtype: np.dtype,
    attrs: dict[str, Any],
    chunk: Sequence[int],
) -> dict[str, Any]:
    chunks = [max(size, 1) for size in chunk]
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape),
        "data_type": "string" if dtype.kind == "O" else dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunks}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": {"f": "NaN", "i": 0, "b": False, "O": ""}[dtype.kind],
        "codecs": codecs(dtype, math.prod(chunks)),
        "attributes": attrs,
        "dimension_names": list(dims),
    }


def chunk_name(variable: str, ndim: int, *leading: int) -> str:
    return ".".join([f"{variable}/c", *map(str, [*leading, *[0] * (ndim - len(leading))])])


def metadata_files(nodes: dict[str, dict[str, Any]], attrs: dict[str, Any]) -> Iterator[tuple[str, bytes]]:
    """The name and the content of each node's description, and of the root's, which repeats them all."""
    for name, node in nodes.items():
        yield f"{name}/{METADATA}", json.dumps(node).encode()
    consolidated = {"kind": "inline", "must_understand": False, "metadata": nodes}
    root = {**GROUP, "attributes": attrs, "consolidated_metadata": consolidated}
    yield METADATA, json.dumps(root).encode()
