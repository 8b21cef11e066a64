"""Kernels that take numbers below 2e-308 as 0, or below 1e-38 in single precision.

An x86 processor is about a hundred times slower on such subnormal numbers, and a field's tail passes through
them on its way to 0. The processor's mode is set and put back around each compiled pass, on whichever thread
runs it, so no other code ever sees it.

A run does without this mode if its model has a logarithm, a root or a pole.
"""

import functools
import platform
import struct
from typing import Any

from heqcore.kernels.cpu.call import CompiledCall
from heqcore.kernels.cpu.machine import address_of, assemble

ARE_SLOW = platform.machine().lower() in ("x86_64", "amd64")

# The table has a function, and then that function's table. The two bits are flush-to-zero and
# denormals-are-zero.
_FLUSHED = f"""
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)
define void @loop(ptr %table, ptr %constants) {{
  %before = alloca i32
  %during = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %before)
  %mode = load i32, ptr %before
  %flushing = or i32 %mode, {0x8040}
  store i32 %flushing, ptr %during
  call void @llvm.x86.sse.ldmxcsr(ptr %during)
  %function = load ptr, ptr %table, align 1
  %own = getelementptr i64, ptr %table, i64 1
  call void %function(ptr %own, ptr %constants)
  call void @llvm.x86.sse.ldmxcsr(ptr %before)
  ret void
}}
"""
_flushed = functools.cache(functools.partial(assemble, _FLUSHED))


class FlushingCall(CompiledCall):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._inner = inner = self._parts
        self._parts = [(_flushed(), struct.pack("Q", address_of(code)) + table) for code, table in inner]
