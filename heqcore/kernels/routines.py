"""Many compiled passes as one call from Python.

A pass over the grid evicts the interpreter from the caches, so that even a bare call between two passes takes
microseconds. A routine is a list of compiled functions with their arguments, which a compiled loop runs.
"""

import functools
import itertools
import struct
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from heqcore.kernels.machine import address_of, assemble
from heqcore.kernels.memory import address
from heqcore.kernels.team import Operation, perform

# An entry has a function, its constants and its own length, and then the function's table. A 0 ends the list.
_RUN = """
define void @loop(ptr %entries, ptr %unused) {
start:
  br label %test
test:
  %entry = phi ptr [%entries, %start], [%next, %call]
  %function = load ptr, ptr %entry, align 1
  %done = icmp eq ptr %function, null
  br i1 %done, label %end, label %call
call:
  %head = load {ptr, ptr, i64}, ptr %entry, align 1
  %constants = extractvalue {ptr, ptr, i64} %head, 1
  %length = extractvalue {ptr, ptr, i64} %head, 2
  %table = getelementptr i64, ptr %entry, i64 3
  call void %function(ptr %table, ptr %constants)
  %next = getelementptr i8, ptr %entry, i64 %length
  br label %test
end:
  ret void
}
"""
# The table has the target, the bytes in a row, the count of rows, and the two strides. No source means zeros.
_COPY = """
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)
declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)
define void @loop(ptr %table, ptr %source) {
start:
  %all = load {ptr, i64, i64, i64, i64}, ptr %table, align 1
  %target = extractvalue {ptr, i64, i64, i64, i64} %all, 0
  %bytes = extractvalue {ptr, i64, i64, i64, i64} %all, 1
  %rows = extractvalue {ptr, i64, i64, i64, i64} %all, 2
  %target_stride = extractvalue {ptr, i64, i64, i64, i64} %all, 3
  %source_stride = extractvalue {ptr, i64, i64, i64, i64} %all, 4
  %clears = icmp eq ptr %source, null
  br label %row
row:
  %index = phi i64 [0, %start], [%next, %step]
  %to = phi ptr [%target, %start], [%next_to, %step]
  %from = phi ptr [%source, %start], [%next_from, %step]
  br i1 %clears, label %clear, label %copy
clear:
  call void @llvm.memset.p0.i64(ptr %to, i8 0, i64 %bytes, i1 false)
  br label %step
copy:
  call void @llvm.memcpy.p0.p0.i64(ptr %to, ptr %from, i64 %bytes, i1 false)
  br label %step
step:
  %next = add i64 %index, 1
  %next_to = getelementptr i8, ptr %to, i64 %target_stride
  %next_from = getelementptr i8, ptr %from, i64 %source_stride
  %more = icmp slt i64 %next, %rows
  br i1 %more, label %row, label %end
end:
  ret void
}
"""
_COUNT = """
define void @loop(ptr %unused, ptr %counter) {
  %before = load i64, ptr %counter
  %after = add i64 %before, 1
  store i64 %after, ptr %counter
  ret void
}
"""
_END = bytes(8)
# These few functions stay, however many kernels come and go.
_assemble = functools.cache(assemble)


def entry(function: Callable[..., None], table: bytes, constants: int) -> bytes:
    """A call of an assembled function, with the address of its ``constants``."""
    return struct.pack("3Q", address_of(function), constants, 24 + len(table)) + table


def copy_entry(target: int, source: int, size: int) -> bytes:
    """So many bytes, between two addresses."""
    return entry(_assemble(_COPY), struct.pack("5q", target, size, 1, 0, 0), source)


class Routine(functools.partial):
    """An operation that runs some ``entries``. It keeps the ``owners`` of the code and the memory in them."""

    entries: bytes
    owners: Any

    @classmethod
    def of(cls, entries: bytes, owners: Any) -> "Routine":
        routine = cls(_assemble(_RUN), entries + _END, None)
        routine.entries, routine.owners = entries, owners
        return routine


def _as_routine(operation: Operation) -> Operation:
    """The ``run`` of a kernel's call has one, unless it is shared among threads."""
    return getattr(getattr(operation, "__self__", None), "routine", None) or operation


def chain(operations: Iterable[Operation]) -> Operation:
    """The operations as one, which returns to Python only for those that are not compiled."""
    links: list[Any] = []
    for compiled, group in itertools.groupby(map(_as_routine, operations), lambda o: isinstance(o, Routine)):
        parts: list[Any] = list(group)
        links += [Routine.of(b"".join(part.entries for part in parts), parts)] if compiled else parts
    return links[0] if len(links) == 1 else functools.partial(perform, links)


def bind_count(counter: np.ndarray) -> Operation:
    """Adding 1 to a 64-bit integer."""
    return Routine.of(entry(_assemble(_COUNT), b"", address(counter)), counter)


def bind_copy(out: np.ndarray, source: np.ndarray | None) -> Operation:
    """From an array of the same shape and type that does not overlap it, or of zeros.

    The last axis of both must be contiguous.
    """
    if not out.size:
        return Routine.of(b"", None)
    arrays = [np.atleast_2d(array) for array in (out, source) if array is not None]
    *outer, count, length = arrays[0].shape
    assert all(a.dtype == out.dtype and (length == 1 or a.strides[-1] == a.itemsize) for a in arrays)
    places = [(address(array), array.strides) for array in arrays] + [(0, (0,) * arrays[0].ndim)]
    entries, strides = [], [strides[-2] for _, strides in places[:2]]
    for index in itertools.product(*map(range, outer)):
        target, origin = (start + sum(map(int.__mul__, index, steps)) for start, steps in places[:2])
        table = struct.pack("5q", target, length * out.itemsize, count, *strides)
        entries.append(entry(_assemble(_COPY), table, origin))
    return Routine.of(b"".join(entries), arrays)
