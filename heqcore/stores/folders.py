"""Folders and files that appear whole or not at all, and the hidden names beside them."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def hidden_sibling(path: Path, ending: str) -> Path:
    """``.NAME.ending`` beside ``path``: on the same file system, but outside what Snakemake deletes."""
    if path.name in ("", "..") or not path.is_absolute() or path.is_symlink():
        path = Path(os.path.realpath(path))
    return path.with_name(f".{path.name}.{ending}")


@contextmanager
def atomic_directory(path: Path) -> Iterator[Path]:
    """An empty folder that replaces whatever is at ``path`` if the block succeeds. Hold the lock."""
    path = Path(os.path.realpath(path))
    new, old = hidden_sibling(path, "new"), hidden_sibling(path, "old")
    delete(new)
    new.mkdir(parents=True)
    try:
        yield new
        _set_aside(path, old)
        new.rename(path)
    except BaseException:
        shutil.rmtree(new, ignore_errors=True)
        raise
    delete(old)


def atomic_file(path: Path, data: bytes) -> None:
    """Replace whatever is at ``path``, which may be a folder. Hold the lock."""
    new = hidden_sibling(path, "new")
    delete(new)
    try:
        new.write_bytes(data)
        if path.is_dir():
            remove_directory(path)
        new.replace(path)
    except BaseException:
        delete(new)
        raise


def delete(path: Path) -> None:
    """Remove a file or a folder, as far as that is possible."""
    try:
        path.unlink(missing_ok=True)
    except OSError:
        shutil.rmtree(path, ignore_errors=True)


def remove_directory(path: Path) -> None:
    """Remove a folder or a file so that no part of it is ever left at ``path``. Hold the lock."""
    old = hidden_sibling(path, "old")
    _set_aside(Path(os.path.realpath(path)), old)
    delete(old)


def _set_aside(path: Path, old: Path) -> None:
    if path.exists():
        delete(old)
        path.rename(old)


def link_or_copy(source: Path, target: Path) -> None:
    """Give a file that will not change a second name, or copy it where links are not supported."""
    target.unlink(missing_ok=True)
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)
