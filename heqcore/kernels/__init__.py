"""Python functions of one grid point, compiled into one pass over memory, and the devices that run them."""

from heqcore.kernels.arguments import Axes, Gather, Number, Record, Row, Sums
from heqcore.kernels.cache import compile_seconds
from heqcore.kernels.caching import cached_method
from heqcore.kernels.changes import Changing
from heqcore.kernels.choice import choose_device, gpu_index
from heqcore.kernels.chunks import chunks_of, in_chunks, side_by_side
from heqcore.kernels.complex_numbers import Complex, squared_modulus, times, turned
from heqcore.kernels.cpu import HOST, Cpu
from heqcore.kernels.device import Band, Call, Device, Operation, Workspace, padded, perform
from heqcore.kernels.kernel import Kernel
from heqcore.kernels.loop import Max, Min, Total
from heqcore.kernels.selection import finite_or, larger, smaller, where_less
from heqcore.kernels.symbolic import Evaluator
from heqcore.kernels.trace import Value, maximum

__all__ = [
    "HOST",
    "Axes",
    "Band",
    "Call",
    "Changing",
    "Complex",
    "Cpu",
    "Device",
    "Evaluator",
    "Gather",
    "Kernel",
    "Max",
    "Min",
    "Number",
    "Operation",
    "Record",
    "Row",
    "Sums",
    "Total",
    "Value",
    "Workspace",
    "cached_method",
    "choose_device",
    "chunks_of",
    "compile_seconds",
    "finite_or",
    "gpu_index",
    "in_chunks",
    "larger",
    "maximum",
    "padded",
    "perform",
    "side_by_side",
    "smaller",
    "squared_modulus",
    "times",
    "turned",
    "where_less",
]
