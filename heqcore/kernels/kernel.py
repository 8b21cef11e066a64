"""Calling a kernel: specialising it to its arguments and sharing its points among threads."""

import ctypes
import functools
import itertools
import math
import struct
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from heqcore.kernels.loop import Loop, Uniform
from heqcore.kernels.machine import WIDTH

_compiling = threading.local()


def compile_seconds() -> float:
    """The time that this thread has spent compiling kernels."""
    return getattr(_compiling, "seconds", 0.0)


def padded(length: int) -> int:
    """The next row length that is an odd number of cache lines, so that rows fall in different cache sets."""
    return 8 * (-(-length // 8) | 1)


def rows(shape: tuple[int, ...], length: int, dtype: type = np.float64) -> np.ndarray:
    """Zeros of shape ``(*shape, length)``, aligned and padded for kernels."""
    size = math.prod(shape) * padded(length)
    memory: np.ndarray = np.zeros(size + 16, dtype)
    skip = -memory.ctypes.data % 64 // memory.itemsize
    return memory[skip : skip + size].reshape(*shape, padded(length))[..., :length]


class Kernel:
    """A function of one point, applied to all points.

    The last axis of each positional argument runs over the points; the function sees the other axes
    as an array of traced values, and writes to it by assignment. None passes through. A keyword that
    is a float or an array is the same at all points; any other keyword is a constant of the compiled
    code. The function may return a dict of values to sum over the points, or to reduce as their
    wrapper says (``Total``, ``Max``, ``Min``).
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._loop = functools.lru_cache(maxsize=64)(self._compile)

    def __call__(self, *arrays: np.ndarray | None, threads: int = 1, **keywords: Any) -> dict[str, Any]:
        shapes: list[tuple[tuple[int, ...], int] | None] = []
        words: list[int] = []
        lengths = set()
        for array in arrays:
            shapes.append(None if array is None else (array.shape[:-1], array.itemsize))
            if array is not None:
                words += (array.ctypes.data, *array.strides[:-1])
                if array.size:
                    lengths.add(
                        array.shape[-1] if array.strides[-1] == array.itemsize or array.shape[-1] == 1 else 0
                    )
        if len(lengths) != 1 or 0 in lengths:
            raise ValueError("the arrays of a kernel must share one contiguous last axis")
        constants = b""
        for name, value in keywords.items():
            if isinstance(value, float | np.ndarray):
                value = np.asarray(value, dtype=float)
                constants += value.tobytes()
                keywords[name] = Uniform(value.shape)
        signature = (tuple(shapes), tuple(keywords.items()))
        table = struct.pack(f"{len(words)}q", *words)

        def run(loop: Loop, begin: int, end: int) -> np.ndarray:
            results = (ctypes.c_double * loop.result_count)()
            loop.run(table, constants, results, begin, end)
            return np.frombuffer(results)

        first, *others = [(self._loop(*signature, w), b, e) for w, b, e in _ranges(lengths.pop(), threads)]
        pending = [_pool(threads).submit(run, *other) for other in others] if threads > 1 else []
        parts = [run(*first), *([job.result() for job in pending] or itertools.starmap(run, others))]
        return {
            name: functools.reduce(join, [part[span] for part in parts]).reshape(shape)[()]
            for name, span, shape, join in first[0].results
        }

    def _compile(self, shapes: tuple[Any, ...], keywords: tuple[Any, ...], width: int) -> Loop:
        start = time.perf_counter()
        loop = Loop(self._function, shapes, dict(keywords), width)
        _compiling.seconds = compile_seconds() + time.perf_counter() - start
        return loop


@functools.lru_cache(maxsize=256)
def _ranges(length: int, threads: int) -> list[tuple[int, int, int]]:
    """Vector width, begin and end of each thread's share, and of the points left over."""
    cuts = [length // WIDTH * share // threads * WIDTH for share in range(threads + 1)]
    ranges = [(WIDTH, begin, end) for begin, end in itertools.pairwise(cuts)] + [(1, cuts[-1], length)]
    return [(width, begin, end) for width, begin, end in ranges if begin < end]


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads - 1, thread_name_prefix="heqcore")
