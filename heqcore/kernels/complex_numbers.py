"""Complex arithmetic in a kernel.

A row of complex modes has their real and imaginary parts side by side, so a traced value is one such *part*.
A symbol is the same for both parts of a mode, and if it is complex, it is a ``Complex`` of two values.
"""

from typing import Any

import numpy as np

from heqcore.kernels.trace import Value


class Complex:
    """Its parts are values or plain numbers. A plain 0 costs nothing."""

    __slots__ = ("imag", "real")

    def __init__(self, real: Any, imag: Any) -> None:
        self.real, self.imag = real, imag

    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __add__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return Complex(self.real + other.real, self.imag + other.imag)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return Complex(self.real - other.real, self.imag - other.imag)

    def __rsub__(self, other: Any) -> "Complex":
        return Complex(other - self.real, -self.imag)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        real = self.real * other.real - self.imag * other.imag
        return Complex(real, self.real * other.imag + self.imag * other.real)

    __rmul__ = __mul__

    def __rtruediv__(self, other: float) -> "Complex":
        return self.conjugate() * (other / squared_modulus(self))


def squared_modulus(number: Any) -> Any:
    return number.real * number.real + number.imag * number.imag


def turned(part: Any) -> Any:
    """This part of i times the mode. The rows must have an even length."""
    return part.trace.turned(part) if isinstance(part, Value) else 0.0


def _times(symbol: Any, part: Any) -> Any:
    return symbol.real * part + (0.0 if symbol.imag == 0 else symbol.imag * turned(part))


times = np.frompyfunc(_times, 2, 1)
"""This part of a real or complex symbol times a mode, for arrays of either too."""
