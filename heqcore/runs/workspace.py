"""The folder where a run keeps its snapshots and its checkpoint, and from which its store is made."""

import math
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from heqcore.runs.checkpoint import CHECKPOINT, Checkpoint, read_checkpoint
from heqcore.runs.files import atomic_directory, share
from heqcore.runs.manifest import MANIFEST, RESTART, checksum, seal, size_and_checksum
from heqcore.runs.packed import packed_files
from heqcore.runs.record import Recording
from heqcore.runs.result import Result
from heqcore.runs.schedule import ROUND_OFF, last_whole_step
from heqcore.runs.spec import RunSpec
from heqcore.runs.store import StoreState
from heqcore.runs.variables import FORMAT_VERSION
from heqcore.runs.zarr_layout import chunk_name
from heqcore.schemes import Integrator


class Workspace:
    def __init__(self, spec: RunSpec, folder: Path, packed: bool) -> None:
        self.spec = spec
        self.packed = packed
        self.names = spec.field_names
        self.folder = folder
        self.recording = Recording(spec.times, spec.snapshots, len(self.names), self.keep)
        self.checksums = np.zeros((len(self.recording.snapshots), len(self.names)), np.int64)
        folder.mkdir(parents=True, exist_ok=True)

    def frame(self, time: float, field: int) -> Path:
        """A snapshot's file is named by its time, which stays the same when t_end is raised."""
        return self.folder / f"field{field}-at-{float(time)!r}"

    def chunk(self, index: int, field: int) -> str:
        return chunk_name(self.names[field], self.spec.grid.ndim + 1, index)

    def keep(self, index: int, fields: np.ndarray) -> None:
        for field, values in enumerate(fields):
            data = np.ascontiguousarray(values, "<f8").data
            file = self.frame(self.recording.snapshots[index], field)
            file.unlink(missing_ok=True)  # It may share its bytes with a finished store.
            file.write_bytes(data)
            self.checksums[index, field] = zlib.crc32(data)

    def save(self, integrator: Integrator) -> None:
        recording = self.recording
        rows, frames = recording.times_done, recording.snapshots_done
        Checkpoint(
            integrator.t,
            self.spec.t_end,
            recording.wall_seconds,
            recording.times[:rows],
            recording.series[:rows],
            recording.snapshots[:frames],
            self.checksums[:frames],
            integrator.state(),
            due if (due := recording.due(self.spec.t_end)) <= integrator.t else math.inf,
        ).save(self.folder / CHECKPOINT)

    def resume(self, integrator: Integrator) -> bool:
        """Go on from this folder's checkpoint, if it has one that serves."""
        saved = read_checkpoint(self.folder / CHECKPOINT)
        if saved is None:
            return False
        return self.adopt(saved, lambda index, field: self.frame(saved.snapshots[index], field), integrator)

    def continue_from(self, store: Path, integrator: Integrator) -> bool:
        """Go on from the end of a finished run of the same trajectory, if it serves."""
        saved = read_checkpoint(store / RESTART / CHECKPOINT)
        if saved is None:
            return False
        return self.adopt(saved, lambda index, field: store / self.chunk(index, field), integrator)

    def adopt(self, saved: Checkpoint, locate: Callable[[int, int], Path], integrator: Integrator) -> bool:
        """Take over a checkpoint, unless it is past the end or lacks output that is wanted before it."""
        times, snapshots = self.recording.times, self.recording.snapshots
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
        if rows is None or frames is None:
            return False
        for time, index in zip(snapshots, frames, strict=False):
            for field, expected in enumerate(saved.checksums[index]):
                source = locate(index, field)
                if not source.is_file() or checksum(source) != expected:
                    return False
                if source != self.frame(time, field):
                    share(source, self.frame(time, field))
        integrator.restore(saved.state)
        self.recording = recording = Recording(times, snapshots, len(self.names), self.keep)
        recording.series[: len(rows)] = saved.series[rows]
        recording.times_done, recording.snapshots_done = len(rows), len(frames)
        recording.wall_seconds = saved.wall_seconds
        self.checksums[: len(frames)] = saved.checksums[frames]
        return True

    def publish(self, path: Path, result: Result, state: StoreState) -> None:
        """Make the store. This folder stays whole until it is in place, so a kill here loses nothing."""
        spec, recording = self.spec, self.recording
        contents = packed_files(result) if self.packed else result.zarr_files(RESTART)
        files = {name: size_and_checksum(data) for name, data in contents.items()}
        with atomic_directory(path) as store:
            for name in {RESTART, *self.names, *(Path(name).parent.name for name in contents)} - {""}:
                (store / name).mkdir()
            for name, data in contents.items():
                (store / name).write_bytes(data)
            for (index, field), crc in np.ndenumerate(self.checksums[: recording.snapshots_done]):
                share(self.frame(recording.snapshots[index], field), store / self.chunk(index, field))
                files[self.chunk(index, field)] = (8 * spec.grid.size, int(crc))
            if state.state == "completed":
                last = self.folder / CHECKPOINT
                share(last, store / RESTART / CHECKPOINT)
                files[f"{RESTART}/{CHECKPOINT}"] = (last.stat().st_size, checksum(last))
            facts = {key: getattr(state, key) for key in ("t", "t_end", "message", "warnings", "trajectory")}
            manifest = {"format_version": FORMAT_VERSION, "status": state.state, "extent": state.extent}
            (store / MANIFEST).write_bytes(seal({**manifest, **facts, "files": files}))


def _positions(wanted: np.ndarray, recorded: np.ndarray, t: float) -> np.ndarray | None:
    """Where the wanted times up to ``t`` are among those recorded; None if one before ``t`` is not."""
    # A shorter run gave a time just below its end the label t_end.
    at_end = np.isclose(wanted, t, rtol=ROUND_OFF, atol=0) & ~np.isin(wanted, recorded)
    wanted = np.where(at_end & (wanted < t), t, wanted)
    found = np.isin(wanted, recorded)
    if not found[wanted < t].all():
        return None
    return np.searchsorted(recorded, wanted[found])
