"""The run store: a folder with a store for each run, named by its key, which sweeps may share.

KEY.run      a finished run: one file, or a folder if it is large
KEY.failed   why the last attempt at a run failed
sweeps/      for each sweep that uses the folder, a list of its runs, and a lock that shows it at work
logs/        the output of batch jobs

The workflows that ``heq init`` has written for users import ``RunStore`` from this module, and call its
``at`` and ``state``.
"""

import contextlib
import json
import os
import re
import uuid
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from heqcore.errors import InputError
from heqcore.files import disk_errors, whole_file
from heqcore.stores import Store, StoreState
from heqcore.stores.folders import remove_directory
from heqcore.stores.locks import BusyError, locked
from heqcore.stores.manifest import read_json
from heqcore.stores.sweep_records import (
    KEY,
    failure_file,
    pointer_file,
    record_file,
    relative,
    run_path,
    run_store_of,
)
from heqcore.sweeps.plan import Plan
from heqcore.versions import FORMAT_VERSION

MARKER = "heqcore-runs.json"
_ENTRY = re.compile(rf"\.?({KEY.pattern})\.(?:run|failed|run\.(?:partial|new|old|replaced))")


def _write_json(file: Path, data: dict[str, Any]) -> None:
    data = {"format_version": FORMAT_VERSION, **data}
    if read_json(file) != data:
        with whole_file(file) as partial:
            partial.write_text(json.dumps(data))


@dataclass(frozen=True)
class RunStore:
    folder: Path

    @classmethod
    def at(cls, folder: str | os.PathLike[str]) -> "RunStore":
        return cls(Path(os.path.realpath(Path(folder).expanduser())))

    @classmethod
    def beside(cls, output: Path) -> "RunStore":
        """The default store of an output: OUT.runs for OUT.zarr."""
        output = Path(os.path.realpath(output))
        return cls.at(output.parent / f"{output.name.removesuffix('.zarr')}.runs")

    @classmethod
    def last_used_by(cls, output: Path) -> "RunStore | None":
        return cls(folder) if (folder := run_store_of(output)) else None

    def exists(self) -> bool:
        return (self.folder / MARKER).is_file()

    def identity(self) -> str | None:
        """A random name, by which a worker knows that it sees this folder and not one at the same path."""
        return read_json(self.folder / MARKER).get("identity")

    def create(self) -> None:
        if not self.identity():
            with locked(self.folder / MARKER, wait=True):
                _write_json(self.folder / MARKER, {"identity": self.identity() or uuid.uuid4().hex})

    def path(self, key: str) -> Path:
        return run_path(self.folder, key)

    def state(self, key: str) -> StoreState:
        """As ``Store.state``, with ``failed`` as one more state."""
        state = Store(self.path(key)).state()
        if state.state == "foreign":  # Nothing but a run gets such a name.
            return StoreState("damaged", message="its metadata is missing")
        if state.state in ("missing", "interrupted") and (failure := read_json(self._failure(key))):
            return StoreState("failed", message=str(failure.get("message")))
        return state

    def _failure(self, key: str) -> Path:
        return failure_file(self.folder, key)

    def note_failure(self, key: str, message: str) -> None:
        _write_json(self._failure(key), {"message": message})

    def prepare(self, key: str) -> None:
        """Clear the way for another attempt at a run."""
        path = self.path(key)
        with disk_errors(path):
            self._failure(key).unlink(missing_ok=True)
            if (run := Store(path)).examine(verify=False).state == "foreign":
                with run.writing():
                    remove_directory(path)

    def remove(self, key: str) -> None:
        self.prepare(key)
        Store(self.path(key)).remove()

    def entries(self) -> dict[str, list[Path]]:
        """The files and folders of each run that is here, finished or not, by key."""
        entries = defaultdict(list)
        for path in sorted(self.folder.glob("*")):
            if match := _ENTRY.fullmatch(path.name):
                entries[match[1]].append(path)
        return dict(entries)

    def relatives(self, apart_from: Collection[str]) -> dict[str, list[Path]]:
        """By family, the runs here that a longer one might continue."""
        families = defaultdict(list)
        for key in self.entries().keys() - set(apart_from):
            families[key.partition("-")[0]].append(self.path(key))
        return {family: sorted(paths) for family, paths in families.items()}

    def register(self, plan: Plan, output: Path | None, pending: bool) -> None:
        """Note which runs a sweep uses, in place of those that it used before.

        ``pending`` says that the output is still to be written, so that its absence means nothing. Until
        then, readers find the runs by the layout that is noted here.
        """
        file = plan.document.path
        if user := output or file:
            record = {
                "users": [relative(path, self.folder) for path in (output, file) if path],
                "pending": pending,
                "runs": {key: run.label for key, run in plan.runs.items()},
                **({"layout": plan.layout.to_json()} if pending else {}),
            }
            _write_json(record_file(self.folder, user), record)
        if output:
            pointer = pointer_file(output)
            _write_json(pointer, {"store": os.path.relpath(self.folder, pointer.parent.resolve())})

    def runs_of(self, output: Path) -> dict[str, str]:
        """The label of each run that the sweep into ``output`` uses, by key."""
        return _runs_in(read_json(record_file(self.folder, output)))

    def sweeps(self) -> Iterator[tuple[list[Path], dict[str, str]]]:
        """The output and file, and the runs, of each sweep that is unfinished or has either one left."""
        for file in sorted((self.folder / "sweeps").glob("*.json")):
            record = read_json(file)
            if not isinstance(record.get("users"), list) or not _runs_in(record):
                raise InputError(f"{file} is damaged; run its sweep again, or delete it")
            users = [self.folder / str(user) for user in record["users"]]
            if record.get("pending") or any(user.exists() for user in users):
                yield users, _runs_in(record)

    def in_use(self) -> dict[str, str]:
        """The label of each run that some sweep uses, by key."""
        return {
            key: f"{users[-1].name}: {label}" for users, runs in self.sweeps() for key, label in runs.items()
        }

    def remove_unused(self, dry_run: bool) -> dict[str, int]:
        """Remove the runs that no sweep uses, unless they are running. Return the bytes of each."""
        used, removed = self.in_use(), {}
        for key, entries in self.entries().items():
            if key in used or Store(self.path(key)).state(verify=False).state == "running":
                continue
            with contextlib.suppress(BusyError, FileNotFoundError):
                files = [file for entry in entries for file in (entry, *entry.rglob("*")) if file.is_file()]
                size = sum(file.stat().st_size for file in files)
                if not dry_run:
                    self.remove(key)
                removed[key] = size
        return removed


def _runs_in(record: dict[str, Any]) -> dict[str, str]:
    runs = record.get("runs")
    return {key: str(runs[key]) for key in runs if KEY.fullmatch(key)} if isinstance(runs, dict) else {}
