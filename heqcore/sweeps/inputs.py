"""The files that a sweep reads, for a workflow that must make them first."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from heqcore.datafiles.formats import READERS
from heqcore.runfiles import read_document
from heqcore.sweeps import expansion


def input_files(spec: str | os.PathLike[str] | Mapping[str, Any]) -> list[Path]:
    """The files and earlier results that a run or a sweep names. They need not exist yet.

    Patterns and URLs are left out.
    """
    document = read_document(spec)
    sweep = document.data.get("sweep")
    members = sweep if isinstance(sweep, list | tuple) else [sweep]
    designs = [member.get(expansion.SAMPLE) for member in members if isinstance(member, Mapping)]
    names = dict.fromkeys(_names(designs))
    runs = [document]
    if sweep is not None and all((document.directory / Path(name).expanduser()).exists() for name in names):
        runs = [run.document for run in expansion.combinations(document, expansion.read_products(document))]
    names |= dict.fromkeys(name for run in runs for name in _names(run.data))
    paths = {name: Path(os.path.normpath(document.directory / Path(name).expanduser())) for name in names}
    return [
        path
        for name, path in paths.items()
        if path.exists()
        or (path.suffix.lower() in (*READERS, ".zarr") and not re.search(r"[*?\[]|://", name))
    ]


def _names(data: Any) -> Iterator[str]:
    if isinstance(data, Mapping):
        if isinstance(name := data.get("file"), str | os.PathLike):
            yield os.fspath(name)
        data = list(data.values())
    if isinstance(data, list | tuple):
        for item in data:
            yield from _names(item)
