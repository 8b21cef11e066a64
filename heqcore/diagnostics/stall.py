"""Telling a run that has stalled from one that is only long.

Work is counted in the solver's iterations and never in seconds, so that a run always ends at the same step.
"""

import math
from collections.abc import Callable

import numpy as np

# The pace is measured over windows of this many iterations, and judged over this many of them.
WINDOW, WINDOWS = 2000, 3
# A run that still creeps may be passing through an event, and has this many more windows to recover.
PATIENCE = 12
# A run that would end within this many more iterations is left alone; or within the second figure, if it is
# ill-posed, since its result would mean little.
AFFORDABLE, AFFORDABLE_ILL_POSED = 1e6, 3e4
# A fixed step that takes this many iterations is being solved by the last resorts.
STRUGGLE = 300
# Steps have collapsed if they are this many times shorter than the longest so far.
COLLAPSED, VANISHED = 1e3, 1e6
# How far the fields move in a window, in units of their fluctuation.
CREEPING, CRAWLING, STANDING = 0.2, 1e-3, 1e-5
# A crawl is judged over this many steps, of which the second figure failed, and with the third still to go.
CRAWL_STEPS, CRAWL_FAILURES, CRAWL_STEPS_LEFT = 40, 3, 500

SHORTER_STEPS = "Try a smaller dt, or leave dt out for adaptive steps."


class StallWatch:
    """A run has stalled if its pace is not improving, its end is out of reach, and its work gains nothing.

    With fixed steps, the last means that each is a struggle. Adaptive steps must be far shorter than their
    accuracy needs, and the fields must hardly move although the energy has far to fall. So a tight tolerance
    goes on, and so does a quiet run that is merely long. A known cause of trouble lowers the bar.
    """

    def __init__(self, accurate_motion: float | None, max_dt: float | None) -> None:
        """``accurate_motion`` is about how far a step moves if accuracy limits it; None for fixed steps."""
        self._accurate_motion, self._max_dt = accurate_motion, max_dt or math.inf
        self.steps = self.strikes = self.violations = 0
        self.crawl_mark = np.zeros(5)
        """The steps, motion, time, rejections and violations when a crawl was last looked for."""
        self.motion, self.longest_step, self.first_energy = 0.0, 0.0, math.nan
        self.marks = np.full((WINDOWS + 1, 5), np.nan)
        """The iterations, time, steps, motion and energy at the ends of the last windows."""

    @property
    def way_around(self) -> str:
        if self._accurate_motion is None:
            return SHORTER_STEPS
        return "To go on regardless, set max_dt to about the present step."

    def count(self, dt: float, motion: float = 0.0) -> None:
        """A step that moved the fields by ``motion`` times their fluctuation."""
        self.longest_step = max(self.longest_step, dt)
        self.steps += 1
        self.motion += motion

    def crawls(self, t: float, t_end: float, rejections: int, at_an_edge: Callable[[], object]) -> bool:
        """Whether an edge of the model's domain keeps adaptive steps failing, and far too short.

        This is a much lower bar than a stall, for a run that has another space to go on in.
        """
        if self._accurate_motion is None or self.steps < self.crawl_mark[0] + CRAWL_STEPS:
            return False
        now = np.array([self.steps, self.motion, t, rejections, self.violations])
        (steps, motion, time, failures, violations), self.crawl_mark[:] = now - self.crawl_mark, now
        slow = motion < 0.02 * self._accurate_motion * steps and (t_end - t) * steps > CRAWL_STEPS_LEFT * time
        return bool(slow and failures >= CRAWL_FAILURES and (violations >= CRAWL_FAILURES or at_an_edge()))

    def verdict(
        self,
        t: float,
        t_end: float,
        iterations: int,
        energy: float,
        ill_posed: Callable[[], bool],
        hard: Callable[[], bool],
    ) -> str:
        """How the run has stalled, or "" if it has not. The last two look for causes, when it matters."""
        if iterations < self.marks[-1, 0] + WINDOW:
            return ""
        if math.isnan(self.first_energy):
            self.first_energy = float(energy)
        self.marks[...] = [*self.marks[1:], (iterations, t, self.steps, self.motion, energy)]
        work, times, steps, motions, rises = np.diff(self.marks, axis=0).T
        if np.isnan(work[0]) or times[-1] / work[-1] > 2 * times[0] / work[0]:
            return ""
        dt, repeats = times[-1] / steps[-1], (t_end - t) / times.sum()
        work_left, steps_left = repeats * work.sum(), f"{(t_end - t) / dt:.0e} more steps to go"
        if self._accurate_motion is None:
            struggles = work_left > AFFORDABLE and (work / steps).min() > STRUGGLE
            return f"with {work[-1] / steps[-1]:,.0f} iterations a step and {steps_left}" if struggles else ""

        strikes, self.strikes = self.strikes + 1, max(0, self.strikes - 2)
        is_asked_for = dt > self._max_dt / 100 or t_end - t > AFFORDABLE * self._max_dt
        if work_left <= AFFORDABLE_ILL_POSED or is_asked_for:
            return ""
        motion, shrinking = (motions * WINDOW / work).max(), self.longest_step / dt
        held_back = work_left > AFFORDABLE and motions.sum() < 0.1 * self._accurate_motion * steps.sum()
        active = -rises.sum() * repeats > 0.01 * (self.first_energy - energy)
        stalled = ill_posed()
        if held_back and (active or shrinking > VANISHED):
            if (known := hard()) and motion < CREEPING and shrinking > COLLAPSED:
                self.strikes = strikes
            crawls = motion < (CRAWLING if known or shrinking > VANISHED else STANDING)
            stalled |= crawls or self.strikes > PATIENCE
        return f"with Δt = {dt:.1e} and {steps_left}" if stalled else ""
