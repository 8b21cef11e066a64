"""Locks, and writes that leave a whole file or folder or none."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import filelock

from heqcore.errors import HeqError

# Long enough to outlast another command that only looks at the lock.
_PATIENCE_SECONDS = 0.5


class BusyError(HeqError):
    """Another command holds the lock."""


def hidden_sibling(path: Path, ending: str) -> Path:
    """``.NAME.ending`` beside ``path``: on the same file system, but outside what Snakemake deletes."""
    path = Path(os.path.realpath(path))
    return path.parent / f".{path.name}.{ending}"


@contextmanager
def disk_errors(path: Path) -> Iterator[None]:
    """Turn a failure of the file system into a message about ``path``."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise HeqError(
                f"cannot write {path}: the disk is full or over a quota ({error.strerror}). "
                "Free some space and run the same command again; it resumes from what was saved."
            ) from error
        raise HeqError(f"cannot write {path}: {error}") from error


@contextmanager
def locked(path: Path, wait: bool = False) -> Iterator[None]:
    """Hold the right to write ``path``. The system frees the lock when its holder dies."""
    lock = filelock.FileLock(hidden_sibling(path, "lock"))
    with disk_errors(path):
        try:
            lock.acquire(timeout=-1 if wait else _PATIENCE_SECONDS)
        except filelock.Timeout:
            raise BusyError(f"{path} is locked: another command is writing it; let that one finish") from None
    try:
        yield
    finally:
        lock.release()


def is_locked(path: Path) -> bool:
    file = hidden_sibling(path, "lock")
    if not file.exists():
        return False
    try:
        with filelock.FileLock(file, timeout=0):
            return False
    except filelock.Timeout:
        return True
    except OSError:  # Someone who may only read the results cannot tell.
        return False


@contextmanager
def atomic_directory(path: Path) -> Iterator[Path]:
    """An empty folder that replaces whatever is at ``path`` if the block succeeds. Hold the lock."""
    path = Path(os.path.realpath(path))
    new = hidden_sibling(path, "new")
    shutil.rmtree(new, ignore_errors=True)
    new.mkdir(parents=True)
    try:
        yield new
        old = _set_aside(path)
        new.rename(path)
    except BaseException:
        shutil.rmtree(new, ignore_errors=True)
        raise
    shutil.rmtree(old, ignore_errors=True)


def remove_directory(path: Path) -> None:
    """Remove a folder so that no part of it is ever left at ``path``. Hold the lock."""
    shutil.rmtree(_set_aside(Path(os.path.realpath(path))), ignore_errors=True)


def _set_aside(path: Path) -> Path:
    old = hidden_sibling(path, "old")
    if path.exists():
        shutil.rmtree(old, ignore_errors=True)
        path.rename(old)
    return old


def share(source: Path, target: Path) -> None:
    """Give a file that will not change a second name, or copy it where links are not supported."""
    target.unlink(missing_ok=True)
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """A temporary name that replaces ``path`` if the block succeeds. Hold the lock."""
    new = hidden_sibling(path, "new")
    try:
        yield new
        new.replace(path)
    finally:
        new.unlink(missing_ok=True)
