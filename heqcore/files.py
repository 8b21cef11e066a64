"""Write a file whole or not at all, and say why if it cannot be written."""

import errno
import os
import tempfile
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

import platformdirs

from heqcore.errors import HeqError, InputError
from heqcore.urls import file_system, url_errors, url_of

NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def cache_folder() -> Path:
    """It may be deleted at any time, and need not exist."""
    return Path(os.environ.get("HEQCORE_CACHE") or platformdirs.user_cache_dir("heqcore")).absolute()


def file_kind(path: str | PathLike[str], kinds: Collection[str]) -> str:
    """The extension in lower case of a ``path`` to write to, which must be one of ``kinds``."""
    kind = Path(path).suffix.lower()
    if kind not in kinds:
        raise InputError(f"cannot tell what to write to {path}: end its name in one of {', '.join(kinds)}")
    return kind


@contextmanager
def disk_errors(path: str | PathLike[str]) -> Iterator[None]:
    """Turn a failure of the file system into a message about ``path``."""
    try:
        yield
    except OSError as error:
        if error.errno in NO_SPACE:
            raise HeqError(
                f"cannot write {path}: the disk is full or over a quota ({error.strerror}). "
                "Free some space and run the same command again; any run resumes from what was saved."
            ) from error
        raise HeqError(f"cannot write {path}: {error}") from error


@contextmanager
def whole_file(path: str | PathLike[str]) -> Iterator[Path]:
    """Give a new name to write to, and move that file to ``path`` on success. It needs no lock."""
    if url := url_of(path):
        yield from _uploaded(url)
        return
    target = Path(path).absolute()
    with disk_errors(path):
        if target.is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError):
            raise InputError(f"cannot write {path}: a file stands where its folder should be") from None
        partial = target.with_name(f".heq-{uuid.uuid4().hex}{target.suffix.lower()}")
        try:
            yield partial
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


def _uploaded(url: str) -> Iterator[Path]:
    system, path = file_system(url)
    with disk_errors(url), tempfile.TemporaryDirectory(prefix="heq-") as scratch:
        yield (file := Path(scratch, Path(path).name.lower()))
        with url_errors(url, writing=True):
            # Not every file system hides a file until it is whole.
            system.put_file(str(file), partial := f"{path}.{uuid.uuid4().hex}.partial")
            system.mv(partial, path)
