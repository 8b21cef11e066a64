"""The split iteration's work at each mode of one field."""

from heqcore.discrete.arrays import Modes, StageMatrix, StageRow
from heqcore.discrete.spectral import resistance
from heqcore.kernels import Kernel, Number, Sums
from heqcore.solvers.preconditioner import SchurForm


@Kernel
def motion(
    slopes: StageRow, pending: StageRow | None, linear: Modes, conductance: Modes, weights: Modes
) -> Sums:
    """The sums over the stages of (K, K), (K, LK) and (K, K/G), once any ``pending`` moves are made."""
    if pending is not None:
        slopes[...] = slopes + pending
    squares = weights[()] * (slopes * slopes).sum()
    return {"sums": [[squares], [squares * linear[()]], [squares * resistance(conductance[()])]]}


@Kernel
def forces_for(
    out: StageRow,
    slopes: StageRow,
    base: Modes,
    pointwise: Modes,
    linear: Modes,
    conductance: Modes,
    *,
    a: StageMatrix,
    rate: Number,
    shift: Number,
) -> None:
    """The τ that would give these slopes, where the ``base`` has this ``pointwise`` part of μ."""
    start = linear[()] * base[()] + pointwise[()]
    out[...] = -start - (linear + shift) * (a @ slopes) - slopes * resistance(rate * conductance[()])


@Kernel
def respond(
    moves: StageRow,
    totals: StageRow,
    linear: Modes,
    conductance: Modes,
    *,
    rate: Number,
    shift: Number,
    schur: SchurForm,
) -> Sums:
    """Replace a move of τ by that of the slopes, and add that to the ``totals``."""
    g = rate * conductance[()]
    moves[...] = schur.solve_shifted(-g * moves, g * (linear + shift))
    totals[...] = totals + moves
    return {"squares": [(moves * moves).sum()]}
