"""A step's error estimate on a spectral space, filtered in the stiff modes.

As in RADAU5, the estimate is multiplied by (I − γ Δt J)⁻¹, since a stiff mode forgets its error (Hairer and
Wanner, Solving Ordinary Differential Equations II, Section IV.8). The preconditioner stands in for J.
"""

import math

import numpy as np

from heqcore.discrete.arrays import FieldModes, Modes, StageModes
from heqcore.discrete.spectral import SpectralOperators, Symbols
from heqcore.kernels import Kernel, Sums
from heqcore.solvers.preconditioner import FourierPreconditioner, Products, Stiffness
from heqcore.solvers.stages import Defect, ErrorEstimate

# The filter may shrink the estimate by this much more than that of the softest point would.
FILTER_TRUST = 100.0


@Kernel
def _filter(
    slopes: StageModes,
    rate: FieldModes,
    last_slopes: StageModes | None,
    symbols: Symbols,
    products: Products,
    weights: Modes,
    *,
    defect: Defect,
    assumed: Stiffness,
    softest: Stiffness,
) -> Sums:
    """The squares of the filtered errors, and of the step's motion before and after the same filter.

    The ``bounds`` have only the filter of the softest point. They take the rate from ``last_slopes`` if those
    are given, since stiff modes would otherwise swamp them.
    """
    # An equilibrium field has no error of its own.
    moving = 1 - np.isin(range(len(rate)), assumed.layout.equilibria)
    slopes, rate = moving * slopes, moving * rate
    gamma, slope = defect.gamma, defect.at_start @ slopes
    damping = 1 / (1 + gamma * abs(np.array(assumed.at(symbols, products))))
    errors = gamma * damping * (slope - defect.rate_factor * rate)
    before = defect.rate_factor * rate if last_slopes is None else defect.at_end @ (moving * last_slopes)
    bounds = gamma * (slope - before) / (1 + gamma * np.array(softest.at(symbols, products)))
    return {
        "errors": weights[()] * errors * errors,
        "bounds": weights[()] * bounds * bounds,
        "motion": (slopes[-1] ** 2).sum(),
        "damped_motion": ((damping * slopes[-1]) ** 2).sum(),
    }


def filter_defect(
    operators: SpectralOperators,
    preconditioner: FourierPreconditioner,
    defect: Defect,
    slopes: np.ndarray,
    rate: np.ndarray,
    last_slopes: np.ndarray | None,
) -> ErrorEstimate:
    sums = _filter(
        *(slopes, rate, last_slopes, operators.symbols, preconditioner.products, operators.space.weights),
        defect=defect,
        assumed=preconditioner.assumed,
        softest=preconditioner.softest,
        threads=operators.space.threads,
    )
    return ErrorEstimate(
        np.sqrt(np.maximum(sums["errors"], sums["bounds"] / FILTER_TRUST**2)),
        math.sqrt(sums["motion"] / sums["damped_motion"]) if sums["damped_motion"] else None,
    )
