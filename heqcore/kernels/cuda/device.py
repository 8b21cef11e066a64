"""The device whose arrays are on a card."""

import functools
import math
import numbers
import struct
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from heqcore import machine
from heqcore.kernels.arguments import Rows, Sums
from heqcore.kernels.cpu.memory import address
from heqcore.kernels.cuda import strided
from heqcore.kernels.cuda.array import CudaArray
from heqcore.kernels.cuda.call import CudaCall, Launcher
from heqcore.kernels.cuda.driver import driver_of
from heqcore.kernels.cuda.transforms import Transforms
from heqcore.kernels.device import Band, Call, Device, Operation, kernel_table, padded, perform
from heqcore.kernels.kernel import Kernel
from heqcore.kernels.loop import Loop, Max, Min

# The work areas of cuFFT's plans, and the lines of cosine transforms, in arrays of the grid's size.
_TRANSFORM_ARRAYS = 7
_MOST_MAPS = 4096


def card_bytes(solver_bytes: int, points: int) -> int:
    """The memory that a run takes on a card."""
    return solver_bytes + 8 * _TRANSFORM_ARRAYS * points


@Kernel
def _sum_of_products(*arrays: Rows) -> Sums:
    return {"sum": math.prod(arrays)}


@Kernel
def _extremes(array: Rows, *, kind: type) -> Sums:
    """With the sum of any NaN, which those pass over."""
    nans = [each.trace.select(each.trace.compare("uno", each, each), each, 0.0) for each in array.flat]
    return {"extremes": kind(array), "nans": np.reshape(nans, array.shape)}


def _on_card(array: Any) -> CudaArray:
    if not isinstance(array, CudaArray):
        raise TypeError("the GPU was given an array of another device")
    return array


