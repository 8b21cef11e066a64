"""The files that a sweep reads, for a workflow that must make them first."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from heqcore.datafiles.formats import READERS
from heqcore.runfiles import read_document
from heqcore.runfiles.data_file import whole_name
from heqcore.sweeps import expansion
from heqcore.urls import url_of


def input_files(spec: str | os.PathLike[str] | Mapping[str, Any]) -> list[Path]:
    """The files and earlier results that a run or a sweep names. They need not exist yet.

    Patterns and URLs are left out.
    """
    document = read_document(spec)
    sweep = document.data.get("sweep")
    members = sweep if isinstance(sweep, list | tuple) else [sweep]
    designs = [member.get(expansion.SAMPLE) for member in members if isinstance(member, Mapping)]
    tables, runs = list(_paths(designs, document.directory)), [document]
    if sweep is not None and all(table.exists() for table in tables):
        runs = [run.document for run in expansion.combinations(document, expansion.read_products(document))]
    named = dict.fromkeys([*tables, *_paths([run.data for run in runs], document.directory)])
    return [
        path
        for path in named
        if path.exists()
        or (path.suffix.lower() in (*READERS, ".zarr", ".tdb") and not re.search(r"[*?[]", path.name))
    ]


def _paths(data: Any, directory: Path) -> Iterator[Path]:
    if isinstance(data, Mapping):
        if isinstance(name := data.get("file", data.get("tdb")), str | os.PathLike) and not url_of(name):
            yield Path(os.path.normpath(whole_name(Path(name), directory)))
        data = list(data.values())
    if isinstance(data, list | tuple):
        for item in data:
            yield from _paths(item, directory)
