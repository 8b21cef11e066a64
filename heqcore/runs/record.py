"""What a run keeps of its trajectory."""

import math
from collections.abc import Callable

import numpy as np

from heqcore.runs.variables import SERIES
from heqcore.schemes import Integrator


class Recording:
    """The series and the snapshots so far. What has not been reached is NaN.

    ``keep(index, fields)`` takes each snapshot, so that it can go to memory or straight to disk.
    """

    def __init__(
        self, times: np.ndarray, snapshots: np.ndarray, n_fields: int, keep: Callable[[int, np.ndarray], None]
    ) -> None:
        self.times = times
        self.snapshots = snapshots
        self.series = np.full((len(times), len(SERIES) + n_fields), np.nan)
        self.keep = keep
        self.times_done = 0
        self.snapshots_done = 0
        self.wall_seconds = 0.0

    def catch_up(self, integrator: Integrator, t_end: float) -> float:
        """Record all that the integrator has reached, and return the time when more is due."""
        while True:
            time = _due(self.times, self.times_done, t_end)
            snapshot = _due(self.snapshots, self.snapshots_done, t_end)
            due = min(time, snapshot)
            if due > integrator.t:
                return due
            sample = integrator.sample(due)
            if time == due:
                row = self.series[self.times_done]
                row[: len(SERIES)] = sample.energy, sample.modified_energy, integrator.tally.step_size
                row[len(SERIES) :] = sample.means
                self.times_done += 1
            if snapshot == due:
                self.keep(self.snapshots_done, sample.fields)
                self.snapshots_done += 1


def _due(times: np.ndarray, done: int, t_end: float) -> float:
    # A time that the user computed may pass the end by round-off.
    return min(float(times[done]), t_end) if done < len(times) else math.inf
