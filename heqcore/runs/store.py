"""What a path holds: a whole run, a damaged or an unfinished one, nothing, or something else."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from heqcore.errors import InputError
from heqcore.files import disk_errors
from heqcore.runs.checkpoint import CHECKPOINT, read_position
from heqcore.runs.files import hidden_sibling, is_locked, locked, remove_directory
from heqcore.runs.manifest import MANIFEST, RESTART, damaged, first_damage, unseal
from heqcore.runs.sweep_output import is_sweep, sweep_checksums, sweep_damage
from heqcore.runs.zarr_layout import read_root

if TYPE_CHECKING:
    import xarray as xr

# A store up to this size is checked whole when it is opened, which takes a moment.
_VERIFIED_BYTES = 100_000_000


@dataclass(frozen=True)
class StoreState:
    """``state`` is completed, diverged, running, interrupted, damaged, missing or foreign.

    ``t`` is the time reached; ``computed`` says whether the call that returned this did any work.
    """

    state: str
    t: float = 0.0
    t_end: float | None = None
    message: str = ""
    warnings: tuple[str, ...] = ()
    trajectory: str | None = None
    extent: str | None = None
    computed: bool = False

    @property
    def finished(self) -> bool:
        return self.state in ("completed", "diverged")


def work_folder(path: Path) -> Path:
    """Where the checkpoints and snapshots of a run wait until it is whole."""
    return hidden_sibling(path, "partial")


def examine(path: Path, verify: bool = True) -> StoreState:
    """The state of the store at ``path`` itself, whatever work is going on beside it."""
    if not path.exists():
        return StoreState("missing")
    nodes = read_root(path).nodes
    # Either mark shows that the store is ours. A copy that the user saved with xarray has neither.
    if not (path / MANIFEST).exists() and RESTART not in nodes:
        return StoreState("missing" if path.is_dir() and not any(path.iterdir()) else "foreign")
    if not (manifest := unseal(path / MANIFEST)):
        return StoreState("damaged", message=f"{MANIFEST} is missing or has changed")
    facts = {key: manifest[key] for key in ("t_end", "trajectory", "extent")}
    if damage := first_damage(path, manifest["files"], verify):
        return StoreState("damaged", message=damage, **facts)
    warnings = tuple(manifest["warnings"])
    return StoreState(
        manifest["status"], manifest["t"], message=manifest["message"], warnings=warnings, **facts
    )


def inspect_store(path: str | os.PathLike[str], verify: bool = True) -> StoreState:
    """The state of the run at ``path``. Without ``verify``, files are checked only by their size."""
    path = Path(path)
    stored, work = examine(path, verify), work_folder(path)
    if stored.state == "foreign" or not work.is_dir():
        return stored
    running = is_locked(path)
    if stored.finished and not running:
        return stored
    positions = filter(None, map(read_position, work.glob(f"*/{CHECKPOINT}")))
    return StoreState("running" if running else "interrupted", *max(positions, default=(0.0, None)))


def remove_store(path: Path) -> None:
    """Remove a run and any unfinished work on it."""
    with locked(path), disk_errors(path):
        if examine(path, verify=False).state == "foreign":
            raise InputError(f"{path} is not a heqcore run, so it is left as it is")
        remove_directory(path)
        for ending in ("partial", "new"):
            shutil.rmtree(hidden_sibling(path, ending), ignore_errors=True)


def open_result(path: str | os.PathLike[str], verify: bool = False) -> "xr.Dataset":
    """The run or the sweep at ``path``, read lazily.

    Each chunk is checked as it is read, so the Dataset gives the values that the store has now, or raises.
    A small store is also checked whole at once, and with ``verify`` so is a large one.
    """
    import xarray as xr

    from heqcore.runs.checked_store import CheckedStore

    path = Path(path)
    _refuse_damage(path, verify=False)
    root = read_root(path)
    if root.attrs.get("format_version") is None:
        _refuse_damage(path, verify=True)
        raise InputError(f"{path} is not a heqcore result")
    try:
        store = CheckedStore(path, unseal(path / MANIFEST).get("files") or sweep_checksums(path))
        if verify or sum(size for size, _ in store.expected.values()) <= _VERIFIED_BYTES:
            _refuse_damage(path, verify=True)
        # A store of zarr's version 2 may name the pickle codec, which runs code.
        result = xr.open_zarr(store, zarr_format=3, consolidated=bool(root.nodes))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    result.encoding["source"] = str(store.root)
    return result


def _refuse_damage(path: Path, verify: bool) -> None:
    stored = examine(path, verify)
    if stored.state == "damaged":
        raise damaged(path, stored.message)
    if stored.state == "missing":
        if (state := inspect_store(path).state) == "missing":
            raise InputError(f"there is no result at {path}")
        raise InputError(f"{path} is not finished: it is {state}. The command that began it finishes it.")
    if is_sweep(path) and (damage := sweep_damage(path, verify)):
        raise damaged(path, damage)
