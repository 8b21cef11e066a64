"""The device whose arrays are NumPy's own."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from heqcore.kernels.cpu import fft, lines, memory, routines, subnormals
from heqcore.kernels.cpu.call import CompiledCall
from heqcore.kernels.cpu.team import together
from heqcore.kernels.device import Band, Call, Device, Operation
from heqcore.kernels.loop import Loop

# Below this many points, moving data between two cores' caches can cost more than the second core saves.
THREADED_POINTS = 200_000


@dataclass(frozen=True)
class Cpu(Device):
    threads: int = 1
    flushes: bool = False

    def for_points(self, points: int) -> Device:
        return self if points >= THREADED_POINTS else replace(self, threads=1)

    def flushing(self) -> Device:
        return replace(self, flushes=subnormals.ARE_SLOW)

    def rows(self, shape: tuple[int, ...], length: int, dtype: type = np.float64) -> np.ndarray:
        return memory.rows(shape, length, dtype)

    def staggered_rows(self, shape: tuple[int, ...], length: int, dtype: type = np.float64) -> np.ndarray:
        """The processor fetches many lines ahead in each row.

        If the rows' length is near a power of two, those lines all fall in the same few cache sets and evict
        each other, which makes a sweep over 64³ twice as slow.
        """
        stride = length + (296 - length) % 512 if length >= 4096 else length
        return self.rows(shape, stride, dtype)[..., :length]

    def upload(self, array: np.ndarray) -> np.ndarray:
        return array if array.strides[-1:] == (array.itemsize,) else array.copy()

    def download(self, array: np.ndarray) -> np.ndarray:
        view = array.view()
        view.flags.writeable = False
        return view

    def write(self, out: np.ndarray, values: Any) -> None:
        out[...] = values

    @contextlib.contextmanager
    def on_host(self, array: np.ndarray) -> Iterator[np.ndarray]:
        yield array

    def take(self, array: np.ndarray, places: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(array[..., places])

    def add_at(self, out: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
        out[..., places] += values

    def copy(self, out: np.ndarray, source: np.ndarray | float) -> None:
        out[...] = source

    def map(self, function: np.ufunc, out: np.ndarray, *arguments: np.ndarray | complex) -> None:
        if self.threads == 1 or out.size < THREADED_POINTS // 4:
            function(*arguments, out)
            return
        parts = (np.array_split(np.broadcast_to(each, out.shape), self.threads) for each in arguments)
        blocks = zip(*parts, np.array_split(out, self.threads), strict=True)
        together(*(functools.partial(function, *block) for block in blocks))

    def reduce(self, function: np.ufunc, array: np.ndarray) -> np.ndarray:
        return np.asarray(function.reduce(array, axis=-1))

    def dot(self, *arrays: np.ndarray) -> np.ndarray:
        # This does without BLAS, whose threads would fight the solver's.
        return np.einsum(",".join(["...i"] * len(arrays)), *arrays, dtype=float)

    def bind_kernel(self, loop: Callable[[int], Loop], arrays: Sequence[Any], single: bool) -> Call:
        return (subnormals.FlushingCall if self.flushes else CompiledCall)(loop, arrays, single, self.threads)

    def bind_transform(
        self,
        name: str,
        forward: bool,
        source: np.ndarray,
        out: np.ndarray,
        axes: Sequence[int],
        scratch: np.ndarray | None = None,
    ) -> list[Operation]:
        if name != "rfft" or forward or len(axes) == 1:
            return fft.bind(name, forward, source, out, axes, self.threads)
        # In one call with the last axis, ducc0 would allocate its own scratch.
        scratch = source if scratch is None else scratch
        first = fft.bind("fft", False, source, scratch, axes[:-1], self.threads)
        return first + fft.bind("rfft", False, scratch, out, axes[-1:], self.threads)

    def bind_band(self, band: Band, source: np.ndarray, out: np.ndarray, axis: int) -> list[Operation]:
        return lines.bind_band(band, source, out, axis, self.threads)

    def chain(self, operations: Iterable[Operation]) -> Operation:
        return routines.chain(operations)


HOST = Cpu()
"""For the small arrays that stay on the host whatever the run's device is."""
