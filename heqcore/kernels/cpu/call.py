"""A kernel's compiled loops, tied to the addresses of some arrays and shared among threads."""

import functools
import itertools
import math
import struct
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from heqcore.kernels.cache import compiling
from heqcore.kernels.cpu.machine import WIDTH, assemble
from heqcore.kernels.cpu.memory import address
from heqcore.kernels.cpu.routines import Routine, copy_entry, entry
from heqcore.kernels.cpu.team import together
from heqcore.kernels.device import Call, kernel_table
from heqcore.kernels.loop import Loop

_assembled = weakref.WeakKeyDictionary[Loop, Callable[..., None]]()
# For each reduction, by its start: LLVM's name for it, and how the results of two ranges join.
_REDUCTIONS = {0.0: ("fadd", np.add), -math.inf: ("fmax", np.maximum), math.inf: ("fmin", np.minimum)}


def _source(loop: Loop, width: int) -> str:
    """Before the table come the results' address, whether to join them with those there, and the range."""
    declarations, wide, finish = set(loop.declarations), f"<{width} x double>", []
    for slot, (total, start) in enumerate(loop.totals):
        operation = _REDUCTIONS[start][0]
        across, both = f"@llvm.vector.reduce.{operation}.v{width}f64", f"@llvm.{operation[1:]}num.f64"
        seed_type, seed = ("", "") if start else ("double, ", "double 0.0, ")
        declarations.add(f"declare double {across}({seed_type}{wide})")
        joined = f"fadd double %earlier{slot}, %r{slot}"
        if start:
            declarations.add(f"declare double {both}(double, double)")
            joined = f"call double {both}(double %earlier{slot}, double %r{slot})"
        finish += [
            f"%r{slot} = call double {across}({seed}{wide} {total})",
            f"%o{slot} = getelementptr double, ptr %results, i64 {slot}",
            f"%earlier{slot} = load double, ptr %o{slot}",
            f"%joined{slot} = {joined}",
            f"%result{slot} = select i1 %joins, double %joined{slot}, double %r{slot}",
            f"store double %result{slot}, ptr %o{slot}",
        ]
    head = "{ptr, i64, i64, i64}"
    names = enumerate(["results", "goes_on", "begin", "end"])
    return "\n".join(
        [
            *sorted(declarations),
            "define void @loop(ptr %words, ptr %constants) {",
            "entry:",
            f"%head = load {head}, ptr %words, align 8",
            *(f"%{name} = extractvalue {head} %head, {index}" for index, name in names),
            "%joins = icmp ne i64 %goes_on, 0",
            "%table = getelementptr i64, ptr %words, i64 4",
            *(*loop.setup, "br label %body", *loop.passes(width), *finish),
            *("br label %return", "return:", "ret void", "}"),
        ]
    )


def _machine_code(loop: Loop, width: int) -> Callable[..., None]:
    if loop not in _assembled:
        with compiling():
            _assembled[loop] = assemble(_source(loop, width), loop.is_worth_optimising)
    return _assembled[loop]


class CompiledCall(Call):
    def __init__(
        self, loop: Callable[[int], Loop], arrays: Sequence[Any], single: bool, threads: int
    ) -> None:
        lanes = 2 * WIDTH if single else WIDTH
        words, length = kernel_table(arrays, address)
        # Each thread takes whole vectors. The points left over follow singly, and join the first's results.
        cuts = sorted({length // lanes * share // threads * lanes for share in range(threads + 1)})
        ranges = [(lanes, row, False, *span) for row, span in enumerate(itertools.pairwise(cuts))]
        self._shared = len(ranges)
        if cuts[-1] < length:
            ranges.append((1, 0, bool(ranges), cuts[-1], length))
        loops = [loop(width) for width, *_ in ranges]
        self._first = first = loops[0]
        self._sums = np.zeros((max(1, self._shared), len(first.totals)))
        start, stride, layout = address(self._sums), self._sums.strides[0], f"{4 + len(words)}q"
        self._parts = [
            (_machine_code(each, each.width), struct.pack(layout, start + row * stride, *span, *words))
            for each, (_, row, *span) in zip(loops, ranges, strict=True)
        ]
        self.results = first.results(self._sums[0])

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
        joins = [_REDUCTIONS[start][1] for _, start in self._first.totals]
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
        return Routine.of(b"".join(entries), (constants, dict(vars(self))))
