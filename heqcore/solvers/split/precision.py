"""When single precision is enough for a whole solve."""

import math
from collections.abc import Iterable

import numpy as np
import sympy

from heqcore.discrete.system import System
from heqcore.models.polynomials import degree

# Numbers within this factor of 1 leave room in single precision for their products, three at a time.
RANGE = 1e10
# The round-off of the force is about this share of the motion times the curvature.
NOISE = 2e-7
# The share of that noise which falls on interfaces that slide, where the stiffness z amplifies it.
ON_INTERFACES = 0.02
# The noise may be this share of the error that a solve may have.
SHARE_OF_TARGET = 0.1


def _in_range(numbers: Iterable[float]) -> bool:
    return all(1 / RANGE < abs(number) < RANGE for number in numbers)


class Precision:
    """Single precision has no elementary functions, and little range for a model in physical units."""

    def __init__(self, system: System, largest_linear: np.ndarray) -> None:
        self._system, self._largest_linear, form = system, largest_linear, system.form
        self._degree = max(degree(part, form.variables) for part in (form.remainder, *form.definitions))
        numbers = [float(number) for number in form.remainder.atoms(sympy.Number) if number]
        numbers += system.operators.mobility_norms.tolist()
        self._possible = self._degree < math.inf and not form.coordinates and _in_range(numbers)

    def has_range(self, size: float, motion: float, curvatures: np.ndarray, rates: np.ndarray) -> bool:
        """For fields of this ``size``, which a step moves by that much."""
        if not self._possible or not self._degree * abs(math.log(size)) < 2 * math.log(RANGE):
            return False
        stiffest = rates * self._system.operators.mobility_norms * (self._largest_linear + curvatures)
        parts = curvatures, motion * curvatures, rates, stiffest
        return _in_range([motion, *np.concatenate(parts).tolist()])


def has_digits(motions: list[float], allowed: list[float], stiffness: float) -> bool:
    """Whether each field's round-off stays well below the error that it is ``allowed``."""
    noise = NOISE * (1 + ON_INTERFACES * stiffness)
    return all(noise * motion <= SHARE_OF_TARGET * most for motion, most in zip(motions, allowed, strict=True))
