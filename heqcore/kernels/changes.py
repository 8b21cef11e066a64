"""Arithmetic on the changes of values, which is free of cancellation.

The change of a product is (a + δa) δb + δa b. So a polynomial's f(u + δ) − f(u) has round-off in proportion
to δ, and single precision is enough for it however small δ is.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Changing:
    """A traced value that goes from its ``start`` to its ``end``. It has sums, products and powers."""

    start: Any
    change: Any
    end: Any

    @classmethod
    def of(cls, value: Any) -> "Changing":
        """Any other value is a constant."""
        return value if isinstance(value, Changing) else cls(value, 0.0, value)

    def __add__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        other = Changing.of(other)
        return Changing(self.start + other.start, self.change + other.change, self.end + other.end)

    __radd__ = __add__

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        other = Changing.of(other)
        if other is self:
            change = self.change * (self.start + self.end)
        else:
            change = self.end * other.change + self.change * other.start
        return Changing(self.start * other.start, change, self.end * other.end)

    __rmul__ = __mul__

    def __pow__(self, exponent: int) -> "Changing":
        assert exponent >= 1 and exponent % 1 == 0
        if exponent == 1:
            return self
        half = self ** (exponent // 2)
        return half * half * self if exponent % 2 else half * half
