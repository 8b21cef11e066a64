"""The first guess of a Runge-Kutta step's slopes, from those of the steps before.

The last step's collocation polynomial is extrapolated, as in Hairer and Wanner, Solving Ordinary Differential
Equations II, Section IV.8.
"""

from dataclasses import replace
from typing import Annotated

import numpy as np

from heqcore.discrete.arrays import StageMatrix, StageModes
from heqcore.discrete.state import State, linear_combination
from heqcore.discrete.system import System
from heqcore.kernels import Axes, Sums, in_chunks
from heqcore.schemes.tableaux import fitting, legendre_values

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

    def __init__(self, system: System, nodes: np.ndarray, even: bool) -> None:
        self._system, self._nodes, self._device = system, nodes, system.device
        self._slopes = system.allocate(len(nodes), slopes=True)
        self.last_slopes = replace(system.allocate(len(nodes), slopes=True), values=self._slopes.values)
        self.has_last_values = True
        """The two stacks share their values, which are the last slopes' until a step is tried."""
        self.last_dt = 0.0
        """It is 0 if there is no last step to go by."""
        self.degree = self._top = min(len(np.unique(nodes.round(6))) - 1, MAX_DEGREE)
        self._fits = np.zeros((self._top + 1, self._top + 1, len(nodes)))
        for degree, fit in enumerate(self._fits):
            # Adaptive steps are long enough for an event to pass, and then only their end tells of the next.
            used = slice(None) if even or degree == self._top else slice(-1 - degree, None)
            fit[: degree + 1, used] = fitting(nodes[used], degree)
        self._ratio, self._guesses = 0.0, self._fits
        shape = len(TRENDS) * even, len(nodes), system.fields
        self.misses = system.device.rows(shape, system.space.size, np.float32)

    def slopes_for(self, dt: float) -> State:
        """The guess, which is then to be solved for in place."""
        if self.last_dt:
            self._extrapolate(self._slopes, self.last_slopes, dt / self.last_dt)
        else:
            self._slopes.clear(self._device)
        self.has_last_values = False
        return self._slopes

    def _extrapolate(self, slopes: State, last: State, ratio: float) -> None:
        if self._ratio != ratio:
            self._ratio = ratio
            self._guesses = ratio * legendre_values(1 + ratio * self._nodes, self._top) @ self._fits
        if self.degree <= self._top and self.has_last_values:
            slopes.combine(last, self._guesses[self.degree], self._device)
            return
        if self.degree <= self._top:
            linear_combination(
                slopes.coefficients,
                last.coefficients,
                weights=self._guesses[self.degree],
                device=self._device,
            )
        else:
            _with_trend(
                *(slopes.coefficients, last.coefficients, self.misses),
                guess=self._guesses[-1],
                trend=TRENDS[self.degree - self._top - 1],
                device=self._device,
            )
        self._system.fill_values(slopes)

    def accept(self, dt: float, iterations: int) -> None:
        """Keep the slopes, which took so many ``iterations`` to solve, and learn from them how to guess."""
        slopes, last = self._slopes, self.last_slopes
        if self.last_dt and (iterations > 1 or self.degree > self._top):
            sums = _review(
                *(slopes.coefficients, last.coefficients, self.misses if self.misses.size else None),
                guesses=self._guesses,
                trends=TRENDS,
                device=self._device,
            )
            # A trend costs half an iteration's transforms, so it must cut the error by half.
            sums["errors"][self._top + 1 :] *= 4
            self.degree = int(sums["errors"].argmin())
        self._slopes, self.last_slopes, self.last_dt, self.has_last_values = last, slopes, dt, True
