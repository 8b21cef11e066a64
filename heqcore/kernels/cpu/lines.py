"""Compiled passes along the lines of an array, with one line in each lane of a vector.

A block of lines goes through all its passes in a buffer that stays in the first-level cache. Every pass is a
short function that is repeated, with the places of its numbers looked up in a table. So the machine code
depends only on those functions, and not on the size or the strides of the array.
"""

import functools
import itertools
import math
import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from heqcore.kernels.cache import compiling
from heqcore.kernels.cpu.line_code import (
    APART,
    CACHE_LINE,
    DOUBLE,
    NUMBERS,
    PAIRS,
    SINGLE,
    VECTOR_BYTES,
    loop_source,
    pass_source,
)
from heqcore.kernels.cpu.machine import assemble
from heqcore.kernels.cpu.memory import address
from heqcore.kernels.cpu.routines import Routine, entry
from heqcore.kernels.cpu.team import together
from heqcore.kernels.device import Band, Operation
from heqcore.kernels.trace import Value

_MOST_FETCHES = 32


class Pass(NamedTuple):
    """For each row, the numbers at ``writes`` become ``function``(those at ``reads``, ``constants``).

    A complex entry counts as two numbers. The first pass reads the source's line, the last writes the
    result's, and all other places are the buffer's.
    """

    function: Callable[[list[Value], list[Value]], Sequence[Any]]
    reads: np.ndarray
    writes: np.ndarray
    constants: np.ndarray


