"""Compiled passes along the lines of an array, with one line in each lane of a vector.

A block of lines goes through all its passes in a buffer that stays in the first-level cache. Every pass is a
short function that is repeated, with the places of its numbers looked up in a table. So the machine code
depends only on those functions, and not on the size or the strides of the array.
"""

import functools
import itertools
import math
import re
import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from heqcore.kernels.kernel import compiling
from heqcore.kernels.machine import WIDTH, assemble
from heqcore.kernels.team import Operation, together
from heqcore.kernels.trace import Trace, Value

# How the lines of a block lie in memory: number by number, pair by pair, or each in a stretch of its own.
NUMBERS, PAIRS, APART = "numbers", "pairs", "apart"
# In the buffer, each number is a vector. Two that are neighbours need only one place in a table.
_SINGLE, _DOUBLE = "single", "double"
_VECTOR_BYTES = 8 * WIDTH
# Lines that run across memory touch too many pages for the processor to foresee, so it is told.
_PREFETCH_BYTES = 128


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
        return _VECTOR_BYTES // self.size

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


def _all_pairs(places: np.ndarray) -> np.ndarray:
    """Pairs that cover these places. The last two overlap if need be."""
    return np.minimum(np.arange(0, places.max() + 1, 2), places.max() - 1)[:, None] + [0, 1]


def _with_copies(passes: Sequence[Pass], source: Layout, out: Layout) -> list[Pass]:
    """Lines that lie apart are read and written two numbers at a time, through the buffer if need be."""
    passes, spare = list(passes), 1 + max(each.writes.max() for each in passes)
    if source.kind == APART and not _in_pairs(passes[0].reads):
        pairs, first = _all_pairs(passes[0].reads), passes[0]._replace(reads=spare + passes[0].reads)
        passes[:1] = Pass(_copy, pairs, spare + pairs, pairs[:, :0]), first
        spare += pairs.size
    if out.kind == APART and not _in_pairs(passes[-1].writes):
        pairs, last = _all_pairs(passes[-1].writes), passes[-1]._replace(writes=spare + passes[-1].writes)
        passes[-1:] = last, Pass(_copy, spare + pairs, pairs, pairs[:, :0])
    return passes


