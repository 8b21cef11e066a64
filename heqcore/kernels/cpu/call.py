"""A kernel's compiled loops, tied to the addresses of some arrays and shared among threads."""

import functools
import itertools
import math
import struct
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from heqcore.kernels.arguments import Gather
from heqcore.kernels.cache import compiling
from heqcore.kernels.cpu.machine import WIDTH, assemble
from heqcore.kernels.cpu.memory import address
from heqcore.kernels.cpu.routines import Routine, copy_entry, entry
from heqcore.kernels.cpu.team import together
from heqcore.kernels.device import Call
from heqcore.kernels.loop import Loop

_assembled = weakref.WeakKeyDictionary[Loop, Callable[..., None]]()


def _machine_code(loop: Loop) -> Callable[..., None]:
    if loop not in _assembled:
        with compiling():
            _assembled[loop] = assemble(loop.source, loop.is_worth_optimising)
    return _assembled[loop]


class CompiledCall(Call):
    def __init__(
        self, loop: Callable[[int], Loop], arrays: Sequence[Any], single: bool, threads: int
    ) -> None:
        lanes = 2 * WIDTH if single else WIDTH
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
            (_machine_code(each), struct.pack(layout, start + row * stride, *span, *words))
            for each, (_, row, *span) in zip(loops, ranges, strict=True)
        ]
        self.results = {}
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
