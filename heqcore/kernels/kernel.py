"""Calling a kernel: specialising it to its arguments and sharing its points among threads."""

import contextlib
import functools
import itertools
import math
import struct
import threading
import time
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from heqcore.kernels.arguments import Gather, Record
from heqcore.kernels.loop import Gathered, Group, Loop, PerPoint, Uniform
from heqcore.kernels.machine import WIDTH
from heqcore.kernels.memory import address
from heqcore.kernels.routines import Routine, copy_entry, entry
from heqcore.kernels.team import together

Positional = np.ndarray | Gather | Record | None

_compiling = threading.local()
_pack_float = struct.Struct("d").pack
_uniform = functools.cache(Uniform)


def compile_seconds() -> float:
    """The time that this thread has spent compiling kernels."""
    return getattr(_compiling, "seconds", 0.0)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Count the time within as that."""
    start = time.perf_counter()
    yield
    _compiling.seconds = compile_seconds() + time.perf_counter() - start


class Kernel:
    """A function of one point, applied to all points.

    The last axis of each positional argument runs over the points; the function sees the other axes
    as an array of traced values, and writes to it by assignment. None passes through. A keyword that
    is a float or an array is the same at all points; any other keyword is a constant of the compiled
    code. A ``Gather`` reads other points. The function may return a dict of values to sum over the points,
    or to reduce as their wrapper says (``Total``, ``Max``, ``Min``). Arguments may be grouped in a
    ``Record``, and those that are annotated with ``Axes`` are checked against them when the function is
    compiled.

    The arithmetic is in double precision, whatever the arrays hold. With ``single=True`` it is in single
    precision, on twice as many points at once; the function does not see that keyword.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._loop = functools.lru_cache(maxsize=64)(self._compile)
        self._calls: dict[tuple[Any, ...], tuple[Call, list[Any]]] = {}

    def __call__(self, *arrays: Positional, threads: int = 1, **keywords: Any) -> dict[str, Any]:
        constants = _take_uniforms(keywords)
        # A solver passes the same array objects again and again, so their addresses are looked up once.
        key = (threads, *map(id, arrays), *keywords.items())
        if (known := self._calls.get(key)) is None:
            watchers = [
                weakref.ref(array, lambda _: self._calls.pop(key, None))
                for array in arrays
                if array is not None
            ]
            known = self._calls[key] = self._prepare(arrays, threads, keywords), watchers
        call = known[0]
        call.buffers = constants
        call.run()
        return {name: part.copy() if part.ndim else part[()] for name, part in call.results.items()}

    def bind(self, *arrays: Positional, threads: int = 1, **keywords: Any) -> "Call":
        """The same call, ready to run again and again at almost no cost in Python."""
        for name, value in keywords.items():
            if not all(array.dtype == float and array.flags.c_contiguous for array in _arrays_in([value])):
                raise ValueError(f"{name} must be a contiguous array of floats to be read at each run")
        constants = _take_uniforms(keywords)
        call = self._prepare(arrays, threads, keywords)
        call.buffers, call.arrays = constants, arrays
        return call

    def _prepare(self, arrays: Sequence[Positional], threads: int, keywords: dict[str, Any]) -> "Call":
        layouts: tuple[Any, ...] = tuple(map(_layout, arrays))
        single, own = (
            keywords.get("single", False),
            (item for item in keywords.items() if item[0] != "single"),
        )
        loop = functools.partial(self._loop, layouts, tuple(own), single)
        return Call(loop, list(_arrays_in(arrays)), threads, 2 * WIDTH if single else WIDTH)

    def _compile(self, shapes: tuple[Any, ...], keywords: tuple[Any, ...], single: bool, width: int) -> Loop:
        with compiling():
            return Loop(self._function, shapes, dict(keywords), width, single)


def _layout(argument: Positional) -> PerPoint | Gathered | Group | None:
    if isinstance(argument, Gather):
        source, indices = argument.source, argument.indices
        if indices.dtype != np.int32 or (source.shape[-1] > 1 and source.strides[-1] != source.itemsize):
            raise ValueError("a gather needs 32-bit indices into a contiguous last axis")
        return Gathered(PerPoint(source.shape[:-1], source.itemsize), indices.shape[:-1], argument.stride)
    if isinstance(argument, Record):
        return Group(type(argument), tuple((name, _layout(inner)) for name, inner in vars(argument).items()))
    return None if argument is None else PerPoint(argument.shape[:-1], argument.itemsize)