class Cuda(Device):
    """A card, for one run."""

    name = "cuda"

    def __init__(self, index: int = 0) -> None:
        self.driver = driver_of(index)
        self._launcher = Launcher(self.driver)
        # With no cycle of references, the memory is free as soon as the run ends.
        self._transforms = Transforms(weakref.proxy(self), self.driver)
        self._maps: dict[tuple[Any, ...], Call] = {}

    def __str__(self) -> str:
        return f"{self.driver.name}, which has {self.driver.memory() / 1e9:,.1f} GB free"

    def check_fit(self, solver_bytes: int, points: int, what: str, hint: str = "") -> None:
        needed, limit = card_bytes(solver_bytes, points), max(self.driver.memory(), 1)
        machine.check_fit(needed, f"on the GPU {self.driver.name}, {what}", limit, hint)

    def rows(self, shape: tuple[int, ...], length: int, dtype: type = np.float64) -> Any:
        array = CudaArray.empty(self.driver, (*shape, padded(length)), dtype)
        self.driver.clear(array.address, array.size * array.itemsize)
        return array[..., :length]

    def upload(self, array: Any) -> Any:
        if isinstance(array, CudaArray):
            return array
        array = np.asarray(array, order="C")
        out = CudaArray.empty(self.driver, array.shape, array.dtype)
        self.driver.copy(out.address, address(array), array.nbytes)
        return out

    def download(self, array: Any) -> np.ndarray:
        if not isinstance(array, CudaArray):
            return array
        steps = [(length - 1) * stride for length, stride in zip(array.shape, array.strides, strict=True)]
        span = sum(steps) + array.itemsize if array.size else 0
        # Short gaps, such as the padding of rows, come along.
        if array.size and (min(steps, default=0) < 0 or span > 1.1 * array.size * array.itemsize + 2**16):
            self.copy(packed := CudaArray.empty(self.driver, array.shape, array.dtype), array)
            return self.download(packed)
        memory = np.empty(span, np.uint8)
        self.driver.copy(address(memory), array.address, span)
        return np.ndarray(array.shape, array.dtype, memory, strides=array.strides if span else None)

    def write(self, out: Any, values: Any) -> None:
        values = np.asarray(values, out.dtype, order="C")
        if out.is_contiguous and values.shape == out.shape:
            self.driver.copy(out.address, address(values), values.nbytes)
        else:
            self.copy(out, self.upload(values))

    def take(self, array: Any, places: np.ndarray) -> np.ndarray:
        columns = np.reshape(places, (-1, 1)) % max(array.shape[-1], 1)
        out = CudaArray.empty(self.driver, (*array.shape[:-1], len(columns)), array.dtype)
        perform(self.bind_band((columns, np.ones(columns.shape)), array, out, array.ndim - 1))
        return self.download(out).reshape(*array.shape[:-1], *np.shape(places))

    def add_at(self, out: Any, places: np.ndarray, values: np.ndarray) -> None:
        values = np.broadcast_to(np.asarray(values, out.dtype), (*out.shape[:-1], len(places)))
        columns = (np.asarray(places, np.int32) % max(out.shape[-1], 1))[None]
        strided.add_at(self._launcher, _on_card(out), self.upload(columns), self.upload(values))

    def copy(self, out: Any, source: Any) -> None:
        self.map(np.positive, out, source)

    def map(self, function: np.ufunc, out: Any, *arguments: Any) -> None:
        key: list[Any] = [function, _on_card(out).place]
        buffers = []
        for each in arguments:
            if isinstance(each, numbers.Complex):
                parts = (each.real, each.imag) if not isinstance(each, numbers.Real) else (each,)
                buffers.append(struct.pack(f"{len(parts)}d", *parts))
                key.append(len(parts))
            else:
                key.append(_on_card(each).place)
        if (call := self._maps.get(tuple(key))) is None:
            if any(isinstance(each, CudaArray) and each.overlaps(out) for each in arguments):
                # Threads run in no order, so none may write what another reads.
                self.map(function, spare := CudaArray.empty(self.driver, out.shape, out.dtype), *arguments)
                return self.copy(out, spare)
            if len(self._maps) > _MOST_MAPS:
                self._maps.clear()
            call = self._maps[tuple(key)] = strided.bind_map(self._launcher, function, out, arguments)
        call.buffers = buffers
        return call.run()

    def reduce(self, function: np.ufunc, array: np.ndarray) -> np.ndarray:
        if function is np.add:
            return self.dot(array)
        sums = _extremes(array, kind={np.maximum: Max, np.minimum: Min}[function], device=self)  # type: ignore[index]
        return np.asarray(sums["extremes"] + sums["nans"], array.dtype)

    def dot(self, *arrays: np.ndarray) -> np.ndarray:
        return np.asarray(_sum_of_products(*arrays, device=self)["sum"])

    def bind_kernel(self, loop: Callable[[int], Loop], arrays: Sequence[Any], single: bool) -> Call:
        table, points = kernel_table(arrays, lambda array: _on_card(array).address)
        return CudaCall(self._launcher, loop(1), table, points)

    def bind_transform(
        self, name: str, forward: bool, source: Any, out: Any, axes: Sequence[int], scratch: Any = None
    ) -> list[Operation]:
        if name in ("fft", "rfft"):
            scratch = source if scratch is None else scratch
            return self._transforms.bind_fourier(forward, source, out, axes, scratch)
        operations: list[Operation] = []
        for axis in axes:
            operations += self._transforms.bind_mirrored(name, forward, source, out, axis)
            source = out
        return operations

    def bind_band(self, band: Band, source: Any, out: Any, axis: int) -> list[Operation]:
        """The weights and either array may be complex. A real ``out`` gets the real part."""
        precision = out.dtype.char.upper() if np.iscomplexobj(band[1]) else out.dtype.char.lower()
        places, weights = self.upload(band[0].T.astype(np.int32)), self.upload(band[1].T.astype(precision))
        return [strided.bind_band(self._launcher, places, weights, _on_card(source), out, axis).run]

    def chain(self, operations: Iterable[Operation]) -> Operation:
        """A launch returns at once, so Python runs while the card works."""
        return functools.partial(perform, list(operations))
