"""The output of a sweep as a reader meets it: the signs that it is ours, and whether it is whole."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from heqcore.stores.consistency import first_inconsistency
from heqcore.stores.manifest import Checksums, first_damage, unseal
from heqcore.stores.variables import ORIGIN
from heqcore.stores.zarr_layout import read_root
from heqcore.versions import FIRST_RELEASE

if TYPE_CHECKING:
    import xarray as xr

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


def sweep_origins(result: "xr.Dataset") -> list[np.ndarray]:
    """The release and the revision of each run in an output. Those of version 0.1 have no such variables."""
    labels = {variable.attrs.get("long_name"): variable for variable in result.data_vars.values()}
    return [
        labels[label].values if label in labels else np.full(result["status"].shape, first)
        for label, first in zip(ORIGIN.values(), FIRST_RELEASE, strict=True)
    ]


def sweep_damage(path: Path, verify: bool = True) -> str:
    """What is wrong with the output at ``path``, if anything. Without ``verify``, no field is read."""
    if (files := sweep_checksums(path)) is not None:
        return first_damage(path, files, verify)
    if _has_checksums(path):
        return f"{CHECKSUM_FILE} is missing or has changed"
    return first_inconsistency(path, verify)
