"""An array as the bytes of a chunk, compressed by Blosc with Zstandard, and back."""

import math
import struct
from typing import Any

import numpy as np

# Fewer items gain nothing, and Blosc takes no more than 2 GB.
_FEWEST_ITEMS, _MOST_ITEMS = 64, 2**28 - 8
_LEVEL = 1


def codecs(dtype: np.dtype, items: int) -> list[dict[str, Any]]:
    """What ``encode`` does to so many items, in the words of zarr."""
    if dtype.kind == "O":
        first, size = {"name": "vlen-utf8", "configuration": {}}, 1
    else:
        first, size = {"name": "bytes", "configuration": {"endian": "little"}}, dtype.itemsize
    blosc = {"cname": "zstd", "clevel": _LEVEL, "shuffle": "shuffle", "typesize": size, "blocksize": 0}
    return [first, {"name": "blosc", "configuration": blosc}] if _suits(items) else [first]


def _suits(items: int) -> bool:
    return _FEWEST_ITEMS <= items <= _MOST_ITEMS


def encode(values: np.ndarray) -> bytes:
    if values.dtype.kind == "O":
        texts = [text.encode(errors="replace") for text in values.flat]
        joined = b"".join(struct.pack("<I", len(text)) + text for text in texts)
        plain = np.frombuffer(struct.pack("<I", len(texts)) + joined, np.uint8)
    else:
        plain = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    return compress(plain) if _suits(values.size) else plain.tobytes()


def compress(data: bytes | np.ndarray) -> bytes:
    from numcodecs import blosc

    blosc.use_threads = False  # As zarr has it. They would compete with the runs of a sweep.
    return blosc.compress(data, b"zstd", _LEVEL, blosc.SHUFFLE)


def _is_compressed(data: bytes) -> bool:
    """Format 1 compressed nothing. Blosc's header has its version, and the length of the whole."""
    return data[:2] == b"\x02\x01" and data[12:16] == struct.pack("<I", len(data) % 2**32)


def expand(data: bytes) -> bytes:
    from numcodecs import blosc

    return blosc.decompress(data) if _is_compressed(data) else data


def decode(data: bytes, shape: tuple[int, ...] | list[int]) -> np.ndarray:
    """A snapshot of any format, in the precision that it was stored in."""
    plain = expand(data)
    return np.frombuffer(plain, f"<f{len(plain) // math.prod(shape)}").reshape(shape).copy()
