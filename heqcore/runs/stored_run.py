"""A run into a store, which may be killed at any moment and started again."""

import json
import os
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path

from heqcore.errors import InputError
from heqcore.files import disk_errors
from heqcore.runfiles import RunSpec
from heqcore.runfiles.schedule import last_whole_step
from heqcore.runs.forecast import Notify, log_notice
from heqcore.runs.interrupts import Checkpointer
from heqcore.runs.loop import Observer, advance
from heqcore.runs.mended_faults import fault_in_checkpoint, screen
from heqcore.runs.progress import Report, reporting
from heqcore.runs.restart import RestartableRun
from heqcore.runs.summary import summarise
from heqcore.stores import Store, StoreState
from heqcore.stores.draft import SavedRun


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
    recompute_outdated: bool = False,
) -> StoreState:
    """Make ``path`` the store of ``spec``, doing only the work that has not been done.

    A run with a lower end time is continued, whether it is at ``path`` or among the ``earlier``
    stores. With ``recompute_outdated``, no work of an earlier revision of the numerics counts as done.
    Setting ``stop`` ends the call with a checkpoint and a StoppedError. A ``packed`` store is for
    ``PackedRun`` to read, and is not zarr. ``notify`` is told if the run will take very long, or if stored
    work proves wrong.
    """
    store = Store(path)
    draft = store.draft(spec.trajectory)
    renew = recompute or recompute_outdated

    def is_done(stored: StoreState) -> bool:
        return _is_this_run(stored, spec, store, recompute) and not (renew and stored.outdated)

    with disk_errors(path):
        # Looking before locking serves a store that is read-only, and leaves no trace of bad input.
        if is_done(stored := screen(store, store.examine(), spec)) and not draft.exists():
            return stored
        integrator = spec.integrator(threads)
    with store.writing(wait):
        found = store.examine()
        if is_done(stored := screen(store, found, spec)):
            store.clear_leftovers(draft, stored)
            return stored
        if keep_old := stored.state == "wrong" and not renew:
            notify(
                f"{stored.message}. It is computed again, and the old store will be kept as {store.replaced}"
            )
        # Work beside a finished store is newer than it: it is this recomputation, interrupted.
        if recompute and not found.finished:
            draft.discard()
        run = RestartableRun(spec, integrator, draft)
        finished = [] if recompute else [*([] if keep_old else [store]), *map(Store, earlier)]
        for saved in _saved_runs(run, finished):
            if renew and saved.checkpoint.origin.outdated:
                continue
            if fault := fault_in_checkpoint(saved.checkpoint, spec):
                notify(f"{fault}. Its steps to t = {saved.checkpoint.t:g} are not used")
            elif run.go_on_from(saved):
                break
        checkpointer = Checkpointer(run, stop, checkpoint_seconds)
        with checkpointer.catching_signals():
            divergence = _advance(run, checkpointer, reporting(integrator, spec.t_end, progress, notify))
            state = _publish(run, divergence, store, packed, keep_old)
        if progress:
            progress(integrator.t)
        return state


def _is_this_run(stored: StoreState, spec: RunSpec, store: Store, recompute: bool) -> bool:
    """Whether the store is this run, finished. Raises if it is something that must not be replaced."""
    if stored.state == "foreign":
        raise InputError(
            f"{store} exists and is not a heqcore run, so it is left as it is; choose another path"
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
        f"{store} already holds a different run, {difference}. "
        "Choose another path, or replace it with --recompute (recompute=True in Python)."
    )


def _saved_runs(run: RestartableRun, stores: list[Store]) -> Iterator[SavedRun]:
    """What the run might go on from: its own draft, and then the shorter runs, longest first."""
    spec = run.spec
    if saved := run.draft.saved():
        yield saved
    states = [(store, store.examine(verify=False)) for store in stores]
    for store, state in sorted(states, key=lambda item: -item[1].t):
        serves = state.state == "completed" and state.trajectory == spec.trajectory and state.t <= spec.t_end
        if serves and (saved := store.saved(spec.contents, spec.grid.ndim)):
            yield saved


def _advance(run: RestartableRun, checkpointer: Checkpointer, reporter: Observer) -> str:
    """Step to the end. Returns why the run diverged, or else ""."""
    integrator, recording, t_end = run.integrator, run.recording, run.spec.t_end
    # The checkpoint that the store keeps comes before a shortened last step, so that a longer run
    # which continues from it has the same steps as one from the start.
    pause = last_whole_step(t_end, run.spec.method.dt)
    if divergence := advance(integrator, recording, t_end, [reporter, checkpointer], pause):
        return divergence
    run.save()
    return advance(integrator, recording, t_end, [reporter, checkpointer.heed_stop])


def _publish(run: RestartableRun, divergence: str, store: Store, packed: bool, keep_old: bool) -> StoreState:
    result = summarise(run.spec, run.integrator, run.recording, divergence)
    state = StoreState(
        "diverged" if divergence else "completed",
        run.integrator.t,
        run.spec.t_end,
        divergence,
        tuple(json.loads(result.attrs["warnings"])),
        run.spec.trajectory,
        run.spec.extent,
        computed=True,
        release=run.recording.origin.release,
        revision=run.recording.origin.revision,
    )
    store.publish(run.draft, run.checksums, result, state, packed, keep_old)
    return state
