"""A run into a store, which may be killed at any moment and started again."""

import contextlib
import json
import os
import shutil
import signal
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from time import perf_counter

import numpy as np

from heqcore.errors import HeqError, InputError
from heqcore.files import disk_errors
from heqcore.runs.checkpoint import CHECKPOINT, read_position
from heqcore.runs.files import hidden_sibling, locked
from heqcore.runs.forecast import Notify, log_notice
from heqcore.runs.loop import Observer, advance
from heqcore.runs.progress import Report, reporting
from heqcore.runs.result import summarise
from heqcore.runs.schedule import last_whole_step
from heqcore.runs.signals import fatal_queue_signals
from heqcore.runs.spec import RunSpec
from heqcore.runs.store import StoreState, examine, work_folder
from heqcore.runs.workspace import Workspace
from heqcore.schemes import Integrator


class StoppedError(HeqError):
    """The run was asked to stop, and wrote a checkpoint first."""


def run_into(
    spec: RunSpec,
    path: str | os.PathLike[str],
    *,
    threads: int = 1,
    progress: Report | None = None,
    stop: threading.Event | None = None,
    recompute: bool = False,
    wait: bool = False,
    earlier: Iterable[Path] = (),
    checkpoint_seconds: float | None = None,
    packed: bool = False,
    notify: Notify = log_notice,
) -> StoreState:
    """Make ``path`` the store of ``spec``, doing only the work that has not been done.

    A run with a lower end time is continued, whether it is at ``path`` or among the ``earlier``
    stores. Setting ``stop`` ends the call with a checkpoint and a StoppedError. A ``packed`` store
    is for ``PackedRun`` to read, and is not zarr. ``notify`` is told if the run will take very long.
    """
    path = Path(path)
    folder = work_folder(path) / spec.trajectory
    with disk_errors(path):
        # Looking before locking serves a store that is read-only, and leaves no trace of bad input.
        if _is_done(stored := examine(path), spec, path, recompute) and not folder.exists():
            return stored
        integrator = spec.integrator(threads)
        with locked(path, wait):
            if _is_done(stored := examine(path), spec, path, recompute):
                _remove_leftovers(path, folder, spec.t_end)
                return stored
            # Work beside a finished store is newer than it: it is this recomputation, interrupted.
            if recompute and not stored.finished:
                shutil.rmtree(folder, ignore_errors=True)
            workspace = Workspace(spec, folder, packed)
            if not workspace.resume(integrator) and not recompute:
                _continue_longest(workspace, [path, *earlier], integrator)
            guard = _Guard(workspace, integrator, stop, checkpoint_seconds)
            reporter = reporting(integrator, spec.t_end, progress, notify)
            state = _finish(path, workspace, integrator, guard, reporter)
            if progress:
                progress(integrator.t)
            shutil.rmtree(folder.parent, ignore_errors=True)
            return state


def _is_done(stored: StoreState, spec: RunSpec, path: Path, recompute: bool) -> bool:
    """Whether the store is this run, finished. Raises if it is something that must not be replaced."""
    if stored.state == "foreign":
        raise InputError(
            f"{path} exists and is not a heqcore run, so it is left as it is; choose another path"
        )
    if recompute or stored.t_end is None:
        return False
    if stored.trajectory != spec.trajectory:
        difference = "with another model, grid, initial state or method"
    elif stored.extent == spec.extent:
        return stored.finished
    elif stored.t_end < spec.t_end:
        return False
    else:
        difference = (
            f"that goes on to t = {stored.t_end:g}" if stored.t_end > spec.t_end else "with other output"
        )
    raise InputError(
        f"{path} already holds a different run, {difference}. "
        "Choose another path, or replace it with --recompute (recompute=True in Python)."
    )


def _remove_leftovers(path: Path, folder: Path, t_end: float) -> None:
    """Clear what a kill just after the end left behind, but not work that has gone further."""
    shutil.rmtree(hidden_sibling(path, "old"), ignore_errors=True)
    position = read_position(folder / CHECKPOINT)
    if position is None or position[1] <= t_end:
        shutil.rmtree(folder, ignore_errors=True)
        with contextlib.suppress(OSError):
            folder.parent.rmdir()


