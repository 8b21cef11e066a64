"""A result on disk, as one object that owns its path, its lock, its checkpoint and its checks."""

import contextlib
import functools
import math
import os
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from heqcore.errors import InputError
from heqcore.files import disk_errors
from heqcore.stores.contents import Contents
from heqcore.stores.draft import CHECKPOINT, Draft, SavedRun, read_checkpoint
from heqcore.stores.folders import atomic_directory, hidden_sibling, link_or_copy, remove_directory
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
from heqcore.stores.variables import origin_entries, read_origin
from heqcore.stores.zarr_layout import read_root
from heqcore.versions import FORMAT_VERSION

if TYPE_CHECKING:
    import xarray as xr

# A store up to this size is checked whole when it is opened, which takes a moment.
_VERIFIED_BYTES = 100_000_000
_RENAME_SECONDS, _LOOKS = 0.5, 3
_LAST_CHECKPOINT = f"{RESTART}/{CHECKPOINT}"
# What a manifest has of a StoreState under the same name. Earlier ones may lack "stopped".
_FACTS = ("t", "t_end", "message", "warnings", "trajectory", "extent", "stopped")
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
        nodes = read_root(path).nodes
        # Either mark shows that the store is ours. A copy that the user saved with xarray has neither.
        if not (path / MANIFEST).exists() and RESTART not in nodes:
            return StoreState("missing" if path.is_dir() and not any(path.iterdir()) else "foreign")
        if not (manifest := unseal(path / MANIFEST)):
            return StoreState("damaged", message=f"{MANIFEST} is missing or has changed")
        if damage := first_damage(path, manifest["files"], verify):
            identity = {name: manifest[name] for name in ("t_end", "trajectory", "extent")}
            return StoreState("damaged", message=damage, **identity)
        facts = {name: manifest[name] for name in _FACTS if name in manifest}
        facts["warnings"] = tuple(facts["warnings"])
        return StoreState(manifest["status"], **facts, **read_origin(manifest)._asdict())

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
            published = (self.path / MANIFEST).stat().st_mtime_ns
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
        import xarray as xr

        from heqcore.stores.checked_reader import CheckedFiles, CheckedReader

        self._refuse_damage(verify=False)
        path, root = self.path, read_root(self.path)
        if root.attrs.get("format_version") is None:
            self._refuse_damage(verify=True)
            raise InputError(f"{self} is not a heqcore result")
        try:
            files = CheckedFiles(path, unseal(path / MANIFEST).get("files") or sweep_checksums(path))
            if verify or sum(size for size, _ in files.expected.values()) <= _VERIFIED_BYTES:
                self._refuse_damage(verify=True)
            # A store of zarr's version 2 may name the pickle codec, which runs code.
            result = xr.open_zarr(CheckedReader(files), zarr_format=3, consolidated=bool(root.nodes))
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"cannot read {self}: {error}") from None
        if result.attrs.get("kind") == "sweep":  # Format 1 did not ask for text that xarray can merge.
            result.update(
                {name: each.astype(object) for name, each in result.items() if each.dtype.kind == "T"}
            )
        result.encoding["source"] = str(files.root)
        return result

    def saved(self, contents: Contents, ndim: int) -> SavedRun | None:
        """The end of a completed run, from which a longer one can go on."""
        if (checkpoint := read_checkpoint(self.path / _LAST_CHECKPOINT)) is None:
            return None
        chunks = functools.cache(contents.snapshot_chunks)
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
        contents = packed_files(result) if packed else result.zarr_files(RESTART)
        files = {name: size_and_checksum(data) for name, data in contents.items()}
        times, shape, fields = result.variables["snapshot"][1], result.shape, result.contents.stored_names
        with self.replacing() as folder:
            for name in {RESTART, *fields, *(Path(name).parent.name for name in contents)} - {""}:
                (folder / name).mkdir()
            for name, data in contents.items():
                (folder / name).write_bytes(data)
            for index, crcs in enumerate(checksums):
                for row, name in enumerate(result.contents.snapshot_chunks(index, len(shape))):
                    link_or_copy(draft.snapshot_file(times[index], row), folder / name)
                    files[name] = 8 * math.prod(shape), int(crcs[row])
            if state.state == "completed":
                last = folder / _LAST_CHECKPOINT
                link_or_copy(draft.checkpoint_file, last)
                files[_LAST_CHECKPOINT] = last.stat().st_size, checksum(last)
            manifest = {"format_version": FORMAT_VERSION, "status": state.state, "files": files}
            manifest |= {name: getattr(state, name) for name in _FACTS}
            (folder / MANIFEST).write_bytes(seal(manifest | origin_entries(read_origin(result.attrs))))
        shutil.rmtree(self._drafts, ignore_errors=True)

    def clear_leftovers(self, draft: Draft, stored: StoreState) -> None:
        """Clear what a kill just after the end left behind, but not work that is longer, newer or other."""
        shutil.rmtree(hidden_sibling(self.path, "old"), ignore_errors=True)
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
                shutil.rmtree(folder, ignore_errors=True)
