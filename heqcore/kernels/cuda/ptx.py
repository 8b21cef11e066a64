"""LLVM text to PTX, which the driver of any card can finish."""

import functools
import importlib.resources
import re

import llvmlite.binding as llvm

from heqcore.errors import InputError
from heqcore.kernels.cache import cached

LEAST_CAPABILITY = 7
INSTALL = "Install heqcore[cuda12] or heqcore[cuda13], for the CUDA version that nvidia-smi shows"
_TRIPLE = "nvptx64-nvidia-cuda"
_C_FUNCTION = re.compile(r"^declare double @(\w+)\(", re.MULTILINE)


def compiled(source: str) -> bytes:
    """Of a module whose kernel is ``@loop``."""
    description = f"{llvm.llvm_version_info} {_TRIPLE} {LEAST_CAPABILITY}\n{source}"
    return cached(description, functools.partial(_compile, source))


def _compile(source: str) -> bytes:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(_TRIPLE).create_target_machine(f"sm_{LEAST_CAPABILITY}0", "+ptx63", 3)
    # A card has no C library. NVIDIA's libdevice has the same functions under other names.
    names = _C_FUNCTION.findall(source)
    for name in names:
        source = source.replace(f"@{name}(", f"@__nv_{name}(")
    module = llvm.parse_assembly(source)
    module.triple, module.data_layout = _TRIPLE, str(machine.target_data)
    if names:
        library = llvm.parse_bitcode(_libdevice(names[0]))
        library.triple, library.data_layout = module.triple, module.data_layout
        module.link_in(library)
        for function in module.functions:
            if function.name != "loop" and not function.is_declaration:
                function.linkage = "internal"
        passes = llvm.create_new_module_pass_manager()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    module.verify()
    return machine.emit_assembly(module).encode()


def _libdevice(needed: str) -> bytes:
    try:
        return (importlib.resources.files("nvidia.cuda_nvcc") / "nvvm/libdevice/libdevice.10.bc").read_bytes()
    except (ImportError, OSError):
        raise InputError(f"on a GPU, {needed}() needs the package nvidia-cuda-nvcc-cu12. {INSTALL}") from None