class _Body:
    """The instructions of one repeat of a pass, on numbers of ``size`` bytes.

    Pairs are split within each 16 bytes of a vector, which is cheapest. That leaves the lines in ``_order``.
    """

    def __init__(self, size: int) -> None:
        self._lanes = lanes = _VECTOR_BYTES // size
        self.trace, self.words = Trace(lanes, size == 4), 0
        self._order = np.arange(lanes).reshape(2, -1, 8 // size).swapaxes(0, 1).ravel()

    def _word(self, kind: str) -> str:
        address = self.trace.emit(f"getelementptr i64, ptr %row, i64 {self.words}")
        self.words += 1
        return self.trace.emit(f"load {kind}, ptr {address.name}, align 1").name

    def _moved(self, pointer: str, offset: object) -> str:
        return self.trace.emit(f"getelementptr i8, ptr {pointer}, i64 {offset}").name

    def _type(self, width: int) -> str:
        return f"<{width} x {self.trace.item}>"

    def _shuffle(self, parts: list[str], lanes: Any, width: int = 0) -> str:
        """Some ``lanes`` of one or two vectors."""
        kind, (left, right) = self._type(width or self._lanes), [*parts, "poison"][:2]
        mask = f"<{len(lanes)} x i32> <{', '.join(f'i32 {lane}' for lane in lanes)}>"
        return self.trace.emit(f"shufflevector {kind} {left}, {kind} {right}, {mask}").name

    def _pieces(self, side: str, kind: str) -> tuple[list[str], int]:
        """The addresses of the stretches of memory that hold the next place, and their length."""
        offset = self._word("i64")
        if kind == APART:
            gaps = (self.trace.emit(f"mul i64 %{side}_gap, {line}").name for line in range(self._lanes))
            return [self._moved(self._moved(f"%{side}", offset), gap) for gap in gaps], 2
        start = self._moved(f"%{side}", offset)
        return [start, self._moved(start, _VECTOR_BYTES)][: 1 + (kind in (PAIRS, _DOUBLE))], self._lanes

    def constant(self) -> Value:
        return Value(self.trace, self._shuffle([self._word(self._type(1))], [0] * self._lanes, 1))

    def load(self, kind: str, reorder: bool) -> list[Value]:
        pieces, width = self._pieces("source", kind)
        if kind in (NUMBERS, PAIRS):
            ahead = self._moved(pieces[0], _PREFETCH_BYTES)
            self.trace.lines.append(f"call void @llvm.prefetch.p0(ptr {ahead}, i32 0, i32 2, i32 1)")
        parts = [self.trace.emit(f"load {self._type(width)}, ptr {piece}, align 4").name for piece in pieces]
        while width < self._lanes:
            parts = [
                self._shuffle(parts[i : i + 2], range(2 * width), width) for i in range(0, len(parts), 2)
            ]
            width *= 2
        if kind in (PAIRS, APART):
            parts = [self._shuffle(parts, 2 * self._order + part) for part in (0, 1)]
        elif reorder:
            parts = [self._shuffle(parts, self._order)]
        return [Value(self.trace, part) for part in parts]

    def store(self, kind: str, reorder: bool, numbers: list[Any]) -> None:
        """Takes its numbers from the front of the list."""
        pieces, width = self._pieces("out", kind)
        parts, lanes = [self.trace.operand(numbers.pop(0)) for _ in pieces[:2]], self._order.argsort()
        if kind in (PAIRS, APART):
            pairs = np.column_stack([lanes, lanes + self._lanes])
            parts = [self._shuffle(parts, piece) for piece in pairs.reshape(-1, width)]
        elif reorder:
            parts = [self._shuffle(parts, lanes)]
        for piece, part in zip(pieces, parts, strict=True):
            self.trace.lines.append(f"store {self._type(width)} {part}, ptr {piece}, align 4")


def _when_needed(lines: list[str]) -> list[str]:
    """The same instructions, each as late as it can be, so that few numbers wait in registers.

    Every load from the lines still precedes every store, if each result depends on all of them.
    """
    waiting, ordered = {line.partition(" = ")[0]: line for line in lines if " = " in line}, []

    def emit(line: str) -> None:
        for name in re.findall(r"%v\d+", line):
            if name in waiting:
                emit(waiting.pop(name))
        ordered.append(line)

    for line in sorted(
        (line for line in lines if " = " not in line), key=lambda line: line.startswith("call")
    ):
        emit(line)
    return ordered


@functools.cache
def _pass_source(
    name: str,
    function: Callable[..., Any],
    counts: tuple[int, int],
    kinds: tuple[str, str],
    mixed: bool,
    size: int,
) -> str:
    """``counts`` are of the numbers read and of the constants. ``mixed`` layouts need one lane order."""
    body = _Body(size)
    numbers: list[Value] = []
    while len(numbers) < counts[0]:
        numbers += body.load(kinds[0], mixed and kinds[0] == NUMBERS)
    results = list(function(numbers, [body.constant() for _ in range(counts[1])]))
    while results:
        body.store(kinds[1], mixed and kinds[1] == NUMBERS, results)
    instructions = "\n".join(_when_needed(body.trace.lines))
    return f"""
define internal ptr @{name}(ptr %table, ptr %source, i64 %source_gap, ptr %out, i64 %out_gap) #0 {{
entry:
  %repeats = load i64, ptr %table, align 1
  %first = getelementptr i64, ptr %table, i64 1
  br label %body
body:
  %row = phi ptr [%first, %entry], [%next, %body]
  %left = phi i64 [%repeats, %entry], [%fewer, %body]
{instructions}
  %next = getelementptr i64, ptr %row, i64 {body.words}
  %fewer = sub i64 %left, 1
  %more = icmp ne i64 %fewer, 0
  br i1 %more, label %body, label %exit
exit:
  ret ptr %next
}}"""


_HEADER = "source source_group source_gap out out_group out_gap blocks begin end room"


def _loop_source(passes: int, lanes: int) -> str:
    """Block b of the range is block b mod ``blocks`` of group b div ``blocks``."""
    header = (
        f"%{name}_at = getelementptr i64, ptr %header, i64 {index}\n"
        f"%{name} = load {'ptr' if name in ('source', 'out') else 'i64'}, ptr %{name}_at, align 1"
        for index, name in enumerate(_HEADER.split())
    )
    addresses = (
        f"%{side}_a = mul i64 %group, %{side}_group\n%{side}_b = mul i64 %line, %{side}_gap\n"
        f"%{side}_c = add i64 %{side}_a, %{side}_b\n"
        f"%{side}_block = getelementptr i8, ptr %{side}, i64 %{side}_c"
        for side in ("source", "out")
    )
    places = ["%source_block", *["%buffer"] * (passes - 1), "%out_block"]
    calls = (
        f"%table{index + 1} = call ptr @pass{index}"
        f"(ptr %table{index}, ptr {source}, i64 %source_gap, ptr {out}, i64 %out_gap)"
        for index, (source, out) in enumerate(itertools.pairwise(places))
    )
    return "\n".join(
        [
            "attributes #0 = { noinline alignstack=64 }",
            "declare void @llvm.prefetch.p0(ptr, i32, i32, i32)",
            "define void @loop(ptr %header, ptr %table0) {\nentry:",
            *header,
            f"%buffer = alloca [{_VECTOR_BYTES} x i8], i64 %room, align 64\nbr label %body\nbody:",
            "%block = phi i64 [%begin, %entry], [%next, %body]",
            "%group = udiv i64 %block, %blocks\n%within = urem i64 %block, %blocks",
            f"%line = mul i64 %within, {lanes}",
            *addresses,
            *calls,
            "%next = add i64 %block, 1\n%more = icmp slt i64 %next, %end",
            "br i1 %more, label %body, label %exit\nexit:\nret void\n}",
        ]
    )


class LineKernel:
    """Some ``passes``, compiled for a source and a result with these layouts."""

    @compiling()
    def __init__(self, passes: Sequence[Pass], source: Layout, out: Layout) -> None:
        passes = _with_copies(passes, source, out)
        self._room = int(1 + max((each.writes.max() for each in passes[:-1]), default=0))
        sources, tables, ends = (
            [_loop_source(len(passes), source.lanes)],
            [],
            [source, *[None] * (len(passes) - 1), out],
        )
        for index, (function, reads, writes, constants) in enumerate(passes):
            before, after = ends[index : index + 2]
            kinds = _kind(reads, before), _kind(writes, after)
            counts = reads.shape[1], constants.shape[1]
            sources.append(
                _pass_source(f"pass{index}", function, counts, kinds, source.kind != out.kind, source.size)
            )
            columns = _offsets(reads, before), _words(constants, source.size), _offsets(writes, after)
            tables += [struct.pack("q", len(reads)), np.hstack(columns).tobytes()]
        self._run, self._tables = assemble("\n".join(sources)), b"".join(tables)

    def bind(self, source: np.ndarray, out: np.ndarray, threads: int) -> Operation:
        """For arrays with the axes (group, line, entry), which may be one. It leaves out a partial block."""
        groups, blocks = len(source), source.shape[1] // Layout.of(source).lanes
        arrays = [word for array in (source, out) for word in (array.ctypes.data, *array.strides[:2])]
        cuts = sorted({groups * blocks * share // threads for share in range(threads + 1)})
        parts = [
            functools.partial(self._run, struct.pack("10q", *arrays, blocks, *span, self._room), self._tables)
            for span in itertools.pairwise(cuts)
        ]
        operation = parts[0] if len(parts) == 1 else functools.partial(together, *parts)
        vars(operation)["owners"] = source, out  # So that their memory stays.
        return operation


def _kind(places: np.ndarray, layout: Layout | None) -> str:
    """With no ``layout``, the places are in the buffer."""
    return layout.kind if layout else _DOUBLE if _in_pairs(places) else _SINGLE


def _offsets(places: np.ndarray, layout: Layout | None) -> np.ndarray:
    """In bytes, within the buffer or the first line of a block. A pair has only that of its first number."""
    places = places if _kind(places, layout) in (NUMBERS, _SINGLE) else places[:, ::2]
    return layout.offsets(places) if layout else places * _VECTOR_BYTES


def _words(constants: np.ndarray, size: int) -> np.ndarray:
    """Each constant at the start of 8 bytes of its own."""
    return np.repeat(constants.astype(f"f{size}"), 8 // size, axis=1).view(np.int64)
