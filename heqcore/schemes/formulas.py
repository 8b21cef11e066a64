"""The paper's multistep Schemes 3.1 (prediction-correction) and 3.2 (BDF-k), and the exponential ones."""

import math
from dataclasses import dataclass

from heqcore.solvers.exponential import ExponentialTable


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

EXPONENTIAL = {
    # Shen and Yang, Discrete Contin. Dyn. Syst. 28 (2010)
    "imex": ExponentialTable((1,), (((1,),),), implicit=True),
    # Cox and Matthews, J. Comput. Phys. 176 (2002)
    "etdrk2": ExponentialTable((1, 1), (((1,),), ((1, 0), (-1, 1))), estimate=2),
    # Krogstad, J. Comput. Phys. 203 (2005)
    "etdrk4": ExponentialTable(
        (0.5, 0.5, 1, 1),
        (
            ((1,),),
            ((1, 0), (-4, 4)),
            ((1, 0, 0), (-2, 0, 2)),
            ((1, 0, 0, 0), (-3, 2, 2, -1), (4, -4, -4, 4)),
        ),
        estimate=3,
    ),
}
