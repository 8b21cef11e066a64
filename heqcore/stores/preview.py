"""What an unfinished run has recorded so far, for readers that must not disturb it.

The writer replaces one small file by a rename, and a reader takes no lock. Each snapshot is checked against
that file as it is read, and is followed into the store if the run has finished meanwhile.
"""

import contextlib
import json
import time
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from heqcore.errors import InputError
from heqcore.files import whole_file
from heqcore.stores.contents import Contents
from heqcore.stores.draft import Draft
from heqcore.stores.manifest import read_json
from heqcore.stores.result import Result
from heqcore.versions import FORMAT_VERSION

# A file that is being moved or written again is looked for this often, with this many seconds between.
_TRIES, _PAUSE = 4, 0.05


def write_preview(draft: Draft, result: Result, checksums: np.ndarray, t: float, t_end: float) -> None:
    content = {
        "format_version": FORMAT_VERSION,
        "t": t,
        "t_end": t_end,
        "checksums": checksums.tolist(),
        "variables": {
            name: (dims, values.tolist(), attrs, values.dtype.str, values.shape)
            for name, (dims, values, attrs) in result.variables.items()
        },
        "attrs": result.attrs,
        "contents": vars(result.contents),
        "field_dims": result.field_dims,
    }
    with whole_file(draft.preview_file) as new:
        new.write_text(json.dumps(content))


@dataclass(frozen=True, eq=False)
class Preview:
    """A run up to the time ``t``, as it was ``written``. It reads like a ``PackedRun``."""

    result: Result
    checksums: list[list[int]]
    t: float
    t_end: float
    written: int
    draft: Draft
    store: Path

    @property
    def attrs(self) -> dict[str, object]:
        return self.result.attrs

    @property
    def values(self) -> dict[str, np.ndarray]:
        return {name: values for name, (_, values, _) in self.result.variables.items()}

    @property
    def trajectory(self) -> str:
        return self.draft.folder.name

    @property
    def shape(self) -> list[int]:
        return [len(self.result.variables[axis][1]) for axis in self.result.field_dims[1:]]

    def snapshot(self, field: str, index: int, *member: int) -> np.ndarray:
        rows = self.result.contents.rows(field)
        return self.row(rows if isinstance(rows, int) else rows.start + member[0], index)

    def row(self, row: int, index: int) -> np.ndarray:
        """One of the rows of a snapshot."""
        t = float(self.result.variables["snapshot"][1][index])
        published = self.store / self.result.contents.snapshot_chunks(index, len(self.shape))[row]
        for _ in range(_TRIES):
            for file in (self.draft.snapshot_file(t, row), published):
                with contextlib.suppress(OSError):
                    if zlib.crc32(data := file.read_bytes()) == self.checksums[index][row]:
                        return np.frombuffer(data, "<f8").reshape(self.shape).copy()
            time.sleep(_PAUSE)
        raise InputError(
            f"the snapshot at t = {t:g} of the unfinished {self.store} is damaged, or was replaced or "
            "deleted after it was opened. Open it again; the command that began it mends damage."
        )


def read_preview(draft: Draft, store: Path) -> Preview | None:
    """None if there is none, or if it is damaged."""
    content = read_json(draft.preview_file)
    try:
        variables = {
            name: (tuple(dims), np.array(values, dtype).reshape(shape), attrs)
            for name, (dims, values, attrs, dtype, shape) in content["variables"].items()
        }
        contents, dims = Contents.from_json(content["contents"]), tuple(content["field_dims"])
        checksums, t, t_end = (content[key] for key in ("checksums", "t", "t_end"))
        written = draft.preview_file.stat().st_mtime_ns
        result = Result(variables, content["attrs"], contents, dims)
        return Preview(result, checksums, t, t_end, written, draft, store.resolve())
    except (OSError, KeyError, TypeError, ValueError, AttributeError):
        return None