class Layout(NamedTuple):
    """An array with the axes (group, line, entry): its strides, the numbers in an entry, and their bytes."""

    strides: tuple[int, ...]
    parts: int
    size: int

    @classmethod
    def of(cls, array: np.ndarray) -> "Layout":
        return cls(array.strides, array.itemsize // array.real.itemsize, array.real.itemsize)

    @property
    def lanes(self) -> int:
        """The lines in a block."""
        return VECTOR_BYTES // self.size

    @property
    def kind(self) -> str:
        if self.strides[1] != self.parts * self.size:
            return APART
        return PAIRS if self.parts == 2 else NUMBERS

    def offsets(self, places: np.ndarray) -> np.ndarray:
        return places // self.parts * self.strides[2] + places % self.parts * self.size


def lines_along(array: np.ndarray, axis: int) -> np.ndarray:
    """A view with the axes (group, line, entry). The array must be contiguous, but for rows before axis 1."""
    lines = array.reshape(math.prod(array.shape[:axis]), array.shape[axis], -1)
    return lines.transpose(2, 0, 1) if lines.shape[2] == 1 else lines.transpose(0, 2, 1)


def _copy(numbers: list[Value], _: list[Value]) -> list[Value]:
    return numbers


def _in_pairs(places: np.ndarray) -> bool:
    return places.shape[1] % 2 == 0 and bool((places[:, 1::2] == places[:, ::2] + 1).all())


def _homes(outer: np.ndarray, inner: np.ndarray, lanes: int, spare: int) -> tuple[np.ndarray, np.ndarray]:
    """Runs of a line that cover its ``outer`` places, and the buffer's place for each number of the line.

    If it can, a pass works in place: a number lies at one of the ``inner`` places of the only row that has
    it. The others lie beyond ``spare``. The last two runs overlap if need be.
    """
    count = int(outer.max()) + 1
    homes, run = np.full(count, -1), min(lanes, 2 ** (count.bit_length() - 1))
    if outer.shape == inner.shape:
        rows = np.indices(outer.shape)[0]
        owners = np.zeros(count, int)
        owners[outer] = rows
        if (owners[outer] == rows).all():
            homes[outer[::-1, ::-1]] = inner[::-1, ::-1]
    homeless = homes < 0
    homeless[np.setdiff1d(np.arange(count), np.unique(homes, return_index=True)[1])] = True
    homes[homeless] = spare + np.arange(homeless.sum())
    return np.minimum(np.arange(0, count, run), count - run)[:, None] + np.arange(run), homes


def _with_copies(passes: Sequence[Pass], source: Layout, out: Layout) -> list[Pass]:
    """Lines that lie apart are transposed into the buffer and out of it, a vector's length at a time."""
    passes = list(passes)
    spare = 1 + max((int(each.writes.max()) for each in passes[:-1]), default=-1)
    alone = len(passes) == 1  # It has no places of its own in the buffer.
    if source.kind == APART:
        first = passes[0]
        runs, homes = _homes(first.reads, first.writes[:0] if alone else first.writes, source.lanes, spare)
        passes[:1] = Pass(_copy, runs, homes[runs], runs[:, :0]), first._replace(reads=homes[first.reads])
        spare = int(homes.max()) + 1 if alone else spare
    if out.kind == APART:
        last = passes[-1]
        runs, homes = _homes(last.writes, last.reads[:0] if alone else last.reads, source.lanes, spare)
        passes[-1:] = last._replace(writes=homes[last.writes]), Pass(_copy, homes[runs], runs, runs[:, :0])
    return passes


def _prefetches(passes: Sequence[Pass], source: Layout, out: Layout) -> list[tuple[Any, np.ndarray]]:
    """While a block is in the buffer, the memory of the next block's source and of its own result is fetched.

    For each pass: the cache lines of the two that a repeat fetches, and where each repeat starts in them.
    """
    spans = np.array([each.lanes * each.strides[1] * (each.kind == APART) for each in (source, out)])
    repeats = [len(each.reads) for each in passes]
    inner = sum(repeats[1:-1])
    shares = np.minimum(-(-spans // (CACHE_LINE * inner)), _MOST_FETCHES) if inner else 0 * spans
    starts = np.minimum(np.arange(inner)[:, None] * shares * CACHE_LINE, spans) + np.array([spans[0], 0])
    found = [((0, 0), np.zeros((count, 0), int)) for count in repeats]
    for index in range(1, len(passes) - 1):
        found[index] = (*shares.tolist(),), starts[: repeats[index], shares > 0]
        starts = starts[repeats[index] :]
    return found


class LineKernel:
    """Some ``passes``, compiled for a source and a result with these layouts."""

    @compiling()
    def __init__(self, passes: Sequence[Pass], source: Layout, out: Layout) -> None:
        passes = _with_copies(passes, source, out)
        self._room = int(1 + max((each.writes.max() for each in passes[:-1]), default=0))
        sources, tables, mixed = [loop_source(len(passes), source.lanes)], [], source.kind != out.kind
        ends, prefetches = [source, *[None] * (len(passes) - 1), out], _prefetches(passes, source, out)
        for index, (function, reads, writes, constants) in enumerate(passes):
            (before, after), (fetches, ahead) = ends[index : index + 2], prefetches[index]
            kinds, counts = (_kind(reads, before), _kind(writes, after)), (reads.shape[1], constants.shape[1])
            sources.append(pass_source(f"pass{index}", function, counts, kinds, mixed, source.size, fetches))
            columns = _offsets(reads, before), _words(constants, source.size), _offsets(writes, after), ahead
            tables += [struct.pack("q", len(reads)), np.hstack(columns).tobytes()]
        self._run, self._tables = assemble("\n".join(sources)), np.frombuffer(b"".join(tables), np.uint8)
        self._address, self._lanes = address(self._tables), source.lanes

    def bind(self, source: np.ndarray, out: np.ndarray, threads: int) -> Operation:
        """For arrays with the axes (group, line, entry), which may be one. It leaves out a partial block."""
        groups, blocks = len(source), source.shape[1] // self._lanes
        arrays = [word for array in (source, out) for word in (address(array), *array.strides[:2])]
        cuts = sorted({groups * blocks * share // threads for share in range(threads + 1)})
        tables = (struct.pack("10q", *arrays, blocks, *span, self._room) for span in itertools.pairwise(cuts))
        parts = [Routine.of(entry(self._run, table, self._address), (self, source, out)) for table in tables]
        return parts[0] if len(parts) == 1 else functools.partial(together, *parts)


def _weighted_sum(numbers: list[Any], weights: list[Any]) -> list[Any]:
    return [sum(number * weight for number, weight in zip(numbers, weights, strict=True))]


def bind_band(band: Band, source: np.ndarray, out: np.ndarray, axis: int, threads: int) -> list[Operation]:
    source, out = lines_along(source, axis), lines_along(out, axis)
    product = Pass(_weighted_sum, band[0], np.arange(len(band[0]))[:, None], band[1])
    kernel, lanes = LineKernel([product], Layout.of(source), Layout.of(out)), Layout.of(source).lanes
    last_block = [kernel.bind(source[:, -lanes:], out[:, -lanes:], 1)] if source.shape[1] % lanes else []
    return [kernel.bind(source, out, threads), *last_block]


def _kind(places: np.ndarray, layout: Layout | None) -> str:
    """With no ``layout``, the places are in the buffer."""
    return layout.kind if layout else DOUBLE if _in_pairs(places) else SINGLE


def _offsets(places: np.ndarray, layout: Layout | None) -> np.ndarray:
    """In bytes, within the buffer or the first line of a block. A pair or a run has only its first."""
    step = {NUMBERS: 1, SINGLE: 1, APART: places.shape[1]}.get(_kind(places, layout), 2)
    places = places[:, ::step]
    return layout.offsets(places) if layout else places * VECTOR_BYTES


def _words(constants: np.ndarray, size: int) -> np.ndarray:
    """Each constant at the start of 8 bytes of its own."""
    return np.repeat(constants.astype(f"f{size}"), 8 // size, axis=1).view(np.int64)
