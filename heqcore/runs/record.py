"""What a run keeps of its trajectory."""

import math
from collections.abc import Callable

import numpy as np

from heqcore.schemes import Integrator
from heqcore.stores.contents import Contents
from heqcore.stores.variables import SERIES
from heqcore.versions import this_release


class Recording:
    """The series and the snapshots so far. What has not been reached is NaN.

    ``keep(index, fields)`` takes each snapshot, so that it can go to memory or straight to disk.
    """

    def __init__(
        self,
        times: np.ndarray,
        snapshots: np.ndarray,
        contents: Contents,
        keep: Callable[[int, np.ndarray], None],
    ) -> None:
        self.times = times
        self.snapshots = snapshots
        self.series = np.full((len(times), contents.n_series), np.nan)
        self._driven = contents.driven
        self.keep = keep
        self.times_done = 0
        self.snapshots_done = 0
        self.wall_seconds = 0.0
        self.origin = this_release()

    def due(self, t_end: float) -> float:
        """The time of the next output."""
        return min(_due(self.times, self.times_done, t_end), _due(self.snapshots, self.snapshots_done, t_end))

    def record(self, integrator: Integrator, t_end: float) -> None:
        """Record the next output, which the integrator has reached."""
        due = self.due(t_end)
        is_snapshot = _due(self.snapshots, self.snapshots_done, t_end) == due
        sample = integrator.sample(due, is_snapshot)
        if _due(self.times, self.times_done, t_end) == due:
            row = self.series[self.times_done]
            row[: len(SERIES)] = sample.energy, sample.modified_energy, integrator.tally.step_size
            row[len(SERIES) :] = np.append(sample.means, sample.work) if self._driven else sample.means
            self.times_done += 1
        if is_snapshot:
            self.keep(self.snapshots_done, sample.fields)
            self.snapshots_done += 1


def _due(times: np.ndarray, done: int, t_end: float) -> float:
    # A time that the user computed may pass the end by round-off.
    return min(float(times[done]), t_end) if done < len(times) else math.inf
