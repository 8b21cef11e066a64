"""The split iteration's preconditioner: the stage equations of one point, as if it had no neighbours.

A move δτ moves the stages by −R δτ, where R = (a⁻¹/g + L + σ)⁻¹, and that changes the force by D = N′ − σ
times as much. So Newton's move is (1 + D R)⁻¹ times the residual. Here R is taken as the same at all
wavenumbers, which leaves a small system at each point. With a triangular stand-in for a, it is solved stage
by stage, as in Weiser, BIT Numer. Math. 55 (2015).
"""

import numpy as np

from heqcore.discrete.arrays import PerField, StageMatrix
from heqcore.kernels import larger

# R is taken at this many times the friction of the wave that moves most easily, since an interface has many.
FRICTION = 2.5
# Where the energy is softer than the split, a point counts as softer by at most this share.
LIFT = 0.28


def sweep_matrix(a: np.ndarray, radius: float) -> np.ndarray:
    """The inverse of the stand-in for ``a``, times a's spectral ``radius``. A singular a has one too."""
    upper = a.T.copy()
    for row in range(len(a)):
        upper[row, row] = max(upper[row, row], radius / 4)
        upper[row + 1 :] -= np.outer(upper[row + 1 :, row] / upper[row, row], upper[row])
    return np.ascontiguousarray(radius * np.linalg.inv(np.triu(upper).T))


def newton_moves(
    residuals: np.ndarray,
    excesses: list[np.ndarray],
    curvatures: PerField,
    frictions: PerField,
    sweep: StageMatrix,
) -> np.ndarray:
    """At the traced point, from the ``residuals`` and the ``excesses`` D, by stage and field."""
    moves, motions = residuals.copy(), np.zeros_like(residuals)
    for stage, (row, excess) in enumerate(zip(sweep, excesses, strict=True)):
        assumed = curvatures + frictions * row[stage]
        excess = np.array(list(map(larger, excess, -LIFT * assumed)))
        earlier = frictions * (row[:stage] @ motions[:stage]) if stage else 0
        motions[stage] = (residuals[stage] - earlier) / (assumed + excess)
        moves[stage] -= excess * motions[stage]
    return moves