def _continue_longest(workspace: Workspace, stores: list[Path], integrator: Integrator) -> None:
    spec = workspace.spec
    states = {store: examine(store, verify=False) for store in stores}
    for store, state in sorted(states.items(), key=lambda item: -item[1].t):
        serves = state.state == "completed" and state.trajectory == spec.trajectory and state.t <= spec.t_end
        if serves and workspace.continue_from(store, integrator):
            return


def _finish(
    path: Path, workspace: Workspace, integrator: Integrator, guard: "_Guard", reporter: Observer
) -> StoreState:
    spec, recording = workspace.spec, workspace.recording
    # The checkpoint that the store keeps comes before a shortened last step, so that a longer run
    # which continues from it has the same steps as one from the start.
    pause = last_whole_step(spec.t_end, spec.method.dt)
    with guard.catching_signals():
        divergence = advance(integrator, recording, spec.t_end, [reporter, guard], pause)
        if not divergence:
            workspace.save(integrator)
            divergence = advance(integrator, recording, spec.t_end, [reporter, guard.heed_stop])
        result = summarise(spec, integrator, recording, divergence)
        state = StoreState(
            "diverged" if divergence else "completed",
            integrator.t,
            spec.t_end,
            divergence,
            tuple(json.loads(result.attrs["warnings"])),
            spec.trajectory,
            spec.extent,
            computed=True,
        )
        workspace.publish(path, result, state)
    return state


class _Guard:
    """The observer that writes checkpoints: by wall time, and before a stop."""

    def __init__(
        self,
        workspace: Workspace,
        integrator: Integrator,
        stop: threading.Event | None,
        seconds: float | None,
    ) -> None:
        self.workspace = workspace
        self.integrator = integrator
        self.stop = stop
        self.seconds = seconds
        self.signal: int | None = None
        self.due = perf_counter() + self.interval(0.0)

    def interval(self, cost: float) -> float:
        """By default a kill loses a twentieth of the run or five minutes, and checkpoints take 1%."""
        if self.seconds is not None:
            return self.seconds
        return max(float(np.clip(self.workspace.recording.wall_seconds / 20, 2, 300)), 100 * cost)

    def __call__(self) -> float:
        stopping = self._stopping()
        if (began := perf_counter()) >= self.due or stopping:
            self.workspace.save(self.integrator)
            self.due = perf_counter() + self.interval(perf_counter() - began)
        if stopping:
            self.heed_stop()
        return min(self.due - perf_counter(), 0.05)

    def _stopping(self) -> bool:
        return self.signal is not None or (self.stop is not None and self.stop.is_set())

    def heed_stop(self) -> float:
        """An observer that stops the run if asked, and leaves the last checkpoint as it is."""
        if self.signal == signal.SIGINT:
            raise KeyboardInterrupt
        if self._stopping():
            raise StoppedError(f"stopped at t = {self.integrator.t:g}; the same command resumes from there")
        return 0.05

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Let the step end and a checkpoint be written. Ctrl-C waits for that for three seconds at most."""
        in_main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGTERM, signal.SIGINT, *fatal_queue_signals()) if in_main else ()
        before = {
            n: signal.getsignal(n) for n in numbers if signal.getsignal(n) not in (signal.SIG_IGN, None)
        }
        impatience = threading.Timer(3, signal.raise_signal, [signal.SIGINT])

        def note(number: int, frame: object) -> None:
            if number == signal.SIGINT:
                if self.signal == number:
                    raise KeyboardInterrupt
                impatience.start()
            self.signal = signal.SIGINT if self.signal == signal.SIGINT else number

        for number in before:
            signal.signal(number, note)
        try:
            yield
        finally:
            impatience.cancel()
            for number, handler in before.items():
                signal.signal(number, handler)
        if self.signal == signal.SIGINT:
            raise KeyboardInterrupt
