"""LLVM text to a function that this processor runs without the GIL."""

import ctypes
import functools
import threading
from collections.abc import Callable

import llvmlite.binding as llvm

from heqcore.kernels.cache import cached

llvm.initialize_native_target()
llvm.initialize_native_asmprinter()

try:
    _FEATURES = llvm.get_host_cpu_features().flatten()
except RuntimeError:  # Some platforms cannot list them; the processor's name then implies them.
    _FEATURES = ""

WIDTH = 8 if "+avx512f" in _FEATURES else 4
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_char_p] * 2)
_LOCK = threading.Lock()


@functools.lru_cache(maxsize=256)
def assemble(source: str, optimise: bool = True) -> Callable[..., None]:
    """The function ``@loop(ptr table, ptr constants)`` of ``source``."""
    with _LOCK:
        triple, cpu = llvm.get_process_triple(), llvm.get_host_cpu_name()
        machine = llvm.Target.from_triple(triple).create_target_machine(
            cpu, _FEATURES, opt=2 * optimise, jit=True
        )

        def build() -> bytes:
            module = llvm.parse_assembly(source)
            module.triple, module.data_layout = triple, str(machine.target_data)
            module.verify()
            return machine.emit_object(module)

        code = cached(f"{llvm.llvm_version_info} {triple} {cpu} {_FEATURES} {optimise}\n{source}", build)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        address = engine.get_function_address("loop")
    function = _SIGNATURE(address)
    vars(function).update(address=address, owners=(engine, code))  # They own the memory that it runs in.
    return function


def address_of(function: Callable[..., None]) -> int:
    """Of an assembled function. It is valid while that lives."""
    return vars(function)["address"]
