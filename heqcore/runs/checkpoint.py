"""All that a run needs to go on, in one file of plain arrays."""

import math
import os
import zipfile
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from heqcore.files import whole_file
from heqcore.runs.variables import FORMAT_VERSION, check_format

CHECKPOINT = "checkpoint.npz"
_STATE = "integrator."
# A zip file checks each member as it is read, so damage shows as one of these.
_DAMAGE = (OSError, EOFError, KeyError, ValueError, RuntimeError, zipfile.BadZipFile)


@dataclass(frozen=True)
class Checkpoint:
    """The integrator's ``state`` at time ``t``, and the output up to then.

    Snapshots stay in their own files; ``checksums`` has one for each snapshot and field. If the last
    step's output is not all recorded yet, ``pending`` is the time of the first that is missing.
    """

    t: float
    t_end: float
    wall_seconds: float
    times: np.ndarray
    series: np.ndarray
    snapshots: np.ndarray
    checksums: np.ndarray
    state: dict[str, np.ndarray]
    pending: float = math.inf

    def save(self, file: Path) -> None:
        arrays = {name: getattr(self, name) for name in _OWN}
        arrays |= {_STATE + name: array for name, array in self.state.items()}
        with whole_file(file) as new, new.open("wb") as stream:
            np.savez(stream, format_version=FORMAT_VERSION, **arrays)
            if file.exists():  # A power cut must not leave half of this one in place of a good one.
                stream.flush()
                os.fsync(stream.fileno())


_OWN = [field.name for field in fields(Checkpoint) if field.name != "state"]


def _read(file: Path, names: list[str] | None = None) -> dict[str, np.ndarray]:
    """The arrays in a checkpoint, or none if it is missing or damaged."""
    try:
        with file.open("rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
            version = int(archive["format_version"])
            arrays = {name: archive[name] for name in names or archive.files}
    except _DAMAGE:
        return {}
    check_format(version, file)
    return arrays


def read_checkpoint(file: Path) -> Checkpoint | None:
    arrays = {"pending": np.array(math.inf), **_read(file)}
    if not arrays.keys() >= set(_OWN):
        return None
    own: dict[str, Any] = {name: arrays[name] if arrays[name].ndim else arrays[name].item() for name in _OWN}
    state = {name.removeprefix(_STATE): array for name, array in arrays.items() if name.startswith(_STATE)}
    return Checkpoint(**own, state=state)


def read_position(file: Path) -> tuple[float, float] | None:
    """The time of a checkpoint and the end time of its run, without reading the state."""
    arrays = _read(file, ["t", "t_end"])
    return (float(arrays["t"]), float(arrays["t_end"])) if arrays else None
