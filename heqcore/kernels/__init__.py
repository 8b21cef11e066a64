"""Python functions of one grid point, compiled into one vectorised pass over memory."""

from heqcore.kernels.kernel import Call, Kernel, compile_seconds
from heqcore.kernels.loop import Max, Min, Total
from heqcore.kernels.memory import padded, rows
from heqcore.kernels.symbolic import Evaluator
from heqcore.kernels.team import Operation, together
from heqcore.kernels.trace import maximum

__all__ = [
    "Call",
    "Evaluator",
    "Kernel",
    "Max",
    "Min",
    "Operation",
    "Total",
    "compile_seconds",
    "maximum",
    "padded",
    "rows",
    "together",
]
