"""A run into a store, which may be killed at any moment and started again."""

import json
import os
import threading
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from heqcore.errors import InputError
from heqcore.files import disk_errors
from heqcore.kernels import gpu_index
from heqcore.runfiles import RunSpec
from heqcore.runfiles.schedule import last_whole_step
from heqcore.runs.callback import Callback, witness_for
from heqcore.runs.forecast import Notify, log_notice
from heqcore.runs.interrupts import Checkpointer
from heqcore.runs.loop import Observer
from heqcore.runs.progress import Report, reporting
from heqcore.runs.restart import RestartableRun
from heqcore.runs.summary import summarise
from heqcore.stores import Store, StoreState
from heqcore.stores.draft import SavedRun
from heqcore.stores.folders import delete, hidden_sibling, remove_directory
from heqcore.stores.remote import Remote, store_at


def run_into(
    spec: RunSpec,
    path: str | os.PathLike[str],
    *,
    threads: int = 1,
    device: str = "auto",
    progress: Report | None = None,
    stop: threading.Event | None = None,
    recompute: bool = False,
    wait: bool = False,
    earlier: Iterable[Path] = (),
    checkpoint_seconds: float | None = None,
    packed: bool = False,
    notify: Notify = log_notice,
    recompute_outdated: bool = False,
    callback: Callback | None = None,
) -> StoreState:
    """Make ``path`` the store of ``spec``, doing only the work that has not been done.

    A run with a lower end time, another stop or other output is used as far as it serves, whether it is at
    ``path`` or among the ``earlier`` stores. With ``recompute_outdated``, no work of an earlier revision of
    the numerics counts as done. Setting ``stop`` ends the call with a checkpoint and a StoppedError. A
    ``packed`` store is for ``PackedRun`` to read, and is not zarr. ``notify`` is told if the run will take
    very long, or if stored work does not serve. A run that its ``callback`` has stopped is continued by
    the next call.
    """
    gpu_index(device)  # A wrong name is refused even if there is nothing to compute.
    store = Store(path)
    draft = store.draft(spec.trajectory)
    renew, witness = recompute or recompute_outdated, witness_for(callback, spec)

    def is_done(stored: StoreState) -> bool:
        return _is_this_run(stored, spec, store, recompute) and not (renew and stored.outdated)

    with disk_errors(path):
        # Looking before locking serves a store that is read-only, and leaves no trace of bad input.
        if is_done(stored := store.examine()) and not draft.exists():
            return stored
        integrator = spec.integrator(threads, device)
    with store.writing(wait):
        if is_done(stored := store.examine()):
            store.clear_leftovers(draft, stored)
            return stored
        # Work beside a finished store is newer than it: it is this recomputation, interrupted.
        if recompute and not stored.finished:
            draft.discard()
        if not packed or draft.exists():
            draft.create()
        run = RestartableRun(spec, integrator, draft, witness)
        finished = [] if recompute else [store, *map(Store, earlier)]
        _go_on(run, finished, renew, notify)
        checkpointer = Checkpointer(run, stop, checkpoint_seconds)
        with checkpointer.catching_signals():
            _advance(run, checkpointer, reporting(run, progress, notify), packed)
            state = _publish(run, store, packed)
        if packed:
            # A sweep would leave one for each run. Whoever gets a new lock finds the run finished.
            delete(hidden_sibling(store.path, "lock"))
    if progress:
        progress(state.t)
    return state


def run_to(spec: RunSpec, output: Path, **options: Any) -> StoreState:
    """As ``run_into``, for a path or a URL. Until it is uploaded, a run is hidden in the current folder."""
    if not isinstance(remote := store_at(output), Remote):
        return run_into(spec, output, **options)
    recompute, stored = options.get("recompute", False), remote.examine()
    renew = recompute or (options.get("recompute_outdated") and stored.outdated)
    if _is_this_run(stored, spec, remote, recompute) and not renew:
        return stored
    local = Store(f".{remote.name}.{remote.digest}-{spec.trajectory[:8]}")
    if stored.state == "completed" and not renew and not local.path.exists():
        with local.writing(), local.replacing() as folder:
            remote.download(folder)
    state = run_into(spec, local.path, **options)
    with local.writing():
        remote.upload(local.path)
        remove_directory(local.path)
        delete(hidden_sibling(local.path, "lock"))
    return replace(state, computed=True)


def _is_this_run(stored: StoreState, spec: RunSpec, store: Store | Remote, recompute: bool) -> bool:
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
    elif stored.t_end <= spec.t_end or (stored.stopped and stored.t <= spec.t_end):
        return False
    else:
        difference = f"that goes on to t = {stored.t if stored.stopped else stored.t_end:g}"
    raise InputError(
        f"{store} already holds a different run, {difference}. "
        "Choose another path, or replace it with --recompute (recompute=True in Python)."
    )


def _go_on(run: RestartableRun, stores: list[Store], renew: bool, notify: Notify) -> None:
    """Take over the first saved run that serves."""
    refusal = ""
    for saved in _saved_runs(run, stores):
        if renew and saved.checkpoint.origin.outdated:
            continue
        if not (reason := run.go_on_from(saved)):
            return
        refusal = refusal or f"the stored run does not serve, since {reason}"
    if refusal:
        notify(f"{refusal}; stepping again from t = {run.spec.clock.start:.15g}")


def _saved_runs(run: RestartableRun, stores: list[Store]) -> Iterator[SavedRun]:
    """What the run might go on from, longest first: its own draft, and the finished runs."""
    spec, draft = run.spec, run.draft.saved()
    states = [(store, store.examine(verify=False)) for store in stores]
    for store, state in sorted(states, key=lambda item: -item[1].t):
        if draft and (draft.checkpoint.t >= state.t or draft.checkpoint.revision > (state.revision or 0)):
            yield draft
            draft = None
        serves = state.state == "completed" and state.trajectory == spec.trajectory and state.t <= spec.t_end
        if serves and (saved := store.saved(spec.contents, spec.grid.ndim)):
            yield saved
    if draft:
        yield draft


def _advance(run: RestartableRun, checkpointer: Checkpointer, reporter: Observer, packed: bool) -> None:
    # The checkpoint that the store keeps comes before a shortened last step, so that a longer run
    # which continues from it has the same steps as one from the start.
    pause = last_whole_step(run.spec.t_end, run.spec.method.dt, run.spec.clock)
    run.advance([reporter, checkpointer.show, checkpointer], pause)
    if not run.divergence:
        run.save(for_bundle=packed)
        run.advance([reporter, checkpointer.show, checkpointer.heed_stop])


def _publish(run: RestartableRun, store: Store, packed: bool) -> StoreState:
    spec, recording = run.spec, run.recording
    if run.integrator.lacks_memory:  # The last checkpoint stays, for a machine with more.
        raise InputError(run.divergence)
    result = summarise(run)
    state = StoreState(
        "diverged" if run.divergence else "completed",
        run.t,
        spec.t_end,
        run.divergence,
        tuple(json.loads(result.attrs["warnings"])),
        spec.trajectory,
        # The run file knows nothing of a callback, so what that cut short must not pass for the file's run.
        f"{spec.extent} cut short" if recording.stopped_by_witness else spec.extent,
        computed=True,
        release=recording.origin.release,
        revision=recording.origin.revision,
        stopped=bool(not run.divergence and recording.end < spec.t_end),
    )
    store.publish(run.draft, run.checksums, result, state, packed)
    return state
