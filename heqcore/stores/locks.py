"""The right to write a store, which one command holds at a time."""

import functools
import glob
import itertools
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

import filelock

from heqcore.errors import HeqError, InputError
from heqcore.files import disk_errors
from heqcore.stores.folders import hidden_sibling

# Long enough to outlast a command that is about to let go of the lock.
_PATIENCE_SECONDS = 0.5


class BusyError(HeqError):
    """Another command holds the lock."""


def _try_flock(stream: IO[bytes], exclusive: bool = False) -> bool:
    """Lock an open file, unless someone holds it. Raises OSError if its file system has no locks."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        fcntl.flock(stream.fileno(), (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


@functools.lru_cache(maxsize=16)
def check_locking(folder: Path) -> None:
    """Refuse a folder, which need not exist yet, on a file system with no ``flock``.

    There filelock would let a marker file stand for the lock, and a killed command would hold it for ever.
    """
    # If nothing can be written here, the first real write says why.
    with suppress(OSError):
        existing = next(filter(Path.is_dir, (folder, *folder.parents)))
        with tempfile.NamedTemporaryFile(dir=existing, prefix=".heq-", suffix=".lock") as probe:
            try:
                _try_flock(probe)
            except OSError as error:
                raise InputError(
                    f"cannot write results in {folder}: its file system does not support locks (flock: "
                    f"{error.strerror or error}), and without them two commands could spoil each other's "
                    "work. Choose a folder on another file system, or have this one mounted with locks: the "
                    "flock option on Lustre, or a running lock service on NFS."
                ) from None


@contextmanager
def locked(path: Path, wait: bool = False) -> Iterator[None]:
    """Hold the right to write ``path``. The system frees the lock when its holder dies."""
    file = hidden_sibling(path, "lock")
    check_locking(file.parent)
    lock = filelock.FileLock(file)
    with disk_errors(path):
        while not lock.is_locked:
            try:
                lock.acquire(timeout=-1 if wait else _PATIENCE_SECONDS)
            except filelock.Timeout:
                # A reader that asks whether there is a writer may delay one, but must not turn it away.
                if is_locked(path):
                    busy = f"{path} is locked: another command is writing it; let that one finish"
                    raise BusyError(busy) from None
    try:
        yield
    finally:
        lock.release()


def is_locked(path: Path) -> bool:
    """Whether a writer holds the lock. Asking writes nothing, and is never taken for a writer."""
    file = hidden_sibling(path, "lock")
    if sys.platform != "win32":
        return _is_held(file)
    try:
        with file.open("rb"), filelock.FileLock(file, timeout=0):
            return False
    except filelock.Timeout:
        return True
    except OSError:
        return False


def _is_held(file: Path) -> bool:
    """Readers ask with a shared lock: NFS gives an exclusive one only on a file that is open for writing."""
    try:
        with file.open("rb") as stream:
            return not _try_flock(stream)
    except OSError:  # There is no such file, or its file system has no locks.
        return False


@contextmanager
def present(file: Path) -> Iterator[None]:
    """Show that this command is alive, by a lock on ``file``. Further commands lock FILE.1, FILE.2, ..."""
    with ExitStack() as held:
        if sys.platform != "win32":
            with suppress(OSError):  # The work can go on unseen.
                file.parent.mkdir(exist_ok=True)
                _lock_first_free(file, held)
        yield


def _lock_first_free(file: Path, held: ExitStack) -> None:
    for number in itertools.count():
        candidate = file.with_name(f"{file.name}.{number}") if number else file
        try:
            if _try_flock(held.enter_context(candidate.open("ab")), exclusive=True):
                return
        except PermissionError:  # If it exists, it is another account's.
            if not candidate.exists():
                raise


def anyone_present(file: Path) -> bool:
    return any(map(_is_held, file.parent.glob(f"{glob.escape(file.name)}*")))
