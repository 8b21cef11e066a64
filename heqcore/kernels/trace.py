"""Stand-ins for numbers, which write down the arithmetic done on them as LLVM vector instructions.

The vectors are explicit because a loop over the stages of several fields touches too many arrays
for a compiler's own vectoriser to prove that they do not overlap.
"""

import math
import struct
from numbers import Real
from typing import Any

import numpy as np

from heqcore.kernels import elementary

_INTRINSICS = ("sqrt", "fabs", "floor", "ceil")


class Trace:
    """The body of a loop over ``width`` points at a time. A repeated instruction is written once.

    In ``single`` precision it has arithmetic and comparisons, and no elementary functions.
    """

    def __init__(self, width: int, single: bool = False) -> None:
        self.width, self.single = width, single
        self.item = "float" if single else "double"
        self.type = f"<{width} x {self.item}>"
        self.mask = f"<{width} x i1>"
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self.literals: dict[float, Value] = {}
        self.in_pairs = False
        """Whether it reads each point's partner, and so needs an even ``width``."""
        self._names: dict[str, str] = {}

    def literal(self, number: float) -> Any:
        """A model's number. It is passed in and not compiled in, so a sweep over it shares one kernel.

        Whole numbers and halves stay as they are, since arithmetic on them simplifies.
        """
        if not math.isfinite(number) or (2 * number).is_integer():
            return number
        return self.literals.setdefault(number, Value(self, f"%l{len(self.literals)}"))

    def emit(self, instruction: str) -> "Value":
        if instruction not in self._names:
            self._names[instruction] = name = f"%v{len(self._names)}"
            self.lines.append(f"{name} = {instruction}")
        return Value(self, self._names[instruction])

    def operand(self, value: Any) -> str:
        if isinstance(value, Value):
            return value.name
        rounded = np.float32(value) if self.single else value
        return f"splat ({self.item} 0x{struct.pack('>d', rounded).hex()})"

    def arithmetic(self, operation: str, left: Any, right: Any) -> "Value":
        return self.emit(f"{operation} contract {self.type} {self.operand(left)}, {self.operand(right)}")

    def convert(self, name: str, source: str, target: str) -> str:
        """A vector of one kind of float as one of the other, if they differ."""
        if source == target:
            return name
        cast = "fpext" if target == "double" else "fptrunc"
        return self.emit(f"{cast} <{self.width} x {source}> {name} to <{self.width} x {target}>").name

    def compare(self, predicate: str, left: Any, right: Any) -> "Value":
        return self.emit(f"fcmp {predicate} {self.type} {self.operand(left)}, {self.operand(right)}")

    def logic(self, operation: str, left: "Value", right: "Value | None" = None) -> "Value":
        return self.emit(f"{operation} {self.mask} {left.name}, {right.name if right else 'splat (i1 true)'}")

    def select(self, test: "Value", chosen: Any, otherwise: Any) -> "Value":
        return self.emit(
            f"select {self.mask} {test.name}, "
            f"{self.type} {self.operand(chosen)}, {self.type} {self.operand(otherwise)}"
        )

    def turned(self, value: "Value") -> "Value":
        """Take each pair of points as a complex number, and multiply it by i."""
        self.in_pairs, lanes = True, range(self.width)
        partners = ", ".join(f"i32 {lane ^ 1}" for lane in lanes)
        swap = (
            f"shufflevector {self.type} {value.name}, {self.type} poison, <{self.width} x i32> <{partners}>"
        )
        signs = ", ".join(f"{self.item} {1.0 if lane % 2 else -1.0}" for lane in lanes)
        return self.emit(swap) * Value(self, f"<{signs}>")

    def intrinsic(self, function: str, *arguments: Any) -> "Value":
        """One of LLVM's own functions of floats."""
        name = f"@llvm.{function}.v{self.width}f{32 if self.single else 64}"
        self.declarations.add(f"declare {self.type} {name}({', '.join([self.type] * len(arguments))})")
        operands = ", ".join(f"{self.type} {self.operand(argument)}" for argument in arguments)
        return self.emit(f"call {self.type} {name}({operands})")

    def call(self, function: str, *arguments: Any) -> "Value":
        """A function of C's math library: on whole vectors if it has such a form, else lane by lane."""
        if function in _INTRINSICS:
            return self.intrinsic(function, *arguments)
        if function in elementary.FUNCTIONS:
            return elementary.evaluate(self, function, *arguments)
        self.declarations.add(f"declare double @{function}({', '.join(['double'] * len(arguments))})")
        result = Value(self, "poison")
        for lane in range(self.width):
            lanes = [
                self.emit(f"extractelement {self.type} {self.operand(a)}, i32 {lane}") for a in arguments
            ]
            scalar = self.emit(f"call double @{function}({', '.join(f'double {a.name}' for a in lanes)})")
            result = self.emit(f"insertelement {self.type} {result.name}, double {scalar.name}, i32 {lane}")
        return result


class Value:
    """A float at each point. NumPy arrays of these take ``@``, ``sum`` and the operators."""

    __slots__ = ("name", "trace")

    def __init__(self, trace: Trace, name: str) -> None:
        self.trace = trace
        self.name = name

    imag = 0.0

    @property
    def real(self) -> "Value":
        return self

    def conjugate(self) -> "Value":
        return self

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, Value | Real):
            return NotImplemented
        return self if other == 0 else self.trace.arithmetic("fadd", self, other)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        if not isinstance(other, Value | Real):
            return NotImplemented
        return self if other == 0 else self.trace.arithmetic("fsub", self, other)

    def __rsub__(self, other: float) -> "Value":
        return self.trace.arithmetic("fsub", other, self)

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, Value | Real):
            return NotImplemented
        if other == 0:
            return 0.0
        return self if other == 1 else self.trace.arithmetic("fmul", self, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Value":
        return self.trace.arithmetic("fdiv", self, other) if isinstance(other, Value) else self * (1 / other)

    def __rtruediv__(self, other: float) -> "Value":
        return self.trace.arithmetic("fdiv", other, self)

    def __neg__(self) -> "Value":
        return self.trace.emit(f"fneg {self.trace.type} {self.name}")

    def __abs__(self) -> "Value":
        return self.trace.call("fabs", self)

    def __pow__(self, exponent: Any) -> Any:
        if isinstance(exponent, Value) or not float(2 * exponent).is_integer():
            return self.trace.call("pow", self, exponent)
        if exponent < 0:
            return 1.0 / self**-exponent
        if exponent % 1:
            return self.trace.call("sqrt", self) * self ** (exponent - 0.5)
        if exponent < 2:
            return self if exponent else 1.0
        half = self ** (exponent // 2)
        return half * half * self ** (exponent % 2)

    def __rpow__(self, base: float) -> "Value":
        return self.trace.call("pow", base, self)


def maximum(value: Value, floor: Any) -> Value:
    """The larger of the two; NaN if ``value`` is."""
    return value.trace.select(value.trace.compare("olt", value, floor), floor, value)
