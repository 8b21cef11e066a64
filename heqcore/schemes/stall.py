"""Telling a run that has stalled from one that is only long.

Work is counted in the solver's iterations and never in seconds, so every machine ends a run at the same step.
"""

from collections.abc import Callable

import numpy as np

# The pace is measured over windows of this many iterations, and a stall takes this many of them in a row.
WINDOW, WINDOWS = 2000, 3
# A run that would end within this many more iterations is left alone, or with the second figure, an
# ill-posed one, whose result would mean little.
AFFORDABLE, AFFORDABLE_ILL_POSED = 1e6, 3e4
# A fixed step that takes this many iterations is being solved by the last resorts.
STRUGGLE = 300
# Steps this many times shorter than the longest so far have collapsed; or, with the second figure, vanished.
COLLAPSE, VANISHING = 1e3, 1e5
# In a window the fields, in units of their fluctuation, hardly move, or move little.
HARDLY, LITTLE = 1e-3, 0.2


class StallWatch:
    """A run has stalled if its pace is not improving, its end is out of reach, and its work gains nothing.

    With fixed steps that last means that each is a struggle. Adaptive steps must be far shorter than their
    accuracy needs, and then either the steps have collapsed or the fields hardly move, while the energy
    still has far to fall. So a quiet run that is merely long goes on, and so does a tight tolerance.
    """

    SAVED = ("marks", "steps", "motion", "longest_step", "first_energy")

    def __init__(self, accurate_motion: float | None, max_dt: float | None) -> None:
        """``accurate_motion`` is about how far a step moves if accuracy limits it, or None if it is fixed."""
        self._accurate_motion, self._max_dt = accurate_motion, max_dt
        self.steps, self.motion, self.longest_step, self.first_energy = 0, 0.0, 0.0, np.nan
        self.marks = np.full((WINDOWS + 1, 5), np.nan)
        """The iterations, time, steps, motion and energy at the ends of the last windows."""

    @property
    def way_around(self) -> str:
        if self._accurate_motion is None:
            return "Try a smaller dt, or leave dt out for adaptive steps."
        return "To go on regardless, set max_dt to about the present step."

    def count(self, dt: float, motion: float = 0.0) -> None:
        """A step that moved the fields by ``motion`` times their fluctuation."""
        self.longest_step = max(self.longest_step, dt)
        self.steps += 1
        self.motion += motion

    def verdict(
        self, t: float, t_end: float, iterations: int, energy: float, ill_posed: Callable[[], bool]
    ) -> str:
        """How the run has stalled, or "" if it has not."""
        if iterations < self.marks[-1, 0] + WINDOW:
            return ""
        if np.isnan(self.first_energy):
            self.first_energy = energy
        self.marks[...] = [*self.marks[1:], (iterations, t, self.steps, self.motion, energy)]
        work, times, steps, motions, falls = np.diff(self.marks, axis=0).T
        if np.isnan(work[0]) or times[-1] / work[-1] > 2 * times[0] / work[0]:
            return ""
        repeats, dt = (t_end - t) / times.sum(), times[-1] / steps[-1]
        left = f"{(t_end - t) / dt:.0e} more of them to go"
        short = self._accurate_motion is not None and dt < (self._max_dt or np.inf) / 100
        if short and repeats * work.sum() > AFFORDABLE_ILL_POSED and ill_posed():
            return f"with steps of {dt:.1e} and {left}"
        if not repeats * work.sum() > AFFORDABLE:
            return ""
        if self._accurate_motion is None:
            effort = work / steps
            return (
                f"with {effort.mean():,.0f} iterations a step and {left}" if effort.min() > STRUGGLE else ""
            )
        if not short or motions.sum() > 0.1 * self._accurate_motion * steps.sum():
            return ""
        motion, shrinking = (motions * WINDOW / work).max(), self.longest_step / dt
        active = -falls.sum() * repeats > 0.01 * (self.first_energy - energy)
        stuck = motion < (LITTLE if shrinking > COLLAPSE else HARDLY)
        return f"with steps of {dt:.1e} and {left}" if stuck and (active or shrinking > VANISHING) else ""
