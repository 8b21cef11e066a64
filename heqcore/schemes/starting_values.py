"""The first guess of a Runge-Kutta step's slopes, from those of the steps before.

The last step's collocation polynomial is extrapolated, as in Hairer and Wanner, Solving Ordinary Differential
Equations II, Section IV.8.
"""

from typing import Annotated

import numpy as np

from heqcore.discrete.arrays import StageMatrix, StageModes
from heqcore.discrete.state import State, linear_combination
from heqcore.kernels import Axes, Sums, in_chunks, rows
from heqcore.schemes.tableaux import fitting, legendre_values
from heqcore.solvers.stages import Stages

# Extrapolating a higher degree over a whole step amplifies more noise than it removes error.
MAX_DEGREE = 4
# The next miss from the last four, on a polynomial of degree 0 to 3.
TRENDS = np.array([[1.0, 0, 0, 0], [2, -1, 0, 0], [3, -3, 1, 0], [4, -6, 4, -1]])

# By how much the highest degree missed the slopes of the last few steps, newest first.
Misses = Annotated[np.ndarray, Axes("step", "stage", "field", "mode")]


@in_chunks("field")
def _review(
    slopes: StageModes,
    last_slopes: StageModes,
    misses: Misses | None,
    *,
    guesses: Annotated[np.ndarray, Axes("degree", "stage", "stage")],
    trends: Annotated[np.ndarray, Axes("trend", "step")],
) -> Sums:
    """How far off each way of guessing was. The highest degree's miss joins ``misses``."""
    errors = [slopes - guess @ last_slopes for guess in guesses]
    if misses is not None:
        newest = errors[-1]
        errors += [newest - (trend[:, None, None] * misses).sum(axis=0) for trend in trends]
        misses[...] = [newest, *misses[:-1].copy()]
    return {"errors": [(error**2).sum() for error in errors]}


@in_chunks("field")
def _with_trend(
    out: StageModes,
    last_slopes: StageModes,
    misses: Misses,
    *,
    guess: StageMatrix,
    trend: Annotated[np.ndarray, Axes("step")],
) -> None:
    out[...] = guess @ last_slopes + (trend[:, None, None] * misses).sum(axis=0)


class StartingValues:
    """Extrapolates the last step's slopes, by the ``degree`` that would have guessed that step best.

    It is low where stiff modes ring, or where the motion is so steady that the slopes differ by the
    solver's noise. With ``even`` steps the extrapolation misses by nearly the same each time, so four
    more degrees come from adding the trend of its misses, for which single precision is enough.
    """

    def __init__(self, stages: Stages, nodes: np.ndarray, even: bool) -> None:
        self._stages, self._nodes, self._threads = stages, nodes, stages.system.threads
        self.degree = self._top = min(len(np.unique(nodes.round(6))) - 1, MAX_DEGREE)
        self._fits = np.zeros((self._top + 1, self._top + 1, len(nodes)))
        for degree, fit in enumerate(self._fits):
            # Adaptive steps are long enough for an event to pass, and then only their end tells of the next.
            used = slice(None) if even or degree == self._top else slice(-1 - degree, None)
            fit[: degree + 1, used] = fitting(nodes[used], degree)
        self._ratio, self._guesses = 0.0, self._fits
        *shape, size = stages.shape
        self.misses = rows((len(TRENDS) * even, *shape), size, np.float32)

    def guess(self, slopes: State, last: State, ratio: float, has_values: bool) -> None:
        """Fill ``slopes`` for a step ``ratio`` times as long as the ``last``, with or without its values."""
        if self._ratio != ratio:
            self._ratio = ratio
            self._guesses = ratio * legendre_values(1 + ratio * self._nodes, self._top) @ self._fits
        if self.degree <= self._top and has_values:
            slopes.combine(last, self._guesses[self.degree], self._threads)
            return
        if self.degree <= self._top:
            linear_combination(
                slopes.coefficients,
                last.coefficients,
                weights=self._guesses[self.degree],
                threads=self._threads,
            )
        else:
            _with_trend(
                *(slopes.coefficients, last.coefficients, self.misses),
                guess=self._guesses[-1],
                trend=TRENDS[self.degree - self._top - 1],
                threads=self._threads,
            )
        self._stages.to_values(slopes)

    def learn(self, slopes: State, last: State, iterations: int) -> None:
        """From a step's solution, which took ``iterations`` iterations."""
        if iterations > 1 or self.degree > self._top:
            sums = _review(
                *(slopes.coefficients, last.coefficients, self.misses if self.misses.size else None),
                guesses=self._guesses,
                trends=TRENDS,
                threads=self._threads,
            )
            # A trend costs half an iteration's transforms, so it must cut the error by half.
            sums["errors"][self._top + 1 :] *= 4
            self.degree = int(sums["errors"].argmin())
