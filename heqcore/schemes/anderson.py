"""Anderson mixing for the fixed-point iteration x ← x + f(x)."""

from typing import Any

import numpy as np

from heqcore.kernels import Kernel, rows
from heqcore.schemes.costs import MIXING_DEPTH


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
        self._shape, self._threads = shape, threads
        size = int(np.prod(shape))
        self._corrections = rows((MIXING_DEPTH + 1,), size, np.float32)
        self._moves = rows((MIXING_DEPTH,), size, np.float32)
        self._gram = np.zeros((MIXING_DEPTH + 1, MIXING_DEPTH + 1))
        self._count = 0

    def restart(self) -> None:
        self._count = 0

    @property
    def slot(self) -> np.ndarray:
        """Where the next correction goes."""
        return self._corrections[self._count % (MIXING_DEPTH + 1)].reshape(self._shape)

    def update(self, x: np.ndarray) -> None:
        """Move ``x`` by the correction in ``slot``, mixed with the earlier ones."""
        count, slots = self._count, MIXING_DEPTH + 1
        depth, newest = min(count, MIXING_DEPTH), self._corrections[count % slots]
        products = _products(newest, self._corrections[: depth + 1], threads=self._threads)["products"]
        self._gram[count % slots, : depth + 1] = self._gram[: depth + 1, count % slots] = products

        weights, iterations = np.zeros(depth), np.arange(count - depth, count + 1)
        if depth and products[count % slots] > 0:
            gram = self._gram[np.ix_(iterations % slots, iterations % slots)]
            scales = 1 / np.sqrt(gram.diagonal())
            shares = scales * np.linalg.solve(
                gram * np.outer(scales, scales) + 1e-10 * np.eye(depth + 1), scales
            )
            weights[iterations[:-1] % MIXING_DEPTH] = -np.cumsum(shares[:-1]) / shares.sum()
        last = (count - 1) % MIXING_DEPTH
        _mix(
            *(x.reshape(-1), newest, self._moves[:depth]),
            *(self._moves[last] if depth else None, self._moves[count % MIXING_DEPTH]),
            weights=weights,
            last_weight=weights[last] if depth else 0.0,
            threads=self._threads,
        )
        self._count += 1
