"""How a sweep's output leads to its run store, and to what that has noted of the sweep."""

import hashlib
import os
import re
from pathlib import Path

from heqcore.stores.folders import hidden_sibling
from heqcore.stores.manifest import read_json

KEY = re.compile(r"[0-9a-f]{20}-[0-9a-f]{12}")


def pointer_file(output: Path) -> Path:
    return hidden_sibling(output, "sweep")


def run_store_of(output: Path) -> Path | None:
    """The folder that the last sweep into ``output`` used."""
    pointer = pointer_file(output)
    folder = read_json(pointer).get("store")
    return Path(os.path.realpath(pointer.parent / folder)) if isinstance(folder, str) else None


def relative(path: Path, folder: Path) -> str:
    """Paths are kept relative, so that a project's folder can be moved."""
    return os.path.relpath(os.path.realpath(path), folder)


def record_file(folder: Path, user: Path) -> Path:
    """That of the sweep with this output, or else with this file."""
    name = hashlib.sha256(os.fsencode(relative(user, folder))).hexdigest()[:20]
    return folder / "sweeps" / f"{name}.json"


def presence_file(folder: Path, output: Path) -> Path:
    """It is locked for as long as a command works on the sweep."""
    return record_file(folder, output).with_suffix(".lock")


def run_path(folder: Path, key: str) -> Path:
    return folder / f"{key}.run"


def failure_file(folder: Path, key: str) -> Path:
    return folder / f"{key}.failed"
