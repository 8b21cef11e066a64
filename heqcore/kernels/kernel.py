"""Calling a kernel: specialising it to its arguments and sharing its points among threads."""

import functools
import itertools
import struct
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from heqcore.kernels.loop import Loop, Uniform
from heqcore.kernels.machine import WIDTH

_compiling = threading.local()
_pack_float = struct.Struct("d").pack
_SCALAR = Uniform(())


def compile_seconds() -> float:
    """The time that this thread has spent compiling kernels."""
    return getattr(_compiling, "seconds", 0.0)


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
        self._calls: dict[tuple[Any, ...], _Call] = {}

    def __call__(self, *arrays: np.ndarray | None, threads: int = 1, **keywords: Any) -> dict[str, Any]:
        constants = []
        for name, value in keywords.items():
            if isinstance(value, np.ndarray):
                constants.append(value.astype(float, copy=False).tobytes())
                keywords[name] = Uniform(value.shape)
            elif isinstance(value, float):
                constants.append(_pack_float(value))
                keywords[name] = _SCALAR
        # A solver passes the same array objects again and again, so their addresses are looked up once.
        key = (threads, *map(id, arrays), *keywords.items())
        call = self._calls.get(key)
        if call is None:
            shapes = tuple(None if array is None else (array.shape[:-1], array.itemsize) for array in arrays)
            loop = functools.partial(self._loop, shapes, tuple(keywords.items()))
            call = self._calls[key] = _Call(loop, arrays, threads, lambda _: self._calls.pop(key, None))
        return call.run(b"".join(constants))

    def _compile(self, shapes: tuple[Any, ...], keywords: tuple[Any, ...], width: int) -> Loop:
        start = time.perf_counter()
        loop = Loop(self._function, shapes, dict(keywords), width)
        _compiling.seconds = compile_seconds() + time.perf_counter() - start
        return loop


class _Call:
    """A kernel's compiled loops, tied to the addresses of some arrays until one of them is freed."""

    def __init__(
        self,
        loop: Callable[[int], Loop],
        arguments: Sequence[np.ndarray | None],
        threads: int,
        forget: Callable[[Any], Any],
    ) -> None:
        arrays = [array for array in arguments if array is not None]
        length = arrays[0].shape[-1]
        for array in arrays:
            if array.shape[-1] != length or (
                array.size and length > 1 and array.strides[-1] != array.itemsize
            ):
                raise ValueError("the arrays of a kernel must share one contiguous last axis")
        self._watchers = [weakref.ref(array, forget) for array in arrays]
        words = [word for array in arrays for word in (array.ctypes.data, *array.strides[:-1])]
        self._table = struct.pack(f"{len(words)}q", *words)
        # Each thread takes whole vectors, and a last range takes the points left over one by one.
        cuts = [length // WIDTH * share // threads * WIDTH for share in range(threads + 1)]
        ranges = [(WIDTH, begin, end) for begin, end in itertools.pairwise(cuts)] + [(1, cuts[-1], length)]
        self._ranges = [(loop(width), begin, end) for width, begin, end in ranges if begin < end]
        self._map = _pool(threads).map if threads > 1 else map

    def run(self, constants: bytes) -> dict[str, Any]:
        first, *others = self._ranges
        if not others:
            results = self._sweep(constants, first)
            return {name: results[slots] for name, slots, _ in first[0].results}
        pending = self._map(functools.partial(self._sweep, constants), others)
        parts = [self._sweep(constants, first), *pending]
        return {
            name: functools.reduce(join, [part[slots] for part in parts])
            for name, slots, join in first[0].results
        }

    def _sweep(self, constants: bytes, part: tuple[Loop, int, int]) -> np.ndarray:
        loop, begin, end = part
        results = loop.new_results()
        loop.run(self._table, constants + loop.literals, results, begin, end)
        return np.frombuffer(results)


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads - 1, thread_name_prefix="heqcore")
