"""The size of the next step, from the error and the iterations of the last.

This is Gustafsson's predictive controller, ACM Trans. Math. Software 20 (1994), as in Hairer and Wanner,
Solving Ordinary Differential Equations II, Section IV.8.
"""

import math

SAFETY = 0.8
MAX_GROWTH = 4.0
# Beyond about this many iterations a step, their number grows as fast as the step does: a longer step
# saves nothing, is less accurate and often fails.
AIMED_ITERATIONS = 8
# A step that takes no more than this many is far from one that would fail.
EASY_ITERATIONS = 1.5


class StepSizeController:
    """For an error estimate that scales as Δt to the ``power``. Errors are in units of the tolerance."""

    def __init__(self, power: int, max_dt: float) -> None:
        self._power, self._max_dt = power, max_dt
        self.dt = self.last_dt = self.last_error = 0.0
        self.ceiling = math.inf
        """Just below the last step that failed, and slowly rising."""
        self.shortfall = 1.0
        """How many times longer the next step could be, if only its error and its growth limited it."""
        self._rejections = 0

    def restart(self) -> None:
        """After a switch in the model, as at the start."""
        self.dt = self.last_dt = self.last_error = 0.0
        self.ceiling = math.inf

    def propose(self, left: float) -> float:
        """The next step, with ``left`` to go. The last few share it evenly, so that none is a sliver."""
        dt = min(1.05 * self.dt, self._max_dt)
        return left / max(1, math.ceil(left / dt)) if left < 3 * dt else min(self.dt, dt)

    def reject(self, dt: float, error: float | None) -> None:
        """After a step that was too inaccurate, or with no ``error``, one that failed."""
        factor = 0.4 if error is None else SAFETY * error ** (-1 / self._power)
        if error is None and self.last_dt:  # What the start asks for says nothing of later steps.
            self.ceiling = 0.5 * dt
        if self._rejections or not self.last_dt:
            factor = min(factor, 0.3)  # In an unresolved transient the error falls far slower than its order.
        self.dt = dt * max(factor, 0.1)
        self._rejections += 1

    def accept(self, dt: float, error: float, iterations: float) -> None:
        error = max(error, 1e-10)
        factor = SAFETY * error ** (-1 / self._power)
        if self.last_dt:  # Gustafsson's prediction: an error constant that has just grown will grow again.
            factor *= min(1.0, dt / self.last_dt * (self.last_error / error) ** (1 / self._power))
        affordable = max(0.8, (AIMED_ITERATIONS / iterations) ** 0.7)
        self.dt = dt * max(0.2, min(factor, affordable, 1.0 if self._rejections else MAX_GROWTH))
        self.ceiling *= 2.0 if iterations <= EASY_ITERATIONS else 1.1
        self.dt = min(self.dt, self.ceiling)
        self.shortfall = max(1.0, dt * min(factor, MAX_GROWTH) / self.dt)
        self.last_dt, self.last_error, self._rejections = dt, max(error, 1e-2), 0
