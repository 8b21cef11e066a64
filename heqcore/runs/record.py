"""What a run keeps of its trajectory."""

import math
from collections.abc import Callable

import numpy as np

from heqcore.runfiles import RunSpec
from heqcore.runfiles.schedule import ending_at
from heqcore.schemes import Integrator
from heqcore.versions import this_release

# Takes the index of a snapshot and its rows, so that it can go to memory or straight to disk.
Keep = Callable[[int, np.ndarray], None]
# Takes an output time, with the row of the series and the snapshot then. It returns whether to stop.
Witness = Callable[[float, np.ndarray, np.ndarray], bool]


class Recording:
    """The series and the snapshots so far. What has not been reached is NaN."""

    def __init__(self, spec: RunSpec, times: np.ndarray, keep: Keep, witness: Witness | None = None) -> None:
        self.times, self.snapshots = times, spec.snapshots
        self.series = np.full((len(times), spec.contents.n_series), np.nan)
        self._driven, self._observables = spec.contents.driven, spec.observables
        self._keep, self._witness, self._clock = keep, witness, spec.clock
        self.times_done = 0
        self.snapshots_done = 0
        self.t_end = self.end = spec.t_end
        """The ``end`` comes earlier once a stop is found."""
        self.stopped_by_witness = False
        self._single = spec.contents.dtype == "float32"
        self.beyond_single: set[int] = set()
        """The rows of the snapshots whose size single precision cannot hold."""
        self.wall_seconds = self.cpu_seconds = 0.0
        self.origin = this_release()

    @property
    def stopped_at(self) -> float:
        return self.end if self.end < self.t_end else math.nan

    def end_at(self, t: float) -> None:
        """Make this the time of the last row and of the last snapshot, unless the run ends before."""
        if t < self.end:
            self.end, recorded = t, self.series[: self.times_done]
            self.times = ending_at(self.times, t, self._clock)
            self.snapshots = ending_at(self.snapshots, t, self._clock)
            self.series = np.full((len(self.times), recorded.shape[1]), np.nan)
            self.series[: len(recorded)] = recorded

    def due(self) -> float:
        """The time of the next output."""
        return min(self._due(self.times, self.times_done), self._due(self.snapshots, self.snapshots_done))

    def _due(self, times: np.ndarray, done: int) -> float:
        # A time that the user computed may pass the end by round-off.
        return min(float(times[done]), self.end) if done < len(times) else math.inf

    def record(self, integrator: Integrator) -> None:
        """Record the next output, which the integrator has reached."""
        due, series = self.due(), self._observables.series
        with_fields = bool(self._witness) or self._due(self.snapshots, self.snapshots_done) == due
        copy = bool(self._witness)  # A user's callback must not be able to change the state.
        sample = integrator.sample(due, with_fields, series if series.expressions else None, copy)
        totals = sample.energy, sample.modified_energy, integrator.tally.step_size
        row = np.concatenate([totals, sample.means, [sample.work] * self._driven, sample.series])
        fields = sample.fields
        if with_fields:
            more = integrator.grains_in(fields)
            more += (
                list(self.derive(integrator, due, fields)) if self._observables.derived.expressions else []
            )
            fields = np.concatenate([fields, more]) if more else fields
        if self._witness and self._witness(due, row, fields) and due < self.end:
            self.end_at(due)
            self.stopped_by_witness = True
        if self._due(self.times, self.times_done) == due:
            self.series[self.times_done] = row
            self.times_done += 1
        if self._due(self.snapshots, self.snapshots_done) == due:
            if self._single:
                self._check_range(fields)
            with np.errstate(over="ignore"):
                self._keep(self.snapshots_done, fields)
            self.snapshots_done += 1

    def _check_range(self, fields: np.ndarray) -> None:
        limits = np.finfo(np.float32)
        for row, values in enumerate(fields):
            size = float(np.abs(values).max(initial=0, where=np.isfinite(values)))
            if size and not float(limits.tiny) <= size <= float(limits.max):
                self.beyond_single.add(row)

    def derive(self, integrator: Integrator, t: float, fields: np.ndarray) -> np.ndarray:
        """The derived fields follow from a snapshot alone, so they are the same whenever they are made."""
        return integrator.on_snapshot(self._observables.derived, fields, (t,), pointwise=True)
