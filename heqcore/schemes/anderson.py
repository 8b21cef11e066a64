"""Anderson mixing for the fixed-point iteration x ← x + f(x)."""

import functools
import math
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgesv

from heqcore.kernels import Kernel, rows
from heqcore.schemes.costs import MIXING_DEPTH

_SLOTS = MIXING_DEPTH + 1
_ONES = np.ones(_SLOTS)


@Kernel
def _products(newest: Any, corrections: Any) -> dict[str, Any]:
    return {"products": newest[()] * corrections}


@Kernel
def _mix(
    x: Any, newest: Any, moves: Any, last: Any, following: Any, *, weights: Any, last_weight: Any
) -> None:
    """``moves`` are differences of successive x + f. The ``last`` still lacks this f, and is one of them."""
    extra = 0.0
    if last is not None:
        extra = weights @ moves + last_weight * newest[()]
        last[...] = last + newest
    following[...] = extra
    x[...] = x + newest + extra


class Anderson:
    """Takes the combination of recent iterates whose correction is least.

    The history is stored in single precision, which halves the memory traffic. It only steers the
    iteration: iterates and residuals are computed in double precision, so the limit is the same.
    """

    def __init__(self, shape: tuple[int, ...], threads: int) -> None:
        self._threads = threads
        corrections = rows((_SLOTS,), math.prod(shape), np.float32)
        moves = rows((MIXING_DEPTH,), math.prod(shape), np.float32)
        # Kernels are quickest to call on views that last.
        self._corrections, self._moves = list(corrections), list(moves)
        self._shaped = [row.reshape(shape) for row in corrections]
        self._filled = [(corrections[: depth + 1], moves[:depth]) for depth in range(_SLOTS)]
        self._flat: dict[int, np.ndarray] = {}
        self._gram = np.zeros((_SLOTS, _SLOTS))
        self._x = np.zeros(0)
        self._count = 0

    def start(self, x: np.ndarray) -> None:
        """Begin to iterate on ``x``, in place."""
        self._x, self._count = self._flat.setdefault(x.ctypes.data, x.reshape(-1)), 0

    @property
    def slot(self) -> np.ndarray:
        """Where the next correction goes."""
        return self._shaped[self._count % _SLOTS]

    def update(self) -> None:
        """Move x by the correction in ``slot``, mixed with the earlier ones."""
        count, slot = self._count, self._count % _SLOTS
        depth, newest = min(count, MIXING_DEPTH), self._corrections[slot]
        corrections, moves = self._filled[depth]
        products = _products(newest, corrections, threads=self._threads)["products"]
        products[slot] = products[slot] * (1 + 1e-10) + 1e-80  # Keeps the matrix regular.
        gram = self._gram[: depth + 1, : depth + 1]
        gram[slot] = gram[:, slot] = products

        weights, last_move, last_weight = products[:0], None, 0.0
        if depth:
            shares = dgesv(gram, _ONES[: depth + 1])[2]
            weights = _move_weights(count).dot(shares) / sum(shares.tolist())
            last_move, last_weight = (
                self._moves[(count - 1) % MIXING_DEPTH],
                weights[(count - 1) % MIXING_DEPTH],
            )
        arrays = (self._x, newest, moves, last_move, self._moves[count % MIXING_DEPTH])
        _mix(*arrays, weights=weights, last_weight=last_weight, threads=self._threads)
        self._count += 1


@functools.cache
def _move_weights(count: int) -> np.ndarray:
    """The matrix from the iterates' shares, which sum to 1, to the moves' weights, in ring order."""
    depth = min(count, MIXING_DEPTH)
    iterations = np.arange(count - depth, count + 1)
    matrix = np.zeros((depth, depth + 1))
    matrix[np.ix_(iterations[:-1] % MIXING_DEPTH, iterations % _SLOTS)] = -np.tri(depth, depth + 1)
    return matrix
