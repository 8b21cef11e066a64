"""Python functions of one grid point, compiled into one vectorised pass over memory."""

from heqcore.kernels.arguments import Axes, Gather, Number, Record, Row, Sums
from heqcore.kernels.caching import cached_method
from heqcore.kernels.changes import Changing
from heqcore.kernels.chunks import Calls, chunks_of, in_chunks, side_by_side
from heqcore.kernels.kernel import Call, Kernel, compile_seconds
from heqcore.kernels.lines import Layout, LineKernel, Pass, lines_along
from heqcore.kernels.loop import Max, Min, Total
from heqcore.kernels.machine import WIDTH
from heqcore.kernels.memory import Allocator, Arena, padded, rows, staggered_rows
from heqcore.kernels.routines import bind_copy, bind_count, chain
from heqcore.kernels.selection import finite_or, larger, smaller, where_less
from heqcore.kernels.symbolic import Evaluator
from heqcore.kernels.team import Operation, perform, together
from heqcore.kernels.trace import Value, maximum

__all__ = [
    "WIDTH",
    "Allocator",
    "Arena",
    "Axes",
    "Call",
    "Calls",
    "Changing",
    "Evaluator",
    "Gather",
    "Kernel",
    "Layout",
    "LineKernel",
    "Max",
    "Min",
    "Number",
    "Operation",
    "Pass",
    "Record",
    "Row",
    "Sums",
    "Total",
    "Value",
    "bind_copy",
    "bind_count",
    "cached_method",
    "chain",
    "chunks_of",
    "compile_seconds",
    "finite_or",
    "in_chunks",
    "larger",
    "lines_along",
    "maximum",
    "padded",
    "perform",
    "rows",
    "side_by_side",
    "smaller",
    "staggered_rows",
    "together",
    "where_less",
]
