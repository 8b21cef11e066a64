"""A run that keeps its snapshots and checkpoints in a draft, and can go on from a saved run."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from heqcore.runfiles import RunSpec
from heqcore.runfiles.schedule import last_whole_step
from heqcore.runfiles.watching import implies, meaning
from heqcore.runs.loop import Run
from heqcore.runs.record import Recording, Witness
from heqcore.runs.summary import summarise
from heqcore.schemes import Integrator
from heqcore.schemes.checkpoint import Checkpoint
from heqcore.schemes.clock import Clock
from heqcore.stores.draft import Draft, SavedRun
from heqcore.stores.preview import write_preview

_ROUNDED = "its snapshots are in single precision"


class RestartableRun(Run):
    def __init__(self, spec: RunSpec, integrator: Integrator, draft: Draft, witness: Witness | None) -> None:
        super().__init__(spec, integrator, self._keep_snapshot, witness)
        self.draft = draft
        # A stop may add one snapshot.
        self._checksums = np.zeros((len(self.recording.snapshots) + 1, spec.contents.n_stored), np.int64)

    def _keep_snapshot(self, index: int, fields: np.ndarray) -> None:
        self._checksums[index] = self.draft.write_snapshot(
            self.recording.snapshots[index], fields, self.spec.contents.dtype
        )

    def start_again(self) -> None:
        """The last checkpoint and preview give way first, since their snapshots are about to be replaced."""
        super().start_again()
        self.save()
        self.show()

    @property
    def checksums(self) -> np.ndarray:
        """Of each field, member or derived field in each snapshot so far."""
        return self._checksums[: self.recording.snapshots_done]

    def save(self, for_bundle: bool = False) -> None:
        spec, recording, t = self.spec, self.recording, self.integrator.t
        pending = min(recording.due(), recording.end if recording.end < spec.t_end else math.inf)
        checkpoint = Checkpoint(
            t=t,
            t_end=spec.t_end,
            wall_seconds=recording.wall_seconds,
            cpu_seconds=recording.cpu_seconds,
            times=recording.times[: recording.times_done],
            series=recording.series[: recording.times_done],
            snapshots=recording.snapshots[: recording.snapshots_done],
            checksums=self.checksums,
            pending=pending if pending <= t else math.inf,
            release=recording.origin.release,
            revision=recording.origin.revision,
            extent=spec.extent,
            named_times="times" in spec.output,
            series_keys=np.array(spec.watching.series_keys(), str),
            derived_keys=np.array(spec.watching.derived_keys(), str),
            stop_key=spec.watching.stop_key(),
            dtype=spec.contents.dtype,
            solver=self.integrator.state(copy=False),
            stop=self.stop.state() if self.stop else {},
        )
        self.draft.write_checkpoint(checkpoint, for_bundle)

    def show(self) -> None:
        """Let readers see what has been recorded."""
        t = min(self.t, self.recording.due())
        write_preview(self.draft, summarise(self, finished=False), self.checksums, t, self.spec.t_end)

    def go_on_from(self, run: SavedRun) -> str:
        """Take over a saved run. If it cannot serve, return why not."""
        spec, saved = self.spec, run.checkpoint
        if saved.t > last_whole_step(spec.t_end, spec.method.dt, spec.clock):
            return "it is past the end"
        if not self.integrator.can_restore(saved.solver):
            return "an earlier revision of the numerics held its fields in another way"
        same_stop = self.stop is not None and saved.stop_key == spec.watching.stop_key()
        if self.stop:
            # What counts as steady depends on the time that is left.
            left = spec.t_end - saved.t_end if self.stop.awaits_rest else 0.0
            if left < 0 or not implies(spec.watching.stop_key(), saved.stop_key):
                return "the stop may hold at an earlier step"
            same_stop &= left == 0
        # What is pending lies within the last step, which the state can still give.
        reached, end = min(saved.t, saved.pending), float(saved.stop["at"]) if same_stop else math.nan
        for times in self._choices_of_times(saved):
            recording = Recording(spec, times, self._keep_snapshot, self._witness)
            recording.end_at(end)
            if (rows := _positions(recording.times, saved.times, reached, spec.clock)) is not None:
                break
        frames = _positions(recording.snapshots, saved.snapshots, reached, spec.clock)
        if rows is None or frames is None:
            return "some of the times were not recorded"
        if (sources := self._sources_of_new_series(run, rows)) is None:
            return "a series was not recorded"
        first, last = spec.contents.first_derived, spec.contents.n_stored
        if (rounded := saved.dtype == "float32" and len(frames)) and (
            len(sources) or spec.contents.dtype != saved.dtype
        ):
            return _ROUNDED
        if not self._take_snapshots(run, frames, recording.snapshots, range(first)):
            return "a snapshot is damaged"
        has_derived = first == last or (
            saved.derived_keys.tolist() == spec.watching.derived_keys()
            and self._take_snapshots(run, frames, recording.snapshots, range(first, last))
        )
        if rounded and not has_derived:
            return _ROUNDED

        self.integrator.restore(saved.solver, saved.t)
        self._begin()  # The stop must watch the fields that are computed now.
        if self.stop:
            self.stop.restore(saved.stop, same_stop)
        self.recording = recording
        recording.times_done, recording.snapshots_done = len(rows), len(frames)
        recording.wall_seconds, recording.cpu_seconds = saved.wall_seconds, saved.cpu_seconds
        # A run is no newer than the oldest numerics that had a part in it.
        recording.origin = min(saved.origin, recording.origin, key=lambda origin: origin.revision)
        self._take_series(run, rows, sources)
        if not has_derived:
            self._derive(run, frames)
        return ""

    def _choices_of_times(self, saved: Checkpoint) -> Iterator[np.ndarray]:
        """If the user names no times, the recorded ones serve too, unless the defaults are what is new."""
        times, t_end = self.spec.times, self.spec.t_end
        yield times
        if "times" not in self.spec.output and not (saved.named_times and saved.t_end == t_end):
            later = times[(times > saved.t) | (times >= saved.pending)]
            times = np.concatenate([saved.times[saved.times < saved.pending], later])
            yield times if len(times) and times[-1] == t_end else np.append(times, t_end)

    def _columns(self, saved: Checkpoint) -> list[int | None]:
        """Where the saved run has each of the user's series, counted from its last column."""
        found = {
            meaning(key): at - len(saved.series_keys) for at, key in enumerate(saved.series_keys.tolist())
        }
        return [found.get(meaning(key)) for key in self.spec.watching.series_keys()]

    def _sources_of_new_series(self, run: SavedRun, rows: np.ndarray) -> np.ndarray | None:
        """The snapshot at each row's time, if a series is new. None if that is not to be had."""
        saved = run.checkpoint
        if None not in self._columns(saved):
            return rows[:0]
        if tuple(saved.solver.get("course.base", self.spec.grid.shape)) != self.spec.grid.shape:
            return None  # Its snapshots have only some of the points that it was computed on.
        frames = _positions(saved.times[rows], saved.snapshots, math.inf, self.spec.clock)
        fields = range(self.spec.contents.n_rows)
        whole = frames is not None and all(run.chunk(frame, field) for frame in frames for field in fields)
        return frames if whole else None

    def _take_series(self, run: SavedRun, rows: np.ndarray, sources: np.ndarray) -> None:
        spec, saved, table = self.spec, run.checkpoint, self.recording.series[: len(rows)]
        first = table.shape[1] - len(spec.watching.series)
        table[:, :first] = saved.series[rows, :first]
        for row, t, frame in zip(table, self.recording.times, sources, strict=False):
            given = t, row[0], row[1], row[first - 1] * spec.contents.driven
            fields = run.read(frame, (spec.contents.n_rows, *spec.grid.shape))
            row[first:] = self.integrator.on_snapshot(spec.observables.series, fields, given, pointwise=False)
        for own, column in enumerate(self._columns(saved), first):
            if column is not None:
                table[:, own] = saved.series[rows, column]

    def _take_snapshots(self, run: SavedRun, frames: np.ndarray, times: np.ndarray, rows: range) -> bool:
        """Keep these rows of the saved snapshots, under these times. False if one is damaged."""
        shape, dtype = self.spec.grid.shape, self.spec.contents.dtype
        for (index, frame), row in itertools.product(enumerate(frames), rows):
            if (checksum := self.draft.take_snapshot(run, frame, row, times[index], shape, dtype)) is None:
                return False
            self._checksums[index, row] = checksum
        return True

    def _derive(self, run: SavedRun, frames: np.ndarray) -> None:
        spec, times, first = self.spec, self.recording.snapshots, self.spec.contents.first_derived
        for index, frame in enumerate(frames):
            t = min(float(times[index]), self.recording.end)
            derived = self.recording.derive(
                self.integrator, t, run.read(frame, (spec.contents.n_rows, *spec.grid.shape))
            )
            self._checksums[index, first:] = self.draft.write_snapshot(
                times[index], derived, spec.contents.dtype, first
            )


def _positions(wanted: np.ndarray, recorded: np.ndarray, t: float, clock: Clock) -> np.ndarray | None:
    """Where the wanted times up to ``t`` are among those recorded; None if one before ``t`` is not.

    Times that differ only by round-off are one.
    """
    places = np.searchsorted(recorded, clock.earliest(wanted))
    found = np.append(recorded, math.inf)[places] <= clock.latest(wanted)
    if not found[wanted < clock.earliest(t)].all():
        return None
    return places[np.logical_and.accumulate(found)]
