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

from heqcore.kernels.cpu.machine import address_of, assemble
from heqcore.kernels.cpu.memory import address
from heqcore.kernels.device import Operation, perform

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
# The table has the target, the bytes in a row, the count of rows, and the two strides.
_COPY = """
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)
define void @loop(ptr %table, ptr %source) {
start:
  %all = load {ptr, i64, i64, i64, i64}, ptr %table, align 1
  %target = extractvalue {ptr, i64, i64, i64, i64} %all, 0
  %bytes = extractvalue {ptr, i64, i64, i64, i64} %all, 1
  %rows = extractvalue {ptr, i64, i64, i64, i64} %all, 2
  %target_stride = extractvalue {ptr, i64, i64, i64, i64} %all, 3
  %source_stride = extractvalue {ptr, i64, i64, i64, i64} %all, 4
  br label %row
row:
  %index = phi i64 [0, %start], [%next, %row]
  %to = phi ptr [%target, %start], [%next_to, %row]
  %from = phi ptr [%source, %start], [%next_from, %row]
  call void @llvm.memcpy.p0.p0.i64(ptr %to, ptr %from, i64 %bytes, i1 false)
  %next = add i64 %index, 1
  %next_to = getelementptr i8, ptr %to, i64 %target_stride
  %next_from = getelementptr i8, ptr %from, i64 %source_stride
  %more = icmp slt i64 %next, %rows
  br i1 %more, label %row, label %end
end:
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


def bind_copy(out: np.ndarray, source: np.ndarray) -> Operation:
    """Between two matrices of the same shape and type, with contiguous rows, that do not overlap."""
    count, length = out.shape
    table = struct.pack("5q", address(out), length * out.itemsize, count, out.strides[0], source.strides[0])
    return Routine.of(entry(_assemble(_COPY), table, address(source)), (out, source))
