"""The right to write a store, which one command holds at a time."""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import filelock

from heqcore.errors import HeqError, InputError
from heqcore.files import disk_errors
from heqcore.stores.folders import hidden_sibling

# Long enough to outlast another command that only looks at the lock.
_PATIENCE_SECONDS = 0.5


class BusyError(HeqError):
    """Another command holds the lock."""


def _flock_refusal(file: IO[bytes]) -> str:
    """Why the file system cannot lock this open file at all; empty if it can."""
    if sys.platform == "win32":
        return ""
    import fcntl

    try:
        fcntl.flock(file.fileno(), fcntl.LOCK_SH | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):  # Someone holds the lock, so locks work.
        return ""
    except OSError as error:
        return error.strerror or str(error)
    return ""


def check_locking(folder: Path) -> None:
    """Refuse a folder, which need not exist yet, on a file system with no ``flock``.

    There filelock would let a marker file stand for the lock, and a killed command would hold it for ever.
    """
    # If nothing can be written here, the first real write says why.
    with suppress(OSError):
        existing = next(filter(Path.is_dir, (folder, *folder.parents)))
        with tempfile.NamedTemporaryFile(dir=existing, prefix=".heq-", suffix=".lock") as probe:
            if refusal := _flock_refusal(probe):
                raise InputError(
                    f"cannot write results in {folder}: its file system does not support locks (flock: "
                    f"{refusal}), and without them two commands could spoil each other's work. Choose a "
                    "folder on another file system, or have this one mounted with locks: the flock option "
                    "on Lustre, or a running lock service on NFS."
                )


@contextmanager
def locked(path: Path, wait: bool = False) -> Iterator[None]:
    """Hold the right to write ``path``. The system frees the lock when its holder dies."""
    file = hidden_sibling(path, "lock")
    check_locking(file.parent)
    lock = filelock.FileLock(file)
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
    try:
        with file.open("rb") as stream:
            if _flock_refusal(stream):
                return False
        with filelock.FileLock(file, timeout=0):
            return False
    except filelock.Timeout:
        return True
    except OSError:  # There is no lock file, or this user may only read the results and cannot tell.
        return False
