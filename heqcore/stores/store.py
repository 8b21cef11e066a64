"""A result on disk, as one object that owns its path, its lock, its checkpoint and its checks."""

import contextlib
import functools
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from heqcore.errors import InputError
from heqcore.files import disk_errors
from heqcore.schemes.checkpoint import Checkpoint
from heqcore.stores.bundle import MOST_BYTES, PACKED_CHECKPOINT, RunFiles, bundle, unpack_arrays
from heqcore.stores.contents import Contents
from heqcore.stores.draft import CHECKPOINT, Draft, SavedRun, read_checkpoint
from heqcore.stores.folders import (
    atomic_directory,
    atomic_file,
    delete,
    hidden_sibling,
    link_or_copy,
    remove_directory,
)
from heqcore.stores.json_layout import packed_files
from heqcore.stores.locks import is_locked, locked
from heqcore.stores.manifest import (
    MANIFEST,
    RESTART,
    checksum,
    damaged,
    first_damage,
    seal,
    size_and_checksum,
    unseal,
)
from heqcore.stores.preview import Preview, read_preview
from heqcore.stores.result import Result
from heqcore.stores.state import StoreState
from heqcore.stores.sweep_output import is_sweep, sweep_checksums, sweep_damage
from heqcore.stores.zarr_layout import read_root

if TYPE_CHECKING:
    import xarray as xr

# A store up to this size is checked whole when it is opened, which takes a moment.
_VERIFIED_BYTES = 100_000_000
_RENAME_SECONDS, _LOOKS = 0.5, 3
_LAST_CHECKPOINT = f"{RESTART}/{CHECKPOINT}"
Found = TypeVar("Found")


