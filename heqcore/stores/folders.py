"""Folders that appear whole or not at all, and the hidden names beside them."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def hidden_sibling(path: Path, ending: str) -> Path:
    """``.NAME.ending`` beside ``path``: on the same file system, but outside what Snakemake deletes."""
    path = Path(os.path.realpath(path))
    return path.parent / f".{path.name}.{ending}"


@contextmanager
def atomic_directory(path: Path) -> Iterator[Path]:
    """An empty folder that replaces whatever is at ``path`` if the block succeeds. Hold the lock."""
    path = Path(os.path.realpath(path))
    new, old = hidden_sibling(path, "new"), hidden_sibling(path, "old")
    shutil.rmtree(new, ignore_errors=True)
    new.mkdir(parents=True)
    try:
        yield new
        _set_aside(path, old)
        new.rename(path)
    except BaseException:
        shutil.rmtree(new, ignore_errors=True)
        raise
    shutil.rmtree(old, ignore_errors=True)


def remove_directory(path: Path) -> None:
    """Remove a folder so that no part of it is ever left at ``path``. Hold the lock."""
    old = hidden_sibling(path, "old")
    _set_aside(Path(os.path.realpath(path)), old)
    shutil.rmtree(old, ignore_errors=True)


def _set_aside(path: Path, old: Path) -> None:
    if path.exists():
        shutil.rmtree(old, ignore_errors=True)
        path.rename(old)


def link_or_copy(source: Path, target: Path) -> None:
    """Give a file that will not change a second name, or copy it where links are not supported."""
    target.unlink(missing_ok=True)
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)
