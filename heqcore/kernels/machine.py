"""LLVM text to a function that this processor runs without the GIL."""

import ctypes
import threading
from collections.abc import Callable

import llvmlite.binding as llvm

llvm.initialize_native_target()
llvm.initialize_native_asmprinter()

try:
    _FEATURES = llvm.get_host_cpu_features().flatten()
except RuntimeError:  # Some platforms cannot list them; the processor's name then implies them.
    _FEATURES = ""

WIDTH = 8 if "+avx512f" in _FEATURES else 4
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_char_p] * 2, ctypes.c_void_p, *[ctypes.c_int64] * 2)
_LOCK = threading.Lock()


def assemble(source: str) -> Callable[..., None]:
    """The function ``@loop(ptr arrays, ptr constants, ptr results, i64 begin, i64 end)`` of ``source``."""
    with _LOCK:
        machine = llvm.Target.from_default_triple().create_target_machine(
            cpu=llvm.get_host_cpu_name(), features=_FEATURES, opt=2, jit=True
        )
        module = llvm.parse_assembly(source)
        module.verify()
        engine = llvm.create_mcjit_compiler(module, machine)
        engine.finalize_object()
        function = _SIGNATURE(engine.get_function_address("loop"))
    vars(function)["engine"] = engine  # The engine owns the machine code.
    return function
