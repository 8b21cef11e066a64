"""A step's error estimate on a spectral space, filtered in the stiff modes.

As in RADAU5, the estimate is multiplied by (I − γ Δt J)⁻¹, since a stiff mode forgets its error (Hairer and
Wanner, Solving Ordinary Differential Equations II, Section IV.8). The preconditioner stands in for J.
"""

import numpy as np

from heqcore.discrete.arrays import FieldModes, Modes, StageModes
from heqcore.discrete.spectral import Symbols
from heqcore.kernels import Kernel, Sums, cached_method
from heqcore.solvers.preconditioner import FourierPreconditioner, Products, Stiffness
from heqcore.solvers.stages import Defect, ErrorEstimate
from heqcore.space.spectral import Spectral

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
        "motion": slopes[-1] ** 2,
        "damped_motion": (damping * slopes[-1]) ** 2,
    }


class ErrorFilter:
    def __init__(self, space: Spectral, preconditioner: FourierPreconditioner) -> None:
        self._space, self._groups = space, preconditioner.groups

    @cached_method
    def _part(self, array: np.ndarray | None, group: int) -> np.ndarray | None:
        """The same view each time, so that the kernel knows it again."""
        return None if array is None else array[..., self._groups[group].fields, :]

    def __call__(
        self, defect: Defect, slopes: np.ndarray, rate: np.ndarray, last_slopes: np.ndarray | None
    ) -> ErrorEstimate:
        arrays, squares, dampings = (slopes, rate, last_slopes), [], []
        for index, (_, symbols, products, assumed, softest) in enumerate(self._groups):
            sums = _filter(
                *(arrays if len(self._groups) == 1 else (self._part(array, index) for array in arrays)),
                *(symbols, products, self._space.weights),
                defect=defect,
                assumed=assumed,
                softest=softest,
                device=self._space.device,
            )
            squares.append(np.maximum(sums["errors"], sums["bounds"] / FILTER_TRUST**2))
            dampings.append(sums["motion"] / sums["damped_motion"])
        return ErrorEstimate(np.sqrt(np.concatenate(squares)), np.sqrt(np.concatenate(dampings)))
