"""The split iteration's work at each mode of one field."""

import math

from heqcore.discrete.arrays import Modes, StageMatrix, StageRow
from heqcore.discrete.spectral import resistance
from heqcore.kernels import Kernel, Min, Number, Sums, where_less
from heqcore.solvers.preconditioner import SchurForm


@Kernel
def motion(slopes: StageRow, linear: Modes, conductance: Modes, weights: Modes, *, ease: Number) -> Sums:
    """The sums over the stages of (K, K), (K, LK) and (K, K/G), and the least of L + 1/(``ease`` G)."""
    squares, friction = weights[()] * (slopes * slopes).sum(), resistance(conductance[()])
    return {
        "sums": [[squares], [squares * linear[()]], [squares * friction]],
        "softest": Min([where_less(0.0, friction, friction * (1 / ease) + linear[()], math.inf)]),
    }


@Kernel
def friction(slopes: StageRow, pending: StageRow | None, conductance: Modes, weights: Modes) -> Sums:
    """The sum over the stages of (K, K/G), once any ``pending`` moves are made."""
    if pending is not None:
        slopes[...] = slopes + pending
    return {"sums": [weights[()] * (slopes * slopes).sum() * resistance(conductance[()])]}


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
    adds: Number,
) -> Sums:
    """Replace a move of τ by that of the slopes. It ``adds`` that to the ``totals``, or at 0 starts them."""
    g = rate * conductance[()]
    moves[...] = schur.solve_shifted(-g * moves, g * (linear + shift))
    totals[...] = moves + [where_less(0.0, adds, total, 0.0) for total in totals]
    return {"squares": [(moves * moves).sum()]}
