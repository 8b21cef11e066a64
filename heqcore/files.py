"""Write an output file whole or not at all."""

import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from heqcore.errors import HeqError, InputError


def file_kind(path: str | PathLike[str], kinds: Collection[str]) -> str:
    """The extension of ``path`` in lower case, which must be one of ``kinds``."""
    kind = Path(path).suffix.lower()
    if kind not in kinds:
        raise InputError(f"cannot tell what to write to {path}: end its name in one of {', '.join(kinds)}")
    return kind


@contextmanager
def whole_file(path: str | PathLike[str]) -> Iterator[Path]:
    """Give a name in a scratch folder to write to, and move that file to ``path`` on success."""
    target = Path(path).absolute()
    try:
        if target.is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".heq-", dir=target.parent) as scratch:
            partial = Path(scratch, "partial" + target.suffix.lower())
            yield partial
            partial.replace(target)
    except (FileExistsError, NotADirectoryError) as problem:
        raise InputError(f"cannot write {path}: a file stands where its folder should be") from problem
    except OSError as problem:
        raise HeqError(f"cannot write {path}: {problem.strerror or problem}") from problem
