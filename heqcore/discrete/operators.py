"""What the schemes need of the linear operators L and G, on any space."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np


class Norms(NamedTuple):
    """What is measured on the coefficients of a state."""

    means: np.ndarray
    fluctuations: np.ndarray
    """Each field's root-mean-square distance from its mean."""
    quadratic: float | np.ndarray
    """The mean of ½ Φ·LΦ."""


class Advance(NamedTuple):
    """What is measured as the fields move by b·K."""

    norms: Norms
    """Of the new state."""
    changes: np.ndarray
    """The root-mean-square change of each field."""
    probed: np.ndarray
    """The mean of ½ Φ·LΦ at each probe."""
    friction: np.ndarray
    """The mean of −K·G⁻¹K for each stage and field, at unit mobility."""


class Operators(ABC):
    """L, the energy's quadratic part, and G at unit mobility: Δ for a conserved field, and otherwise −1."""

    channel_norms: np.ndarray
    """The most by which each channel's derivative multiplies the mean square of a field."""
    mobility_norms: np.ndarray
    """The largest eigenvalue of −G for each field."""

    @abstractmethod
    def measure(self, coefficients: np.ndarray) -> Norms:
        """For the coefficients of all fields."""

    @abstractmethod
    def advance(
        self, out: np.ndarray, base: np.ndarray, slopes: np.ndarray, b: np.ndarray, probes: np.ndarray
    ) -> Advance:
        """Write base + b·K to ``out``, and measure the energy there and at each base + probe·K."""

    @abstractmethod
    def linear_part(self, coefficients: np.ndarray, field: int) -> np.ndarray:
        """The coefficients of LΦ for one field."""

    @abstractmethod
    def growth_rates(self, curvatures: np.ndarray) -> np.ndarray:
        """Each field's fastest linear growth at unit mobility, with these curvatures at every point."""

    @abstractmethod
    def roughness(self, coefficients: np.ndarray, field: int) -> float:
        """The share of a field's squared gradient that lies in the top fifth of the wavenumbers."""
