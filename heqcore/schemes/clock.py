"""The model's time t, and the solver's, which counts from the start of the run.

So a step keeps all its digits however large t is, and no scheme needs to know where a run begins.
"""

import math
from dataclasses import dataclass
from decimal import Decimal
from typing import TypeVar

import numpy as np

# Times that differ by this share of their distance from the start are one.
ROUND_OFF = 1e-12

Times = TypeVar("Times", float, np.ndarray)


@dataclass(frozen=True)
class Clock:
    """It adds and subtracts as decimals, so that 0.2 after a ``start`` of 0.1 is 0.3."""

    start: float = 0.0

    def elapsed(self, t: float) -> float:
        return _decimal_sum(t, -self.start) if self.start else t

    def time(self, elapsed: float) -> float:
        return _decimal_sum(self.start, elapsed) if self.start else elapsed

    def earliest(self, t: Times) -> Times:
        """The first time that differs from ``t`` only by round-off."""
        return self.start + (t - self.start) * (1 - ROUND_OFF) - 2 * math.ulp(self.start)

    def latest(self, t: Times) -> Times:
        """The last time that differs from ``t`` only by round-off."""
        return self.start + (t - self.start) * (1 + ROUND_OFF) + 2 * math.ulp(self.start)


FROM_ZERO = Clock()


def _decimal_sum(first: float, second: float) -> float:
    return float(Decimal(repr(float(first))) + Decimal(repr(float(second))))
