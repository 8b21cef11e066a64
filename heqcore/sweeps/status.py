"""The state of each run of a sweep, a run store or a result."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from heqcore.errors import InputError
from heqcore.stores import Store, StoreState
from heqcore.stores.remote import Remote, store_at
from heqcore.stores.sweep_output import sweep_origins
from heqcore.sweeps.plan import make_plan
from heqcore.sweeps.store import RunStore
from heqcore.urls import url_of

LabelledStates = list[tuple[str, StoreState]]


def survey(path: Path, output: Path | None, folder: Path | None) -> tuple[LabelledStates, list[str]]:
    """The runs of a sweep file, a run store or a result, and a line for each damaged output of theirs."""
    if isinstance(remote := store_at(path), Remote):
        state = remote.examine()
        return (_collected(remote) if state.state in ("missing", "foreign") else [(str(remote), state)]), []
    if path.is_file():
        labels = {run.key: run.label for run in make_plan(path).runs.values()}
        output = output or _output_of(path)
        output = Path(Remote(url).name) if (url := url_of(output)) else output
        store = RunStore.at(folder) if folder else RunStore.last_used_by(output) or RunStore.beside(output)
        outputs = [output]
    elif (store := RunStore.at(path)).exists():
        labels = {key: f"{key} (unused)" for key in store.entries()} | store.in_use()
        outputs = [users[0].resolve() for users, _ in store.sweeps()]
    elif (state := Store(path).state()).state not in ("missing", "foreign"):
        return [(str(path), _up_to_date(Store(path), state))], []
    elif (used := RunStore.last_used_by(path)) and used.runs_of(path):
        store, labels, outputs = used, used.runs_of(path), [path]
    elif Store(path).is_sweep():
        return ([], damage) if (damage := _damage([path])) else (_collected(Store(path)), [])
    else:
        raise InputError(f"there is no run, sweep or run store at {path}")
    states = (_up_to_date(Store(store.path(key)), store.state(key)) for key in labels)
    return list(zip(labels.values(), states, strict=True)), _damage(outputs)


def _up_to_date(store: Store, state: StoreState) -> StoreState:
    """A running run is ahead of its checkpoint, and a finished one may have unfinished work beside it."""
    for preview in store.previews()[:1]:
        if state.state == "running":
            return replace(state, t=preview.t, t_end=preview.t_end)
        if state.state == "completed" and (preview.t != state.t or preview.trajectory != state.trajectory):
            work = f"a run to replace it is interrupted at t = {preview.t:g} of {preview.t_end:g}"
            return replace(state, message=work)
    return state


def _damage(outputs: list[Path]) -> list[str]:
    found = {output: Store(output).sweep_damage() for output in outputs}
    return [f"{output}: {damage}" for output, damage in found.items() if damage]


def _output_of(file: Path) -> Path:
    """The output, here or beside the file, that the file was last swept into; or else the default one."""
    pointers = {*Path().glob(".*.sweep"), *file.parent.glob(".*.sweep")}
    for pointer in sorted(pointers, key=lambda pointer: -pointer.stat().st_mtime):
        output = pointer.with_name(pointer.stem[1:])
        store = RunStore.last_used_by(output)
        for users, _ in store.sweeps() if store else ():
            if [user.resolve() for user in users] == [output.resolve(), file.resolve()]:
                return output
    return file.with_suffix(".zarr")


def _collected(output: Store | Remote) -> LabelledStates:
    """The runs as a result has them, for one that has been parted from its run store."""
    result = output.open()
    statuses, messages = result["status"].values, result["message"].values
    releases, revisions = sweep_origins(result)
    labels = [[f"{dim}={label}" for label in result[dim].values.tolist()] for dim in result["status"].dims]
    runs = []
    for cell in map(tuple, np.argwhere(statuses != "not_run")):
        state = StoreState(str(statuses[cell]), message=str(messages[cell]))
        if state.state != "failed":
            state = replace(state, release=str(releases[cell]), revision=int(revisions[cell]))
        runs.append((", ".join(names[index] for names, index in zip(labels, cell, strict=True)), state))
    return runs
