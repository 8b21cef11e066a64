"""The state Ψ, held in both spaces, and what is measured on it.

Coefficients and values follow the same linear combinations. So an extrapolated guess needs no transform,
and the mean of a conserved field is never touched.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from heqcore.kernels import Axes, Device, in_chunks

# The bound where a mobility vanishes. Allowing the solver more iterations than this many times gains nothing.
MAX_SQRT_CONDITION = 16


@dataclass(eq=False)
class State:
    """Ψ, its slopes, or a stack of either along a leading axis.

    ``coefficients`` has a row for each field. ``values`` has one for each channel and, except in
    slopes, each auxiliary field. Both spaces follow the same linear combinations, which saves the
    transforms between them. ``scalar`` is the scalar auxiliary variable, or 0. The ``work`` put in so
    far follows those combinations too; the ``time`` does not. An eliminated field has only its values.

    The coefficients and the values are on a device, and the numbers on the host.
    """

    coefficients: np.ndarray
    values: np.ndarray
    scalar: np.ndarray
    work: np.ndarray
    time: np.ndarray

    def __getitem__(self, index: int | slice) -> "State":
        return State(*(part[index, ...] for part in vars(self).values()))

    def copy_from(self, other: "State", device: Device) -> None:
        """With as many of its variables as this has."""
        device.copy(self.coefficients, other.coefficients)
        device.copy(self.values, other.values[: len(self.values)])
        self.scalar[...], self.work[...], self.time[...] = other.scalar, other.work, other.time

    def clear(self, device: Device) -> None:
        device.copy(self.coefficients, 0.0)
        device.copy(self.values, 0.0)
        self.scalar.fill(0)

    def combine(self, stack: "State", weights: np.ndarray, device: Device) -> None:
        """Become ``weights`` @ ``stack``."""
        linear_combination(self.coefficients, stack.coefficients, weights=weights, device=device)
        linear_combination(self.values, stack.values, weights=weights, device=device)
        self.scalar[...], self.work[...] = weights @ stack.scalar, weights @ stack.work


@in_chunks("row")
def linear_combination(
    out: Annotated[np.ndarray, Axes("...", "row", "point")],
    stack: Annotated[np.ndarray, Axes("term", "row", "point")],
    *,
    weights: Annotated[np.ndarray, Axes("...", "term")],
) -> None:
    out[...] = weights @ stack


@dataclass
class Reading:
    """Integrals and extremes of one state: its energies, and what tunes the solver."""

    energy: float
    modified_energy: float
    energy_scale: float
    """The size of the energy's terms, which sets its round-off."""
    drift: float
    """The largest gap between an auxiliary variable and its definition."""
    auxiliary_size: float
    least_radicand: float
    """The least value under an auxiliary variable's square root, without the constant A."""
    means: np.ndarray
    fluctuations: np.ndarray
    """Each field's root-mean-square distance from its mean."""
    curvatures: np.ndarray
    """The least, mean and largest of each channel's curvature, as three rows; likewise the next seven."""
    frozen_curvatures: np.ndarray
    mobilities: np.ndarray
    couplings: np.ndarray
    frozen_couplings: np.ndarray
    sinks: np.ndarray
    conductances: np.ndarray
    penalties: np.ndarray
    contrast: float
    """Of the equilibrium fields' stiffness, between the stiffest point and the softest."""

    @property
    def sizes(self) -> np.ndarray:
        """Each field's root mean square."""
        return np.hypot(self.means, self.fluctuations)

    @property
    def sqrt_condition(self) -> float:
        """The square root of the condition number that a varying mobility gives the stage equations.

        The preconditioner has one mobility for all points, so that number is the largest mobility over the
        least. A Krylov method needs iterations in proportion to its root, however short the step. The same
        holds for the stiffness of an equilibrium field.
        """
        if not self.mobilities.size:
            return math.sqrt(self.contrast)
        least, _, largest = self.mobilities.tolist()
        ratios = (
            high / max(low, high / MAX_SQRT_CONDITION**2)
            for low, high in zip(least, largest, strict=True)
            if high > 0
        )
        return math.sqrt(max(self.contrast, 1.0, *ratios))


class History:
    """The last few states, in a ring, with the readings of the last two."""

    def __init__(self, stack: State, reading: Reading) -> None:
        self.stack, self.count = stack, 1
        self.reading, self.previous_reading = reading, copy.deepcopy(reading)
        self._states = [stack[slot] for slot in range(len(stack.scalar))]

    @property
    def depth(self) -> int:
        return len(self._states)

    def state(self, back: int = 0) -> State:
        """Ψⁿ⁻ᵇᵃᶜᵏ. The next state, at −1, takes the place of the oldest."""
        return self._states[(self.count - 1 - back) % self.depth]

    def reading_of(self, back: int) -> Reading:
        return self.previous_reading if back else self.reading

    def weights(self, weights: Sequence[float], back: int = 0) -> np.ndarray:
        """Weights of ``state(back)``, ``state(back + 1)``, ..., in the order of the ring."""
        ring = np.zeros(self.depth)
        ring[(self.count - 1 - back - np.arange(len(weights))) % self.depth] = weights
        return ring

    def push(self, reading: Reading) -> None:
        self.previous_reading, self.reading = self.reading, reading
        self.count += 1
