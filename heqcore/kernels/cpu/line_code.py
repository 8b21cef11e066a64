"""The LLVM code of the passes in ``lines``, and of the loop that takes each block of lines through them."""

import functools
import itertools
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from heqcore.kernels.cpu.machine import WIDTH
from heqcore.kernels.trace import Trace, Value

# How the lines of a block lie in memory: number by number, pair by pair, or each in a stretch of its own.
NUMBERS, PAIRS, APART = "numbers", "pairs", "apart"
# In the buffer, each number is a vector. Two that are neighbours need only one place in a table.
SINGLE, DOUBLE = "single", "double"
VECTOR_BYTES = 8 * WIDTH
# Lines that run across memory touch too many pages for the processor to foresee, so it is told.
_PREFETCH_BYTES, CACHE_LINE = 128, 64


class _Body:
    """The instructions of one repeat of a pass, on numbers of ``size`` bytes.

    Pairs are split within each 16 bytes of a vector, which is cheapest. That leaves the lines in ``_order``.
    """

    def __init__(self, size: int) -> None:
        self._lanes = lanes = VECTOR_BYTES // size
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

    def _pieces(self, side: str, kind: str) -> list[str]:
        """The addresses of the stretches of memory that hold the next place."""
        start = self._moved(f"%{side}", self._word("i64"))
        if kind == APART:
            gaps = (self.trace.emit(f"mul i64 %{side}_gap, {line}").name for line in self._order)
            return [self._moved(start, gap) for gap in gaps]
        return [start, self._moved(start, VECTOR_BYTES)][: 1 + (kind in (PAIRS, DOUBLE))]

    def _transposed(self, rows: list[str]) -> list[str]:
        """Of a square, by swapping ever smaller blocks across its diagonal."""
        rows, lanes, size = list(rows), np.arange(self._lanes), self._lanes
        while size := size // 2:
            low = np.where(lanes & size, lanes - size + self._lanes, lanes)
            for upper in (row for row in range(self._lanes) if not row & size):
                pair = [rows[upper], rows[upper + size]]
                rows[upper], rows[upper + size] = self._shuffle(pair, low), self._shuffle(pair, low + size)
        return rows

    def prefetch(self, block: str, count: int) -> None:
        """So many cache lines, from the next place in the table."""
        start = self._moved(block, self._word("i64"))
        for line in range(count):
            self._fetch(self._moved(start, line * CACHE_LINE))

    def _fetch(self, address: str) -> None:
        self.trace.lines.append(f"call void @llvm.prefetch.p0(ptr {address}, i32 0, i32 2, i32 1)")

    def constant(self) -> Value:
        return Value(self.trace, self._shuffle([self._word(self._type(1))], [0] * self._lanes, 1))

    def load(self, kind: str, reorder: bool, run: int) -> list[Value]:
        """Of lines that lie apart, it takes a ``run`` of numbers."""
        pieces, width = self._pieces("source", kind), run if kind == APART else self._lanes
        if kind in (NUMBERS, PAIRS):
            self._fetch(self._moved(pieces[0], _PREFETCH_BYTES))
        parts = [self.trace.emit(f"load {self._type(width)}, ptr {piece}, align 4").name for piece in pieces]
        if kind == APART:
            widened = [self._shuffle([part], np.arange(self._lanes) % run, run) for part in parts]
            parts = self._transposed(widened)[:run]
        elif kind == PAIRS:
            parts = [self._shuffle(parts, 2 * self._order + part) for part in (0, 1)]
        elif reorder:
            parts = [self._shuffle(parts, self._order)]
        return [Value(self.trace, part) for part in parts]

    def store(self, kind: str, reorder: bool, numbers: list[Any]) -> None:
        """Takes its numbers from the front of the list."""
        pieces, lanes = self._pieces("out", kind), self._order.argsort()
        parts = [self.trace.operand(numbers.pop(0)) for _ in pieces[: len(numbers)]]
        width = len(parts) if kind == APART else self._lanes
        if kind == APART:
            lines = self._transposed(parts * (self._lanes // width))
            parts = [self._shuffle([line], range(width)) for line in lines]
        elif kind == PAIRS:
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
def pass_source(
    name: str,
    function: Callable[..., Any],
    counts: tuple[int, int],
    kinds: tuple[str, str],
    mixed: bool,
    size: int,
    fetches: tuple[int, int],
) -> str:
    """``counts`` are of the numbers read and of the constants. ``mixed`` layouts need one lane order.

    Each repeat ``fetches`` so many cache lines of the source and of the result.
    """
    body = _Body(size)
    numbers: list[Value] = []
    while len(numbers) < counts[0]:
        numbers += body.load(kinds[0], mixed and kinds[0] == NUMBERS, counts[0])
    results = list(function(numbers, [body.constant() for _ in range(counts[1])]))
    while results:
        body.store(kinds[1], mixed and kinds[1] == NUMBERS, results)
    for block, count in zip(("%source_block", "%out_block"), fetches, strict=True):
        if count:
            body.prefetch(block, count)
    instructions = "\n".join(_when_needed(body.trace.lines))
    return f"""
define internal ptr @{name}(ptr %table, ptr %source, ptr %out, {_BLOCKS}) #0 {{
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


_BLOCKS = "ptr %source_block, i64 %source_gap, ptr %out_block, i64 %out_gap"
_HEADER = "source source_group source_gap out out_group out_gap blocks begin end room"


def loop_source(passes: int, lanes: int) -> str:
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
        f"%table{index + 1} = call ptr @pass{index}(ptr %table{index}, ptr {source}, ptr {out}, {_BLOCKS})"
        for index, (source, out) in enumerate(itertools.pairwise(places))
    )
    return "\n".join(
        [
            "attributes #0 = { noinline alignstack=64 }",
            "declare void @llvm.prefetch.p0(ptr, i32, i32, i32)",
            "define void @loop(ptr %header, ptr %table0) {\nentry:",
            *header,
            f"%buffer = alloca [{VECTOR_BYTES} x i8], i64 %room, align 64\nbr label %body\nbody:",
            "%block = phi i64 [%begin, %entry], [%next, %body]",
            "%group = udiv i64 %block, %blocks\n%within = urem i64 %block, %blocks",
            f"%line = mul i64 %within, {lanes}",
            *addresses,
            *calls,
            "%next = add i64 %block, 1\n%more = icmp slt i64 %next, %end",
            "br i1 %more, label %body, label %exit\nexit:\nret void\n}",
        ]
    )
