"""Kernels over arrays of any strides: copies, arithmetic, and weighted sums along an axis."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from heqcore.kernels.arguments import Gather
from heqcore.kernels.cache import compiling
from heqcore.kernels.cuda.array import CudaArray
from heqcore.kernels.cuda.call import CudaCall, Launcher
from heqcore.kernels.device import Call
from heqcore.kernels.loop import ITEMS, Gathered, Loop, PerPoint, Uniform


class _StridedLoop(Loop):
    """Its points lie on ``rank`` axes, along each of which every array has a stride of its own.

    The table begins with the length of each axis but the first, from the last on, and 2⁶⁴ over that length.
    """

    def __init__(self, function: Callable[..., None], arrays: Sequence[Any], rank: int, single: bool) -> None:
        self._rank = rank
        super().__init__(function, arrays, {}, 1, single)

    def _emit(self, instruction: str) -> str:
        return self._trace.emit(instruction).name

    @functools.cached_property
    def _indices(self) -> list[str]:
        """A card has no division, so this multiplies by the reciprocal."""
        emit, rest, indices = self._emit, "%i", []
        for _ in range(self._rank - 1):
            length, reciprocal = self._next_word("i64"), self._next_word("i64")
            factors = ", ".join(emit(f"zext i64 {each} to i128") for each in (rest, reciprocal))
            high = emit(f"lshr i128 {emit(f'mul i128 {factors}')}, 64")
            quotient = emit(f"trunc i128 {high} to i64")
            indices.append(emit(f"sub i64 {rest}, {emit(f'mul i64 {quotient}, {length}')}"))
            rest = quotient
        return [rest, *reversed(indices)]

    def _pointers(self, shape: tuple[int, ...], size: int) -> Iterator[str]:
        indices, rows, offset = self._indices, self._rows(shape), "0"
        for index in indices:
            step = self._emit(f"mul i64 {index}, {self._next_word('i64')}")
            offset = self._emit(f"add i64 {offset}, {step}")
        return (self._emit(f"getelementptr i8, ptr {row}, i64 {offset}") for row in rows.values())

    def _gathered(self, source: PerPoint, shape: tuple[int, ...], stride: int) -> np.ndarray:
        """These items may be written too."""
        emit, tables, lines = self._emit, self._pointers(shape, 4), list(self._pointers(*source))
        step = self._next_word("i64")
        places = (emit(f"sext i32 {emit(f'load i32, ptr {table}, align 4')} to i64") for table in tables)
        offsets = [emit(f"mul i64 {place}, {step}") for place in places]
        pointers = (emit(f"getelementptr i8, ptr {line}, i64 {each}") for each in offsets for line in lines)
        return self._array(shape + source.shape, source.size, pointers)


_loop = functools.lru_cache(maxsize=256)(_StridedLoop)


def _bind(launcher: Launcher, function: Callable[..., None], shape: Sequence[int], *arguments: Any) -> Call:
    """Each array ends in axes that broadcast to ``shape``, and the points follow the first in memory.

    A ``Gather``'s source has the axis that it reads before those. A ``Uniform`` stands for a buffer.
    """
    arrays, layouts, ndim = list[Any](), list[Any](), len(shape)
    for argument in arguments:
        if isinstance(argument, Gather):
            source, indices = argument.source, argument.indices
            arrays += [(indices, ()), (source[:, 0], source.strides[1:2])]
            layouts.append(Gathered(PerPoint(source.shape[:1], source.itemsize), indices.shape[:1], 1))
        elif isinstance(argument, Uniform):
            layouts.append(argument)
        else:
            arrays.append((argument, ()))
            layouts.append(PerPoint(argument.shape[: argument.ndim - ndim], argument.itemsize))
    lengths, strides = _merged(shape, [array for array, _ in arrays])
    table = [word for length in lengths[:0:-1] for word in (length, -(-(2**64) // length))]
    for (array, step), own in zip(arrays, zip(*strides, strict=True), strict=True):
        table += [array.address, *array.strides[: array.ndim - ndim], *own, *step]
    single = all(array.itemsize == 4 for array, _ in arrays)
    assert all(array.itemsize in ITEMS for array, _ in arrays)
    with compiling():
        loop = _loop(function, tuple(layouts), len(lengths), single)
    return CudaCall(launcher, loop, table, math.prod(shape))


def _merged(shape: Sequence[int], arrays: Sequence[Any]) -> tuple[list[int], list[list[int]]]:
    """The fewest axes that cover the ``shape``: their lengths, and on each, the stride of each array."""
    axes = [
        (length, [array.strides[axis] * (array.shape[axis] > 1) for array in arrays])
        for axis, length in enumerate(shape, -len(shape))
        if length > 1
    ]
    lengths: list[int] = []
    strides: list[list[int]] = []
    for length, own in sorted(axes, key=lambda axis: -abs(axis[1][0])) or [(1, [0] * len(arrays))]:
        if strides and strides[-1] == [length * stride for stride in own]:
            lengths[-1], strides[-1] = lengths[-1] * length, own
        else:
            lengths.append(int(length))
            strides.append(own)
    return lengths, strides


def _complex(parts: np.ndarray) -> np.ndarray:
    """Arithmetic on the 0 costs nothing, since the tracer leaves it out."""
    return np.array([*parts, 0.0][:2], object)


def _times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.array(
        [left[0] * right[0] - left[1] * right[1], left[0] * right[1] + left[1] * right[0]], object
    )


def _over(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if right[1] != 0:
        raise TypeError("the GPU divides only by real numbers")
    return left / right[0]


_ON_PARTS: dict[np.ufunc, Callable[..., np.ndarray]] = {
    np.positive: lambda parts: parts,
    np.negative: np.negative,
    np.conjugate: lambda parts: parts * [1, -1],
    np.add: np.add,
    np.subtract: np.subtract,
    np.multiply: _times,
    np.divide: _over,
}


@functools.cache
def _mapping(function: np.ufunc) -> Callable[..., None]:
    def mapped(out: np.ndarray, *arguments: np.ndarray) -> None:
        out[:] = _ON_PARTS[function](*map(_complex, arguments))[: len(out)]

    return mapped


def bind_map(launcher: Launcher, function: np.ufunc, out: CudaArray, arguments: Sequence[Any]) -> Call:
    """For each argument that is a number, the call needs a buffer of its parts."""
    operands: list[Any] = []
    for each in arguments:
        if isinstance(each, CudaArray):
            operands.append(each.parts(out.ndim))
            if np.broadcast_shapes(operands[-1].shape[1:], out.shape) != out.shape:
                raise ValueError(f"an array of shape {each.shape} does not broadcast to {out.shape}")
        else:
            operands.append(Uniform((1 + np.iscomplexobj(each),)))
    return _bind(launcher, _mapping(function), out.shape, out.parts(out.ndim), *operands)


def _picked(array: CudaArray, axis: int, places: CudaArray) -> Gather:
    """``places`` has a row for each term, and a column for each index along the ``axis`` of the result."""
    source: Any = array.parts(array.ndim)[:, None].swapaxes(1, 2 + axis)
    return Gather(source, _along(places, axis, array.ndim))


def _along(table: CudaArray, axis: int, ndim: int) -> Any:
    return table[(..., *[None] * axis, slice(None), *[None] * (ndim - 1 - axis))]


def _weighted_sum(out: np.ndarray, terms: np.ndarray, weights: np.ndarray) -> None:
    products = map(_times, map(_complex, terms), map(_complex, weights.T))
    out[:] = functools.reduce(np.add, products)[: len(out)]


def bind_band(
    launcher: Launcher, places: CudaArray, weights: CudaArray, source: CudaArray, out: CudaArray, axis: int
) -> Call:
    """The sum of ``weights`` times the ``source`` at these ``places``. A real ``out`` gets its real part."""
    terms, factors = _picked(source, axis, places), _along(weights.parts(2), axis, out.ndim)
    call = _bind(launcher, _weighted_sum, out.shape, out.parts(out.ndim), terms, factors)
    call.arrays = places, weights, source, out
    return call


def _accumulate(values: np.ndarray, out: np.ndarray) -> None:
    out[0] = out[0] + values


def add_at(launcher: Launcher, out: CudaArray, places: CudaArray, values: CudaArray) -> None:
    entries = _picked(out, out.ndim - 1, places)
    _bind(launcher, _accumulate, values.shape, values.parts(values.ndim), entries).run()
