"""Compiling: the time that it takes, and the folder that keeps its code, which can be deleted."""

import contextlib
import hashlib
import threading
import time
from collections.abc import Callable, Iterator

from heqcore.errors import HeqError
from heqcore.files import cache_folder, whole_file

_DIGEST_BYTES = 32
_compiling = threading.local()


def compile_seconds() -> float:
    """The time that this thread has spent compiling kernels."""
    return getattr(_compiling, "seconds", 0.0)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Count the time within as that."""
    start = time.perf_counter()
    yield
    _compiling.seconds = compile_seconds() + time.perf_counter() - start


def cached(description: str, build: Callable[[], bytes]) -> bytes:
    """What ``build`` gives for this description, from the cache if that has it whole.

    Files appear by renaming, so processes that build the same one at once do no harm. A cache that
    cannot be written only costs time.
    """
    folder = cache_folder()
    file = folder / f"{hashlib.sha256(description.encode()).hexdigest()}.kernel"
    with contextlib.suppress(OSError):
        stored = file.read_bytes()
        if stored[:_DIGEST_BYTES] == hashlib.sha256(stored[_DIGEST_BYTES:]).digest():
            return stored[_DIGEST_BYTES:]
    code = build()
    with contextlib.suppress(OSError, HeqError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with whole_file(file) as partial:
            partial.write_bytes(hashlib.sha256(code).digest() + code)
    return code
