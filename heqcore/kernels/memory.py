"""Arrays laid out for kernels."""

import ctypes
import math
import threading
from collections.abc import Callable

import numpy as np

_CACHE_LINE = 64
_HUGE_PAGE = 2**21
_BLOCK = 2**25
_unused = threading.local()
_word_at = ctypes.c_size_t.from_address

Allocator = Callable[..., np.ndarray]
"""``rows``, or an ``Arena``'s."""


def address(array: np.ndarray) -> int:
    """As ``array.ctypes.data``, which takes ten times as long and would be a quarter of binding a kernel.

    In NumPy's C interface, it is the first member of the array's own structure.
    """
    return _word_at(id(array) + object.__basicsize__).value


def padded(length: int) -> int:
    """The next row length that is an odd number of cache lines, so that rows fall in different cache sets."""
    return 8 * (-(-length // 8) | 1)


def rows(shape: tuple[int, ...], length: int, dtype: type = np.float64) -> np.ndarray:
    """Zeros of shape ``(*shape, length)``, aligned and padded for kernels."""
    size = math.prod(shape) * padded(length) * np.dtype(dtype).itemsize
    memory = _from_block(size) if 2**17 <= size < 2 * _HUGE_PAGE else _aligned(size, _CACHE_LINE)
    return memory.view(dtype).reshape(*shape, padded(length))[..., :length]


def staggered_rows(shape: tuple[int, ...], length: int, dtype: type = np.float64) -> np.ndarray:
    """The same, for a kernel that reads dozens of long rows at once.

    The processor fetches many lines ahead in each. If the rows' length is near a power of two, those lines
    all fall in the same few cache sets and evict each other, which makes a sweep over 64³ twice as slow.
    """
    stride = length + (296 - length) % 512 if length >= 4096 else length
    return rows(shape, stride, dtype)[..., :length]


class Arena:
    """Lends the ``memory`` of an array, for use while nothing needs what that holds."""

    def __init__(self, memory: np.ndarray) -> None:
        self._memory, self._used = memory.reshape(-1).view(np.uint8), 0

    def rows(self, shape: tuple[int, ...], length: int, dtype: type = np.float64) -> np.ndarray:
        """As the function, which it calls once the memory runs out."""
        start, size = self._used, math.prod(shape) * padded(length) * np.dtype(dtype).itemsize
        if start + size > len(self._memory):
            return rows(shape, length, dtype)
        self._used += size
        self._memory[start : self._used] = 0
        return self._memory[start : self._used].view(dtype).reshape(*shape, padded(length))[..., :length]

    def clear(self) -> None:
        """After others have used the memory."""
        self._memory[: self._used] = 0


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
