"""The state Ψ, held in both spaces, and what is measured on it."""

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from heqcore.kernels import Kernel

# Where a mobility vanishes; more patience than this gains nothing.
MAX_HARDNESS = 16


@dataclass(eq=False)
class State:
    """Ψ, its slopes, or a stack of either along a leading axis.

    ``coefficients`` has a row for each field. ``values`` has one for each channel and, except in
    slopes, each auxiliary field. Both spaces follow the same linear combinations, which saves the
    transforms between them. ``scalar`` is the scalar auxiliary variable, or 0.
    """

    SAVED = ("coefficients", "values", "scalar")
    coefficients: np.ndarray
    values: np.ndarray
    scalar: np.ndarray

    def __getitem__(self, index: int | slice) -> "State":
        return State(self.coefficients[index], self.values[index], self.scalar[index, ...])

    def clear(self) -> None:
        for part in (self.coefficients, self.values, self.scalar):
            part.fill(0)

    def combine(self, stack: "State", weights: np.ndarray, threads: int) -> None:
        """Become ``weights`` @ ``stack``."""
        linear_combination(self.coefficients, stack.coefficients, weights=weights, threads=threads)
        linear_combination(self.values, stack.values, weights=weights, threads=threads)
        self.scalar[...] = weights @ stack.scalar


@Kernel
def linear_combination(out: Any, stack: Any, *, weights: Any) -> None:
    out[...] = weights @ stack


@dataclass
class Reading:
    """Integrals and extremes of one state."""

    SAVED = (
        *("energy", "modified_energy", "energy_scale", "drift", "auxiliary_size", "least_radicand"),
        *("means", "fluctuations", "curvatures", "frozen_curvatures", "mobilities"),
    )
    energy: float
    modified_energy: float
    energy_scale: float
    """The size of the energy's terms, which sets its round-off."""
    drift: float
    auxiliary_size: float
    least_radicand: float
    means: np.ndarray
    fluctuations: np.ndarray
    """Each field's root-mean-square distance from its mean."""
    curvatures: np.ndarray
    """The least, mean and largest of each channel's curvature, as three rows; likewise the next two."""
    frozen_curvatures: np.ndarray
    mobilities: np.ndarray

    @property
    def size(self) -> float:
        return max(map(math.hypot, self.means.tolist(), self.fluctuations.tolist()))

    @property
    def hardness(self) -> float:
        """By about what factor a varying mobility slows the stage solver, however short the step.

        The preconditioner has one mobility for all points, so their ratio is its condition number.
        """
        least, _, largest = self.mobilities.tolist()
        ratios = (
            high / max(low, high / MAX_HARDNESS**2)
            for low, high in zip(least, largest, strict=True)
            if high > 0
        )
        return math.sqrt(max(ratios, default=1.0))


class History:
    """The last few states, in a ring, with the readings of the last two."""

    SAVED = ("stack", "reading", "previous_reading", "count")
    OPTIONAL = ("previous_reading",)

    def __init__(self, stack: State, reading: Reading) -> None:
        self.stack = stack
        self.depth = len(stack.scalar)
        self._states = [stack[slot] for slot in range(self.depth)]
        self.reading, self.previous_reading = reading, copy.deepcopy(reading)
        self.count = 1

    def state(self, back: int = 0) -> State:
        """Ψⁿ⁻ᵇᵃᶜᵏ. The next state, at −1, takes the place of the oldest."""
        return self._states[(self.count - 1 - back) % self.depth]

    def weights(self, weights: Any, back: int = 0) -> np.ndarray:
        """Weights of ``state(back)``, ``state(back + 1)``, ..., in the order of the ring."""
        ring = np.zeros(self.depth)
        ring[(self.count - 1 - back - np.arange(len(weights))) % self.depth] = weights
        return ring

    def push(self, reading: Reading) -> None:
        self.previous_reading, self.reading = self.reading, reading
        self.count += 1


def pack(owner: Any, prefix: str = "") -> dict[str, np.ndarray]:
    """What ``owner`` and its parts list in ``SAVED``. The names are part of the checkpoint format."""
    arrays: dict[str, np.ndarray] = {}
    for name in owner.SAVED:
        value = getattr(owner, name)
        arrays |= (
            pack(value, f"{prefix}{name}.") if hasattr(value, "SAVED") else {prefix + name: np.array(value)}
        )
    return arrays


def unpack(owner: Any, arrays: Any, prefix: str = "") -> None:
    """The reverse. What an owner lists in ``OPTIONAL`` may be absent, and then stays as it is."""
    for name in owner.SAVED:
        value = getattr(owner, name)
        if name in getattr(owner, "OPTIONAL", ()) and not any(
            key.startswith(prefix + name) for key in arrays
        ):
            continue
        if hasattr(value, "SAVED"):
            unpack(value, arrays, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray):
            value[...] = arrays[prefix + name]
        else:
            setattr(owner, name, arrays[prefix + name].item())