def _arrays_in(arguments: Iterable[Any]) -> Iterator[Any]:
    for argument in arguments:
        if isinstance(argument, Record):
            yield from _arrays_in(vars(argument).values())
        elif isinstance(argument, np.ndarray | Gather):
            yield argument


def _take_uniforms(keywords: dict[str, Any]) -> list[Any]:
    """The buffers of the keywords that are passed in at each run. Their shapes take their place."""
    buffers: list[Any] = []
    for name, value in keywords.items():
        if isinstance(value, np.ndarray):
            buffers.append(np.asarray(value, float, "C").data)
            keywords[name] = _uniform(value.shape)
        elif isinstance(value, float):
            buffers.append(_pack_float(value))
            keywords[name] = _uniform(())
        elif isinstance(value, Record):
            attributes = vars(value).copy()
            buffers += _take_uniforms(attributes)
            keywords[name] = Group(type(value), tuple(attributes.items()))
    return buffers


class Call:
    """A kernel's compiled loops, tied to the addresses of some arrays.

    Each run reads the keywords' ``buffers`` anew, and overwrites the ``results`` in place.
    """

    buffers: list[Any]
    arrays: Sequence[Positional] = ()
    """Kept so that their memory stays."""

    def __init__(
        self, loop: Callable[[int], Loop], arrays: Sequence[Any], threads: int, lanes: int = WIDTH
    ) -> None:
        looped = [each.indices if isinstance(each, Gather) else each for each in arrays]
        length = looped[0].shape[-1]
        for array in looped:
            if array.shape[-1] != length or (
                array.size and length > 1 and array.strides[-1] != array.itemsize
            ):
                raise ValueError("the arrays of a kernel must share one contiguous last axis")
        words = [
            word
            for each in arrays
            for array in ((each.indices, each.source) if isinstance(each, Gather) else (each,))
            for word in (address(array), *array.strides[:-1])
        ]
        # Each thread takes whole vectors. The points left over follow singly, and join the first's results.
        cuts = sorted({length // lanes * share // threads * lanes for share in range(threads + 1)})
        ranges = [(lanes, row, False, *span) for row, span in enumerate(itertools.pairwise(cuts))]
        self._shared = len(ranges)
        if cuts[-1] < length:
            ranges.append((1, 0, bool(ranges), cuts[-1], length))
        loops = [loop(width) for width, *_ in ranges]
        self._first = first = loops[0]
        self._sums = np.zeros((max(1, self._shared), len(first.joins)))
        start, stride, layout = address(self._sums), self._sums.strides[0], f"{4 + len(words)}q"
        self._parts = [
            (each.run, struct.pack(layout, start + row * stride, *span, *words))
            for each, (_, row, *span) in zip(loops, ranges, strict=True)
        ]
        self.results: dict[str, np.ndarray] = {}
        rest = self._sums[0]
        for name, shape in first.shapes.items():
            self.results[name], rest = rest[: math.prod(shape)].reshape(shape), rest[math.prod(shape) :]

    def run(self) -> None:
        constants, parts = b"".join(self.buffers) + self._first.literals, self._parts
        if self._shared > 1:
            together(*(functools.partial(run, table, constants) for run, table in parts[: self._shared]))
            parts, (total, *others) = parts[self._shared :], self._sums
            for sums in others:
                for join, chosen in self._joins:
                    join(total, sums, out=total, where=chosen)
        for function, table in parts:
            function(table, constants)

    @functools.cached_property
    def _joins(self) -> list[tuple[np.ufunc, np.ndarray]]:
        joins = self._first.joins
        return [(join, np.array([each is join for each in joins])) for join in set(joins)]

    @functools.cached_property
    def routine(self) -> Routine | None:
        """The same as ``run``, for a ``chain``, if the call is bound and has one thread."""
        if self._shared > 1:
            return None
        constants = np.frombuffer(bytearray(b"".join(self.buffers) + self._first.literals + bytes(8)))
        start = place = address(constants)
        entries = []
        for buffer in self.buffers:
            if isinstance(buffer, memoryview) and buffer.nbytes:
                entries.append(copy_entry(place, address(np.asarray(buffer)), buffer.nbytes))
            place += memoryview(buffer).nbytes
        entries += [entry(function, table, start) for function, table in self._parts]
        return Routine.of(b"".join(entries), (constants, self.buffers, self.arrays, self._sums, self._parts))