class Store:
    """The run or the sweep's output at ``path``, with the hidden files beside it. Making one touches nothing.

    The folder at ``path`` appears whole or not at all. Until then a run's work is in a ``draft``.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)

    def __str__(self) -> str:
        return str(self.path)

    @property
    def _drafts(self) -> Path:
        return hidden_sibling(self.path, "partial")

    def _all_drafts(self) -> list[Draft]:
        with contextlib.suppress(OSError):  # A writer may remove the folder at any moment.
            return list(map(Draft, self._drafts.iterdir()))
        return []

    # ---- Checks ----

    def examine(self, verify: bool = True) -> StoreState:
        """The state of the run at the path itself. Without ``verify``, files are checked only by size."""
        path = self.path
        if not path.exists():
            return StoreState("missing")
        if path.is_file():
            return _examine_bundle(RunFiles(path), verify)
        nodes = read_root(path).nodes
        # Either mark shows that the store is ours. A copy that the user saved with xarray has neither.
        if not (path / MANIFEST).exists() and RESTART not in nodes:
            return StoreState("missing" if path.is_dir() and not any(path.iterdir()) else "foreign")
        if not (manifest := unseal(path / MANIFEST)):
            return StoreState("damaged", message=f"{MANIFEST} is missing or has changed")
        return StoreState.from_manifest(manifest, first_damage(path, manifest["files"], verify))

    def _with_work(self, stored: StoreState) -> StoreState:
        """The state that ``examine`` gave, or that of the work which is going on or waiting to replace it."""
        if stored.state == "foreign" or not self._drafts.is_dir():
            return stored
        state = "running" if self.is_running() else "interrupted"
        if stored.finished and state != "running":
            return stored
        positions = filter(None, (draft.position() for draft in self._all_drafts()))
        if (last := max(positions, key=lambda position: position.t, default=None)) is None:
            return StoreState(state)
        return StoreState(state, last.t, last.t_end, release=last.release, revision=last.revision)

    def previews(self) -> list[Preview]:
        """What the unfinished work has recorded so far, with the latest work first."""
        found, published = [read_preview(draft, self.path) for draft in self._all_drafts()], 0
        with contextlib.suppress(OSError):  # What is older than a finished run is only left over from it.
            published = (self.path if self.path.is_file() else self.path / MANIFEST).stat().st_mtime_ns
        newer = (preview for preview in found if preview and preview.written >= published)
        return sorted(newer, key=lambda preview: -preview.written)

    def _stamp(self) -> int | None:
        """It changes when the folder at the path is replaced."""
        with contextlib.suppress(OSError):
            return self.path.stat().st_ctime_ns
        return None

    def undisturbed(self, look: Callable[[], Found]) -> Found:
        """What ``look`` finds. It looks again if a writer may have got in its way."""
        for _ in range(_LOOKS - 1):
            before = self._stamp()
            try:
                found = look()
                if self._stamp() == before:
                    return found
            except InputError:
                if self._stamp() == before:
                    if not self.is_running():
                        raise
                    time.sleep(_RENAME_SECONDS)  # For it to show its first output, or put its folder in place
        return look()

    def is_running(self) -> bool:
        return is_locked(self.path)

    def state(self, verify: bool = True) -> StoreState:
        """As ``examine``, with the states running and interrupted for unfinished work."""
        return self.undisturbed(lambda: self._with_work(self.examine(verify)))

    def is_sweep(self) -> bool:
        """Whether this is the output of a sweep, which ``examine`` calls foreign."""
        return is_sweep(self.path)

    def sweep_damage(self, verify: bool = True) -> str:
        """What is wrong with it, if it is such an output and damaged."""
        return self.undisturbed(lambda: sweep_damage(self.path, verify) if self.is_sweep() else "")

    def _refuse_damage(self, verify: bool) -> None:
        stored = self.examine(verify)
        if stored.state == "damaged":
            raise damaged(self.path, stored.message)
        if stored.state == "missing":
            if (state := self._with_work(stored).state) == "missing":
                raise InputError(f"there is no result at {self}")
            nothing = "" if self.previews() else ", and has nothing to show yet"
            raise InputError(
                f"{self} is not finished: it is {state}{nothing}. The command that began it finishes it."
            )
        if damage := self.sweep_damage(verify):
            raise damaged(self.path, damage)

    # ---- Reading ----

    def open(self, verify: bool = False) -> "xr.Dataset":
        """A lazy Dataset, which checks each chunk as it reads it.

        A small store is also checked whole at once, and with ``verify`` so is a large one.
        """
        from heqcore.stores.checked_reader import CheckedFiles, open_checked

        self._refuse_damage(verify=False)
        path, root = self.path, read_root(self.path)
        if root.attrs.get("format_version") is None:
            self._refuse_damage(verify=True)
            raise InputError(f"{self} is not a heqcore result")
        try:
            files = CheckedFiles(
                path.resolve(), unseal(path / MANIFEST).get("files") or sweep_checksums(path)
            )
        except OSError as error:
            raise InputError(f"cannot read {self}: {error}") from None
        if verify or sum(size for size, _ in files.expected.values()) <= _VERIFIED_BYTES:
            self._refuse_damage(verify=True)
        return open_checked(files, consolidated=bool(root.nodes))

    def saved(self, contents: Contents, ndim: int) -> SavedRun | None:
        """The end of a completed run, from which a longer one can go on."""
        chunks, files = functools.cache(contents.snapshot_chunks), RunFiles(self.path)
        if packed := files.read(PACKED_CHECKPOINT):
            last = Checkpoint.from_arrays(unpack_arrays(packed))
            return SavedRun(last, lambda index, row: files.read(chunks(index, ndim)[row]))
        if (checkpoint := read_checkpoint(self.path / _LAST_CHECKPOINT)) is None:
            return None
        return SavedRun(checkpoint, lambda index, row: self.path / chunks(index, ndim)[row])

    # ---- Writing ----

    @contextlib.contextmanager
    def writing(self, wait: bool = False) -> Iterator[None]:
        """Hold the lock, which all the methods below need, and explain any failure of the disk."""
        with locked(self.path, wait), disk_errors(self.path):
            yield

    def draft(self, trajectory: str) -> Draft:
        return Draft(self._drafts / trajectory)

    def replacing(self) -> contextlib.AbstractContextManager[Path]:
        """An empty folder, which takes the store's place if the block succeeds."""
        return atomic_directory(self.path)

    def publish(
        self, draft: Draft, checksums: np.ndarray, result: Result, state: StoreState, packed: bool
    ) -> None:
        """Make the store from a draft, which has the snapshots that there are ``checksums`` for.

        The draft stays whole until the store is in place, so a kill here loses nothing.
        """
        times, completed = result.variables["snapshot"][1], state.state == "completed"
        snapshots = {
            name: (draft.snapshot_file(times[index], row, result.contents.dtype), int(crcs[row]))
            for index, crcs in enumerate(checksums)
            for row, name in enumerate(result.contents.snapshot_chunks(index, len(result.shape)))
        }
        if packed and draft.size <= MOST_BYTES and (draft.packed_checkpoint or not completed):
            files = {name: draft.read(file) for name, (file, _) in snapshots.items()}
            files |= {PACKED_CHECKPOINT: draft.packed_checkpoint} if completed else {}
            checks = {name: (len(files[name]), crc) for name, (_, crc) in snapshots.items()}
            atomic_file(self.path, bundle(state.to_manifest(), files | packed_files(result, True), checks))
        else:
            draft.create()
            if completed:
                snapshots[_LAST_CHECKPOINT] = draft.checkpoint_file, checksum(draft.checkpoint_file)
            contents = packed_files(result, False) if packed else result.zarr_files(RESTART)
            self._publish_folder(contents, snapshots, state)
        delete(self._drafts)

    def _publish_folder(
        self, contents: dict[str, bytes], linked: dict[str, tuple[Path, int]], state: StoreState
    ) -> None:
        files = {name: size_and_checksum(data) for name, data in contents.items()}
        with self.replacing() as folder:
            for name in {RESTART, *(name.rpartition("/")[0] for name in (*contents, *linked))} - {""}:
                (folder / name).mkdir()
            for name, data in contents.items():
                (folder / name).write_bytes(data)
            for name, (file, crc) in linked.items():
                link_or_copy(file, folder / name)
                files[name] = file.stat().st_size, crc
            (folder / MANIFEST).write_bytes(seal(state.to_manifest() | {"files": files}))

    def clear_leftovers(self, draft: Draft, stored: StoreState) -> None:
        """Clear what a kill just after the end left behind, but not work that is longer, newer or other."""
        delete(hidden_sibling(self.path, "old"))
        work = draft.position()
        if work is None or (
            work.t_end <= (stored.t_end or 0)
            and work.revision <= (stored.revision or 0)
            and work.extent in ("", stored.extent)
        ):
            draft.discard()
            with contextlib.suppress(OSError):
                self._drafts.rmdir()

    def remove(self) -> None:
        """Remove a run and all that is kept beside it. This takes the lock itself."""
        with self.writing():
            if self.examine(verify=False).state == "foreign":
                raise InputError(f"{self} is not a heqcore run, so it is left as it is")
            remove_directory(self.path)
            # Releases up to 0.8 kept a run that they computed again as "replaced".
            for folder in (self._drafts, *(hidden_sibling(self.path, kind) for kind in ("replaced", "new"))):
                delete(folder)


def _examine_bundle(files: RunFiles, verify: bool) -> StoreState:
    if "trajectory" not in files.manifest:
        return StoreState("foreign")
    names = list(files.manifest["files"])  # One that is cut short lacks its last file.
    bad = next((name for name in (names if verify else names[-1:]) if files.read(name) is None), None)
    return StoreState.from_manifest(files.manifest, f"{bad} has changed since it was written" if bad else "")
