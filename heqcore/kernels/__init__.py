"""Python functions of one grid point, compiled into one vectorised pass over memory."""

from heqcore.kernels.arguments import Axes, Number, Record, Row, Sums
from heqcore.kernels.kernel import Call, Kernel, compile_seconds
from heqcore.kernels.loop import Max, Min, Total
from heqcore.kernels.memory import padded, rows
from heqcore.kernels.symbolic import Evaluator
from heqcore.kernels.team import Operation, perform, together
from heqcore.kernels.trace import Value, maximum

__all__ = [
    "Axes",
    "Call",
    "Evaluator",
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
    "compile_seconds",
    "maximum",
    "padded",
    "perform",
    "rows",
    "together",
]
