"""What the schemes need of the linear operators L and G, on any space."""

import functools
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from heqcore.kernels import Call, Operation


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
    friction: np.ndarray | None
    """The mean of −K·G⁻¹K for each stage and field at unit mobility, if G is easy to invert."""


class Roughness(NamedTuple):
    """How near a state's fields come to the shortest waves of their grid, as mean squares for each field."""

    gradients: np.ndarray
    unresolved: np.ndarray
    """Of about as much of the field as lies beyond the grid's waves."""
    dispersion: np.ndarray
    """About the relative error in its rate of change, from the length of its typical waves."""


class Operators(ABC):
    """L, the energy's quadratic part, and G at unit mobility: Δ for a conserved field, and otherwise −1."""

    channel_norms: np.ndarray
    """The most by which each channel's derivative multiplies the mean square of a field."""
    mobility_norms: np.ndarray
    """The largest eigenvalue of −G for each field."""
    linear_norms: np.ndarray
    """The largest eigenvalue of L for each field."""
    own: np.ndarray
    """The factor by which L multiplies each field, if it is uniform."""

    def hold_shortest_waves(self, curvatures: np.ndarray) -> None:  # noqa: B027
        """Where the channels' derivatives miss a wave, make L as stiff for it as these curvatures would."""

    @abstractmethod
    def measure(self, coefficients: np.ndarray) -> Norms:
        """For the coefficients of all fields."""

    @abstractmethod
    def advance(
        self, out: np.ndarray, base: np.ndarray, slopes: np.ndarray, b: np.ndarray, probes: np.ndarray
    ) -> Advance:
        """Write base + b·K to ``out``, and measure the energy there and at each base + probe·K."""

    @abstractmethod
    def bind_linear(
        self, potentials: np.ndarray, states: np.ndarray, scales: np.ndarray | None
    ) -> list[Operation]:
        """Make ``potentials`` μ: each stage's times its entry in ``scales``, plus L times its state."""

    @abstractmethod
    def bind_rates(self, out: np.ndarray, potentials: np.ndarray, field: int, mobility: float) -> Call:
        """Write one field's −Gμ for each stage. The call's ``dissipations`` are the means of −μ·Gμ."""

    @abstractmethod
    def waves(self, curvatures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """−G at unit mobility, and the energy's second variation with these curvatures at every point.

        Each has a row for each field, over waves of all the lengths that the grid has. They are on the host.
        """

    @functools.cached_property
    def least_linear(self) -> list[float]:
        """Each field's least eigenvalue of L."""
        return self.waves(np.zeros(len(self.channel_norms)))[1].min(axis=1).tolist()

    @abstractmethod
    def squared_wavenumbers(self) -> np.ndarray:
        """Of those ``waves``."""

    def growth_rates(self, curvatures: np.ndarray) -> np.ndarray:
        """Each field's least and largest, at unit mobility and with these curvatures at every point."""
        conductances, rates = self.waves(curvatures)
        rates *= conductances
        return -np.array([rates.max(axis=1), rates.min(axis=1)])

    @abstractmethod
    def roughness(self, coefficients: np.ndarray) -> Roughness:
        """For the coefficients of all fields."""
