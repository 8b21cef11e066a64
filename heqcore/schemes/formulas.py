"""Linear multistep formulas: the paper's Schemes 3.1 (prediction-correction) and 3.2 (BDF-k)."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Formula:
    """K = Δt N(Y*) B Y at Y = base + θ K, and Ψⁿ⁺¹ = base + ``weight`` K.

    ``base`` and ``extrapolation`` weigh Ψⁿ, Ψⁿ⁻¹, ...; Y* is Y at the extrapolated or predicted Ψⁿ⁺¹.
    """

    base: tuple[float, ...]
    extrapolation: tuple[float, ...]
    theta: float
    weight: float

    @property
    def steps(self) -> int:
        return len(self.extrapolation)

    @property
    def backward(self) -> bool:
        return self.theta == self.weight


def extrapolation(steps: int) -> tuple[float, ...]:
    """The weights that continue the polynomial through the last ``steps`` values by one step."""
    return tuple(float((-1) ** back * math.comb(steps, back + 1)) for back in range(steps))


def crank_nicolson(steps: int = 2) -> Formula:
    """The CN correction. With one step, the prediction starts from Ψⁿ, as in a run's first step."""
    return Formula((1.0,), extrapolation(steps), 0.5, 1.0)


def bdf(order: int) -> Formula:
    """Backward differences, Σ λ_i Ψⁿ⁺¹⁻ⁱ = K, with the extrapolation of the same order."""
    theta = 1 / sum(1 / j for j in range(1, order + 1))
    base = tuple(theta * weight / (back + 1) for back, weight in enumerate(extrapolation(order)))
    # Weights that miss 1 by a rounding would scale the mass at every step.
    return Formula((1 - math.fsum(base[1:]), *base[1:]), extrapolation(order), theta, theta)


# For each name, the formula and the paper's predictor case: 1 extrapolates, 3 sweeps.
FORMULAS: dict[str, tuple[Formula, int]] = {
    "lcn": (crank_nicolson(), 1),
    "icn": (crank_nicolson(), 3),
    "lbdf2": (bdf(2), 1),
    **{f"bdf{order}": (bdf(order), 1) for order in range(1, 7)},
    **{f"ibdf{order}": (bdf(order), 3) for order in range(2, 7)},
}
