"""What a store holds, and the removal of runs that nothing uses."""

import contextlib
from pathlib import Path

from heqcore.errors import InputError
from heqcore.runs import BusyError, StoreState, inspect_store, open_result
from heqcore.runs.sweep_output import is_sweep, sweep_damage
from heqcore.sweeps.plan import make_plan
from heqcore.sweeps.store import RunStore


class DamagedOutput(StoreState):
    """The state of a sweep's output, as opposed to that of one of its runs."""


def survey(
    path: Path, output: Path | None = None, folder: Path | None = None
) -> list[tuple[str, StoreState]]:
    """The label and the state of each run of a sweep file, a run store or a result.

    After the runs comes each output that was collected from them and is damaged.
    """
    if path.is_file():
        labels = {key: run.label for key, run in make_plan(path).runs.items()}
        output = output or _output_of(path)
        store = RunStore.at(folder) if folder else RunStore.last_used_by(output) or RunStore.beside(output)
        outputs = [output]
    elif (store := RunStore.at(path)).exists():
        labels = {key: f"{key} (unused)" for key in store.entries()} | _in_use(store)
        outputs = [users[0].resolve() for users, _ in store.sweeps()]
    elif (state := inspect_store(path)).state not in ("missing", "foreign"):
        return [(str(path), state)]
    elif (used := RunStore.last_used_by(path)) and used.runs_of(path):
        store, labels, outputs = used, used.runs_of(path), [path]
    elif is_sweep(path):
        return _damaged([path]) or _collected(path)
    else:
        raise InputError(f"there is no run, sweep or run store at {path}")
    return [(label, store.state(key)) for key, label in labels.items()] + _damaged(outputs)


def _damaged(outputs: list[Path]) -> list[tuple[str, StoreState]]:
    found = {str(output): sweep_damage(output) for output in outputs if is_sweep(output)}
    return [(name, DamagedOutput("damaged", message=damage)) for name, damage in found.items() if damage]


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


def _collected(path: Path) -> list[tuple[str, StoreState]]:
    """The runs as a result has them, for one that has been parted from its run store."""
    result = open_result(path)[["status", "message"]]
    dims = list(map(str, result.dims))
    table = result.expand_dims("one_row_at_least").to_dataframe().reset_index()
    return [
        (", ".join(f"{dim}={row[dim]}" for dim in dims), StoreState(row["status"], message=row["message"]))
        for row in table[table["status"] != "not_run"].to_dict("records")
    ]


def _in_use(store: RunStore) -> dict[str, str]:
    return {
        key: f"{users[-1].name}: {label}" for users, runs in store.sweeps() for key, label in runs.items()
    }


def remove_unused(path: Path, dry_run: bool = False) -> dict[str, int]:
    """Remove the runs that no sweep uses from the run store at, or of, ``path``. Return the bytes of each."""
    store = RunStore.at(path)
    if not store.exists():
        store = RunStore.last_used_by(path) or store
    if not store.exists():
        raise InputError(f"{path} is neither a run store nor the result of a sweep that has one")
    used, removed = _in_use(store), {}
    for key, entries in store.entries().items():
        if key in used or inspect_store(store.path(key), verify=False).state == "running":
            continue
        with contextlib.suppress(BusyError, FileNotFoundError):
            files = [file for entry in entries for file in (entry, *entry.rglob("*")) if file.is_file()]
            size = sum(file.stat().st_size for file in files)
            if not dry_run:
                store.remove(key)
            removed[key] = size
    return removed
