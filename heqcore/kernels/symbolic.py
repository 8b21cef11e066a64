"""SymPy expressions inside kernels."""

import functools
import math
import operator
from collections.abc import Mapping
from typing import Any

import sympy

from heqcore.errors import InputError
from heqcore.kernels.selection import where_less
from heqcore.kernels.trace import Trace, Value

_TRIGONOMETRIC = [arc + base + h for arc in ("", "a") for base in ("sin", "cos", "tan") for h in ("", "h")]
_C_NAMES = {name: name for name in ("exp", "log", "floor", "erf", "atan2", *_TRIGONOMETRIC)}
_C_NAMES |= {"Abs": "fabs", "ceiling": "ceil"}
_PREDICATES = {"<": "olt", "<=": "ole", ">": "ogt", ">=": "oge", "==": "oeq", "!=": "une"}


class Evaluator:
    """Evaluates expressions on the traced values of their symbols."""

    def __init__(self, values: Mapping[sympy.Basic, Any]) -> None:
        self.known = dict(values)
        self.trace: Trace = next(value.trace for value in values.values() if isinstance(value, Value))

    def __call__(self, expression: sympy.Basic) -> Any:
        if expression not in self.known:
            self.known[expression] = self._evaluate(expression)
        return self.known[expression]

    def _evaluate(self, expression: Any) -> Any:
        trace, name = self.trace, type(expression).__name__
        if expression in (sympy.true, sympy.false):
            return trace.compare("oeq", 0.0, 0.0 if expression else 1.0)
        if getattr(expression, "is_number", False):
            return trace.literal(float(expression)) if expression.is_extended_real else math.nan
        if name == "Piecewise":
            result: Any = math.nan
            for branch, test in reversed(expression.args):
                result = (
                    self(branch) if test == sympy.true else trace.select(self(test), self(branch), result)
                )
            return result
        parts = [self(argument) for argument in expression.args]
        if name in ("Add", "Mul", "Pow"):
            return functools.reduce(getattr(operator, name.lower()), parts)
        if name == "Shared":
            return parts[0]
        if name == "WhereLess":
            return where_less(*parts)
        if name in _C_NAMES:
            return trace.call(_C_NAMES[name], *parts)
        if expression.is_Relational:
            return trace.compare(_PREDICATES[expression.rel_op], *parts)
        if name in ("And", "Or"):
            return functools.reduce(functools.partial(trace.logic, name.lower()), parts)
        if name == "Not":
            return trace.logic("xor", parts[0])
        if name == "ITE":
            return self(expression.to_nnf())
        if name in ("Max", "Min"):
            loses = "olt" if name == "Max" else "ogt"
            return functools.reduce(lambda a, b: trace.select(trace.compare(loses, a, b), b, a), parts)
        if name in ("sign", "Heaviside"):
            below, at = (-1.0, 0.0) if name == "sign" else (0.0, 0.5)
            rest = trace.select(trace.compare("olt", parts[0], 0.0), below, at)
            return trace.select(trace.compare("ogt", parts[0], 0.0), 1.0, rest)
        raise InputError(f"cannot compile {name} in {expression}", "model")
