"""What an unfinished run has recorded so far, for readers that must not disturb it.

The writer replaces one small file by a rename, and a reader takes no lock. Each snapshot is checked against
that file as it is read, and is followed into the store if the run has finished meanwhile.
"""

import contextlib
import json
import time
import zlib
from pathlib import Path

import numpy as np

from heqcore.errors import InputError
from heqcore.files import whole_file
from heqcore.schemes.checkpoint import RAW
from heqcore.stores.bundle import RunFiles
from heqcore.stores.chunks import decode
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
    draft.create()
    with whole_file(draft.preview_file) as new:
        new.write_text(json.dumps(content))


class Preview:
    """A run up to the time ``t``, as it was ``written``. It reads like a ``PackedRun``."""

    def __init__(self, draft: Draft, store: Path) -> None:
        content = read_json(draft.preview_file)
        self.draft, self.store, self.trajectory = draft, store.resolve(), draft.folder.name
        self.written = draft.preview_file.stat().st_mtime_ns
        self.t, self.t_end, self.checksums = content["t"], content["t_end"], content["checksums"]
        self.attrs = content["attrs"]
        variables = {
            name: (tuple(dims), np.array(values, dtype).reshape(shape), attrs)
            for name, (dims, values, attrs, dtype, shape) in content["variables"].items()
        }
        self.values = {name: values for name, (_, values, _) in variables.items()}
        contents = Contents.from_json(content["contents"])
        self.result = Result(variables, self.attrs, contents, tuple(content["field_dims"]))

    def snapshot(self, field: str, index: int, *member: int) -> np.ndarray:
        if field not in self.result.contents.stored_names:  # An earlier release had no numbers of grains.
            return np.full(self.result.shape, np.nan)
        rows = self.result.contents.rows(field)
        return self.row(rows if isinstance(rows, int) else rows.start + member[0], index)

    def row(self, row: int, index: int) -> np.ndarray:
        """One of the rows of a snapshot."""
        t, shape = float(self.values["snapshot"][index]), self.result.shape
        published = self.result.contents.snapshot_chunks(index, len(shape))[row]
        reads = [
            self.draft.snapshot_file(t, row, form).read_bytes for form in (self.result.contents.dtype, RAW)
        ]
        for _ in range(_TRIES):
            for read in (*reads, lambda: RunFiles(self.store).read(published)):
                with contextlib.suppress(OSError):
                    if (data := read()) and zlib.crc32(data) == self.checksums[index][row]:
                        return decode(data, shape)
            time.sleep(_PAUSE)
        raise InputError(
            f"the snapshot at t = {t:g} of the unfinished {self.store} is damaged, or was replaced or "
            "deleted after it was opened. Open it again; the command that began it mends damage."
        )


def read_preview(draft: Draft, store: Path) -> Preview | None:
    """None if there is none, or if it is damaged."""
    try:
        return Preview(draft, store)
    except (OSError, KeyError, TypeError, ValueError, AttributeError):
        return None
