"""Arrays laid out for kernels."""

import ctypes
import math
import threading

import numpy as np

from heqcore.kernels.device import padded

_CACHE_LINE = 64
_HUGE_PAGE = 2**21
_BLOCK = 2**25
_unused = threading.local()
_word_at = ctypes.c_size_t.from_address


def address(array: np.ndarray) -> int:
    """As ``array.ctypes.data``, which takes ten times as long and would be a quarter of binding a kernel.

    In NumPy's C interface, it is the first member of the array's own structure.
    """
    if not isinstance(array, np.ndarray):
        raise TypeError("the processor was given an array of another device")
    return _word_at(id(array) + object.__basicsize__).value


def rows(shape: tuple[int, ...], length: int, dtype: type = np.float64) -> np.ndarray:
    size = math.prod(shape) * padded(length) * np.dtype(dtype).itemsize
    memory = _from_block(size) if 2**17 <= size < 2 * _HUGE_PAGE else _aligned(size, _CACHE_LINE)
    return memory.view(dtype).reshape(*shape, padded(length))[..., :length]


def _aligned(size: int, boundary: int) -> np.ndarray:
    memory = np.zeros(size + boundary, np.uint8)
    return memory[-address(memory) % boundary :][:size]


def _from_block(size: int) -> np.ndarray:
    """A piece of a larger array, which is freed with its last piece.

    NumPy asks for huge pages only from 4 MB up. Without them, a step at 256² touches more pages than
    the processor keeps addresses of, and takes a tenth longer.
    """
    block = getattr(_unused, "block", None)
    if block is None or len(block) < size:
        block = _aligned(_BLOCK, _HUGE_PAGE)
    _unused.block = block[size + -size % _CACHE_LINE :]
    return block[:size]
