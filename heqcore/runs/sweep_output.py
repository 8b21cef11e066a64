"""The output of a sweep as a reader meets it: the signs that it is ours, and whether it is whole."""

from pathlib import Path

from heqcore.runs.consistency import first_inconsistency
from heqcore.runs.manifest import Checksums, first_damage, unseal
from heqcore.runs.zarr_layout import read_root

# An empty file that shows a result to be ours even when its metadata is damaged.
MARK = "run_key/heqcore-sweep"
# The outputs of version 0.1 lack this group. No field or swept key can have its name.
CHECKSUM_GROUP = "heqcore-checksums"
CHECKSUM_FILE = f"{CHECKSUM_GROUP}/files.json"


def is_sweep(path: Path) -> bool:
    """Whether we wrote ``path``. A copy that the user saved with xarray is the user's."""
    return _has_checksums(path) or (path / MARK).is_file()


def _has_checksums(path: Path) -> bool:
    return CHECKSUM_GROUP in read_root(path).nodes or (path / CHECKSUM_FILE).is_file()


def sweep_checksums(path: Path) -> Checksums | None:
    return unseal(path / CHECKSUM_FILE).get("files")


def sweep_damage(path: Path, verify: bool = True) -> str:
    """What is wrong with the output at ``path``, if anything. Without ``verify``, no field is read."""
    if (files := sweep_checksums(path)) is not None:
        return first_damage(path, files, verify)
    if _has_checksums(path):
        return f"{CHECKSUM_FILE} is missing or has changed"
    return first_inconsistency(path, verify)
