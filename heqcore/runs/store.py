"""What a path holds: a whole run, a damaged or an unfinished one, nothing, or something else."""

import json
import os
import shutil
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from heqcore.errors import InputError
from heqcore.files import disk_errors
from heqcore.runs.checkpoint import CHECKPOINT, read_position
from heqcore.runs.files import hidden_sibling, is_locked, locked, read_json, remove_directory
from heqcore.runs.variables import check_format
from heqcore.runs.zarr_layout import METADATA

if TYPE_CHECKING:
    import xarray as xr

RESTART = "restart"
MANIFEST = f"{RESTART}/heqcore.json"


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


def checksum(file: Path) -> int:
    total = 0
    with file.open("rb", buffering=0) as stream:
        while block := stream.read(1 << 18):
            total = zlib.crc32(block, total)
    return total


def seal(manifest: dict[str, Any]) -> bytes:
    """The manifest's file, with a checksum of its own."""
    return json.dumps({**manifest, "checksum": zlib.crc32(json.dumps(manifest).encode())}).encode()


def _inside(data: Any, *keys: str) -> Any:
    for key in keys:
        data = data.get(key) if isinstance(data, dict) else None
    return data


def _first_damage(path: Path, files: dict[str, list[int]], verify: bool) -> str:
    for name, (size, expected) in files.items():
        file = path / name
        try:
            if file.stat().st_size != size or (verify and checksum(file) != expected):
                return f"{name} has changed since it was written"
        except OSError:
            return f"{name} is missing or cannot be read"
    return ""


def examine(path: Path, verify: bool = True) -> StoreState:
    """The state of the store at ``path`` itself, whatever work is going on beside it."""
    if not path.exists():
        return StoreState("missing")
    root, manifest = read_json(path / METADATA), read_json(path / MANIFEST)
    check_format(_inside(root, "attributes", "format_version"), path)
    # Either mark shows that the store is ours. A copy that the user saved with xarray has neither.
    if not (path / MANIFEST).exists() and not _inside(root, "consolidated_metadata", "metadata", RESTART):
        return StoreState("missing" if path.is_dir() and not any(path.iterdir()) else "foreign")
    if manifest.pop("checksum", None) != zlib.crc32(json.dumps(manifest).encode()):
        return StoreState("damaged", message=f"{MANIFEST} is missing or has changed")
    facts = {key: manifest[key] for key in ("t_end", "trajectory", "extent")}
    if damage := _first_damage(path, manifest["files"], verify):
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
    """The run or the sweep at ``path``, read lazily."""
    import xarray as xr

    path = Path(path)
    stored = examine(path, verify)
    if stored.state == "damaged":
        raise InputError(f"{path} is damaged: {stored.message}. The command that made it will recompute it.")
    if stored.state == "missing":
        if (state := inspect_store(path).state) == "missing":
            raise InputError(f"there is no result at {path}")
        raise InputError(f"{path} is not finished: it is {state}. The command that began it finishes it.")
    root = read_json(path / METADATA)
    if _inside(root, "attributes", "format_version") is None:
        raise InputError(f"{path} is not a heqcore result")
    try:
        # A store of zarr's version 2 may name the pickle codec, which runs code.
        return xr.open_zarr(path, zarr_format=3, consolidated=bool(root.get("consolidated_metadata")))
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
