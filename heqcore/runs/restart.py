"""A run that keeps its snapshots and checkpoints in a draft, and can go on from a saved run."""

import math

import numpy as np

from heqcore.runfiles import RunSpec
from heqcore.runfiles.schedule import ROUND_OFF, last_whole_step
from heqcore.runs.record import Recording
from heqcore.schemes import Integrator
from heqcore.schemes.checkpoint import Checkpoint
from heqcore.stores.draft import Draft, SavedRun


class RestartableRun:
    def __init__(self, spec: RunSpec, integrator: Integrator, draft: Draft) -> None:
        self.spec, self.integrator, self.draft = spec, integrator, draft
        self.recording = self._new_recording(spec.times)
        self._checksums = np.zeros((len(self.recording.snapshots), spec.contents.n_rows), np.int64)
        draft.create()

    def _new_recording(self, times: np.ndarray) -> Recording:
        return Recording(times, self.spec.snapshots, self.spec.contents, self._keep_snapshot)

    def _keep_snapshot(self, index: int, fields: np.ndarray) -> None:
        self._checksums[index] = self.draft.write_snapshot(self.recording.snapshots[index], fields)

    @property
    def checksums(self) -> np.ndarray:
        """Of each field or member in each snapshot so far."""
        return self._checksums[: self.recording.snapshots_done]

    def save(self) -> None:
        recording, t, t_end = self.recording, self.integrator.t, self.spec.t_end
        checkpoint = Checkpoint(
            t=t,
            t_end=t_end,
            wall_seconds=recording.wall_seconds,
            times=recording.times[: recording.times_done],
            series=recording.series[: recording.times_done],
            snapshots=recording.snapshots[: recording.snapshots_done],
            checksums=self.checksums,
            pending=due if (due := recording.due(t_end)) <= t else math.inf,
            release=recording.origin.release,
            revision=recording.origin.revision,
            solver=self.integrator.state(),
        )
        self.draft.write_checkpoint(checkpoint)

    def go_on_from(self, run: SavedRun) -> bool:
        """Take over a saved run, unless it is past the end or lacks output that is wanted before it."""
        saved, times, snapshots = run.checkpoint, self.recording.times, self.recording.snapshots
        if saved.t > last_whole_step(self.spec.t_end, self.spec.method.dt):
            return False
        # What is pending lies within the last step, which the state can still give.
        reached = min(saved.t, saved.pending)
        rows = _positions(times, saved.times, reached)
        if rows is None and "times" not in self.spec.output:
            # The user named no times, so those already recorded serve as well as any.
            times = np.concatenate([saved.times, times[(times > saved.t) | (times >= saved.pending)]])
            times = times if times[-1] == self.spec.t_end else np.append(times, self.spec.t_end)
            rows = np.arange(len(saved.times))
        frames = _positions(snapshots, saved.snapshots, reached)
        if rows is None or frames is None or not self.draft.take_snapshots(run, frames, snapshots):
            return False
        self.integrator.restore(saved.solver)
        self.recording = recording = self._new_recording(times)
        recording.series[: len(rows)] = saved.series[rows]
        recording.times_done, recording.snapshots_done = len(rows), len(frames)
        recording.wall_seconds = saved.wall_seconds
        # A run is no newer than the oldest numerics that had a part in it.
        recording.origin = min(saved.origin, recording.origin, key=lambda origin: origin.revision)
        self._checksums[: len(frames)] = saved.checksums[frames]
        return True


def _positions(wanted: np.ndarray, recorded: np.ndarray, t: float) -> np.ndarray | None:
    """Where the wanted times up to ``t`` are among those recorded; None if one before ``t`` is not."""
    # A shorter run gave a time just below its end the label t_end.
    at_end = np.isclose(wanted, t, rtol=ROUND_OFF, atol=0) & ~np.isin(wanted, recorded)
    wanted = np.where(at_end & (wanted < t), t, wanted)
    found = np.isin(wanted, recorded)
    if not found[wanted < t].all():
        return None
    return np.searchsorted(recorded, wanted[found])
