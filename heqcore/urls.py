"""fsspec's URLs: telling them from paths, and the file system behind one."""

import contextlib
import os
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

from heqcore.errors import HeqError, InputError

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

# A Path has turned the two slashes of a URL into one. A single letter is a drive.
_URL = re.compile(r"((?:[\w+.-]+::)*[A-Za-z][\w+.-]+):(?:[/\\]{1,2}|$)")
_SECRET = re.compile(
    r"(?<=://)[^/@]*:[^/@]*@|(?<=[?&])[\w-]*(?:sig|signature|token|key)=[^&]*", re.IGNORECASE
)


def url_of(path: str | os.PathLike[str]) -> str | None:
    """The URL that ``path`` is, or was before it became a Path."""
    if not (start := _URL.match(text := os.fspath(path))):
        return None
    if "://" in text:
        return text
    slash = "/" if start[1].rpartition("::")[2] in ("file", "local") else ""
    return f"{start[1]}://{slash}{text[start.end() :].replace(os.sep, '/')}"


def shown(path: str | os.PathLike[str]) -> str:
    """A path or a URL for a message, with no password or signature."""
    return _SECRET.sub("...", url) if (url := url_of(path)) else os.fspath(path)


def refuse_url(path: str | os.PathLike[str]) -> None:
    """For what needs a file system. The system would take a URL for a folder with a colon in its name."""
    if url_of(path):
        raise InputError(f"cannot write {shown(path)}: it is a URL, and this needs a path on a file system")


def file_system(url: str) -> tuple["AbstractFileSystem", str]:
    """That of a URL, and the path within it. Its settings and credentials are fsspec's own."""
    from fsspec.core import url_to_fs
    from fsspec.implementations.local import LocalFileSystem

    try:
        system, path = url_to_fs(url)
    except (ImportError, ValueError) as error:
        raise InputError(f"cannot use {shown(url)}: {error}") from None
    return LocalFileSystem(auto_mkdir=True) if isinstance(system, LocalFileSystem) else system, path


@contextlib.contextmanager
def url_errors(url: str, writing: bool = False, hint: str = "") -> Iterator[None]:
    """Turn a failure into a message about ``url``. Each file system has errors of its own."""
    try:
        yield
    except HeqError:
        raise
    except Exception as error:
        cause = f"{shown(url)}: {type(error).__name__}: {_SECRET.sub('...', str(error))}{hint}"
        raise (HeqError(f"cannot write {cause}") if writing else InputError(f"cannot read {cause}")) from None
