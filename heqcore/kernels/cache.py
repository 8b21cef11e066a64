"""Machine code kept on disk between runs. The folder can be deleted at any time."""

import contextlib
import hashlib
import os
from collections.abc import Callable
from pathlib import Path

import platformdirs

from heqcore.errors import HeqError
from heqcore.files import whole_file

_DIGEST_BYTES = 32


def cached(description: str, build: Callable[[], bytes]) -> bytes:
    """What ``build`` gives for this description, from the cache if that has it whole.

    Files appear by renaming, so processes that build the same one at once do no harm. A cache that
    cannot be written only costs time.
    """
    folder = Path(os.environ.get("HEQCORE_CACHE") or platformdirs.user_cache_dir("heqcore"))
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
