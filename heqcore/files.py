"""Write a file whole or not at all, and say why if it cannot be written."""

import errno
import re
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from heqcore.errors import HeqError, InputError

NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# A Path has turned the two slashes of a URL into one. A single letter is a drive.
_URL = re.compile(r"((?:[\w+.-]+::)*[A-Za-z][\w+.-]+):(?:[/\\]{1,2}|$)")


def refuse_url(path: str | PathLike[str]) -> None:
    """For a path to write to. The system would take a URL for a folder with a colon in its name."""
    if url := _URL.match(text := str(path)):
        raise InputError(
            f"cannot write {url[1]}://{text[url.end() :]}: it is a URL, and heqcore writes only to a file "
            "system. Give a path, and copy the result afterwards."
        )


def file_kind(path: str | PathLike[str], kinds: Collection[str]) -> str:
    """The extension in lower case of a ``path`` to write to, which must be one of ``kinds``."""
    refuse_url(path)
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
