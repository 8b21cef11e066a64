"""Which runs have the split iteration.

Such a run has one auxiliary variable for all nonlinear terms. The paper's q drifts within a step by enough
to push a slow interface, which makes the same steps 4 to 10 times less accurate.
"""

import math

from heqcore.models.channels import Channel
from heqcore.models.derivation import Derivation
from heqcore.solvers.anderson import MIXING_DEPTH
from heqcore.space import Grid
from heqcore.space.smoothing import LEAST_SIDE, LONGEST_SIDE

# On fewer points, its many short passes cost more than its iterations save.
LEAST_POINTS = 64 * 64
# Where the split takes over the long solves, a deeper history gains nothing, and is a third of the memory.
SHALLOW_DEPTH = 2


def may_split(derivation: Derivation, grid: Grid) -> bool:
    """Whether μ is L plus a function of the fields at each point, and nothing else moves them.

    Its solves are proved by the energy of all fields together, so these must be one system. Where L ties
    them together, a split by blocks gained a quarter on a ternary alloy, and lost sixfold on amplitudes.
    """
    form, mobilities = derivation.energy.form, derivation.mobilities
    return (
        not (
            form.varying or form.driven or form.uniforms or form.eliminated or form.equilibria or grid.dealias
        )
        and form.channels == tuple(map(Channel, range(len(mobilities))))
        and sum(bool(mobility.is_zero) for mobility in mobilities) <= len(form.limits.constraints)
        and not (derivation.groups.any() or form.tied)
        and grid.method != "finite_volume"
        and may_split_on(grid.shape)
    )


def may_split_on(shape: tuple[int, ...]) -> bool:
    fits = min(shape) >= LEAST_SIDE and shape[-1] <= LONGEST_SIDE
    return len(shape) > 1 and math.prod(shape) >= LEAST_POINTS and fits


def mixing_depth(derivation: Derivation, grid: Grid, splits: bool) -> int:
    return SHALLOW_DEPTH if splits and derivation.polynomial and grid.ndim == 3 else MIXING_DEPTH
