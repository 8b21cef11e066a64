"""Fourier, cosine and sine transforms on the card.

cuFFT has only the first kind. The others are a real transform of the same length between two sparse
matrices: Makhoul, IEEE Trans. Acoust. Speech Signal Process. 28 (1980). Type I mirrors its line instead.
"""

import functools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from heqcore.kernels.arguments import Number, Rows
from heqcore.kernels.cuda.array import CudaArray
from heqcore.kernels.cuda.driver import Driver
from heqcore.kernels.device import Band, Device, Operation, Workspace
from heqcore.kernels.kernel import Kernel


@Kernel
def _scale(rows: Rows, *, factor: Number) -> None:
    rows[...] = factor * rows


def _band(*terms: tuple[np.ndarray, Any]) -> Band:
    """From the places and the weights of each term."""
    places, weights = zip(*(np.broadcast_arrays(*term) for term in terms), strict=True)
    return np.column_stack(places), np.column_stack(weights)


def _type_two(sines: bool, forward: bool, length: int) -> tuple[Band, int, Band]:
    """The matrix before the real transform, the length of that, and the matrix after it.

    The sine transform is the cosine transform with the odd points negated and the modes reversed.
    """
    index = np.arange(length)
    order = np.concatenate([index[::2], index[1::2][::-1]])
    signs, modes = ((-1.0) ** index, index[::-1]) if sines else (np.ones(length), index)
    turns = np.exp(0.5j * np.pi * index / length)
    if forward:
        weights = np.where(2 * index > length, turns, turns.conj()) / length
        stored = np.minimum(index, length - index)
        return _band((order, signs[order])), length, _band((stored[modes], weights[modes]))
    half = index[: length // 2 + 1]
    before = _band((modes[half], turns[half]), (modes[-half], -1j * turns[half] * (half > 0)))
    return before, length, _band((np.argsort(order), signs))


def _type_one(sines: bool, forward: bool, length: int) -> tuple[Band, int, Band]:
    """The same. Each of these is its own inverse, but for the scale."""
    index, period = np.arange(length), 2 * (length + 1 if sines else length - 1)
    scale = 1 / period if forward else 1.0
    if not sines:
        return _band((np.concatenate([index, index[-2:0:-1]]), 1.0)), period, _band((index, scale))
    places, signs = np.r_[0, index, 0, index[::-1]], np.repeat([0.0, 1.0, 0.0, -1.0], [1, length] * 2)
    return _band((places, signs)), period, _band((index + 1, 1j * scale))


class Transforms:
    """Those of one run, with their plans and their scratch."""

    def __init__(self, device: Device, driver: Driver) -> None:
        self._device, self._workspace = device, Workspace(device)
        self._plan = functools.cache(driver.plan)

    def bind_fourier(
        self, forward: bool, source: Any, out: Any, axes: Sequence[int], scratch: Any
    ) -> list[Operation]:
        """Complex or real, as the arrays are."""
        if forward:
            return [*self._bind_cufft(True, source, out, axes), self._bind_scaling(source, out, axes)]
        if source.dtype == out.dtype:
            return self._bind_cufft(False, source, out, axes)
        # From complex numbers to real ones, cuFFT overwrites its source. And unlike SciPy, it does not
        # ignore the imaginary parts of the modes that are their own conjugates.
        operations: list[Operation] = []
        if len(axes) > 1:
            operations += self._bind_cufft(False, source, scratch, axes[:-1])
        elif scratch is not source:
            operations.append(partial(self._device.copy, scratch, source))
        length = out.shape[axes[-1]]
        ends = scratch.swapaxes(0, axes[-1])[slice(1) if length % 2 else slice(None, None, length // 2)]
        operations.append(partial(self._device.copy, ends.parts(ends.ndim)[1], 0.0))
        return operations + self._bind_cufft(False, scratch, out, axes[-1:])

    def _bind_scaling(self, source: CudaArray, out: Any, axes: Sequence[int]) -> Operation:
        factor = 1 / math.prod(source.shape[axis] for axis in axes)
        if not out.is_contiguous:
            return partial(self._device.map, np.multiply, out, out, factor)
        # With two numbers for each thread, enough loads are under way to keep the memory busy.
        halves = out.reshape(-1).view(out.dtype.char.lower()).reshape(2, -1)
        return _scale.bind(halves, factor=factor, device=self._device, single=halves.itemsize == 4).run

    def _bind_cufft(self, forward: bool, source: Any, out: Any, axes: Sequence[int]) -> list[Operation]:
        """A plan has one stride between its transforms. Arrays that lie otherwise go through scratch."""
        first, last = axes[0], axes[-1]
        before, after = math.prod(out.shape[:first]), math.prod(out.shape[last + 1 :])
        alignment = max(source.itemsize, out.itemsize)
        if (
            list(axes) == list(range(first, last + 1))
            and (after == 1 or (before == 1 and source.dtype == out.dtype))
            and all(array.is_contiguous and array.address % alignment == 0 for array in (source, out))
        ):
            return [self._bind_plan(forward, source, out, axes)]
        if len(axes) > 1:
            return self._bind_cufft(forward, source, out, [last]) + self._bind_cufft(
                forward, out, out, axes[:-1]
            )
        lines = self._lines("source", source, last), self._lines("result", out, last)
        transform, copy = self._bind_plan(forward, *lines, [last]), self._device.copy
        return [partial(copy, lines[0], source), transform, partial(copy, out, lines[1])]

    def _bind_plan(self, forward: bool, source: Any, out: Any, axes: Sequence[int]) -> Operation:
        lengths = tuple(int(max(source.shape[axis], out.shape[axis])) for axis in axes)
        batch = out.size // math.prod(out.shape[axis] for axis in axes)
        interleaved = math.prod(out.shape[axes[-1] + 1 :]) > 1
        plan = self._plan(source.dtype.char + out.dtype.char, lengths, batch, interleaved)
        return lambda: plan(source.address, out.address, forward)

    def _lines(self, name: str, like: Any, axis: int, length: int = 0, dtype: Any = None) -> Any:
        """Scratch that a plan can transform along an axis, which is the last in memory or else the first."""
        shape = [(length or own) if other == axis else own for other, own in enumerate(like.shape)]
        first = axis if math.prod(shape[axis + 1 :]) > 1 else 0
        shape[0], shape[first] = shape[first], shape[0]
        lines = self._workspace.rows(name, (), math.prod(shape), dtype or like.dtype)
        return lines.reshape(shape).swapaxes(0, first)

    def bind_mirrored(self, name: str, forward: bool, source: Any, out: Any, axis: int) -> list[Operation]:
        """A cosine or sine transform along one axis."""
        is_first, sines = name.endswith("1"), name.startswith("dst")
        before, length, after = (_type_one if is_first else _type_two)(sines, forward, source.shape[axis])
        real = self._lines("source", source, axis, length)
        modes = self._lines("result", source, axis, length // 2 + 1, source.dtype.char.upper())
        lines = (real, modes) if forward or is_first else (modes, real)
        return [
            *self._device.bind_band(before, source, lines[0], axis),
            self._bind_plan(lines[0] is real, *lines, [axis]),
            *self._device.bind_band(after, lines[1], out, axis),
        ]
