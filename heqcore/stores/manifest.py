"""The record of what was written to a store, and the checks of its files against that record."""

import json
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from heqcore.errors import InputError
from heqcore.versions import check_format

RESTART = "restart"
MANIFEST = f"{RESTART}/heqcore.json"

# The size and the CRC-32 of each file, by its name inside the store.
Checksums = Mapping[str, Sequence[int]]


def read_json(file: Path) -> dict[str, Any]:
    """The mapping in a file; empty if the file is absent or damaged."""
    try:
        return parse_json(file.read_bytes(), file)
    except OSError:
        return {}


def parse_json(text: bytes, source: Path | str) -> dict[str, Any]:
    try:
        data = json.loads(text)
    except (ValueError, RecursionError):
        return {}
    if not isinstance(data, dict):
        return {}
    check_format(data.get("format_version"), source)
    return data


def checksum(file: Path) -> int:
    total = 0
    with file.open("rb", buffering=0) as stream:
        while block := stream.read(1 << 18):
            total = zlib.crc32(block, total)
    return total


def size_and_checksum(data: bytes) -> tuple[int, int]:
    return len(data), zlib.crc32(data)


def seal(manifest: dict[str, Any]) -> bytes:
    """The manifest's file, with a checksum of its own."""
    return json.dumps({**manifest, "checksum": zlib.crc32(json.dumps(manifest).encode())}).encode()


def unseal(file: Path) -> dict[str, Any]:
    """The manifest in a file; empty if the file is absent or damaged."""
    return _if_sealed(read_json(file))


def unseal_bytes(text: bytes, source: Path | str) -> dict[str, Any]:
    return _if_sealed(parse_json(text, source))


def _if_sealed(manifest: dict[str, Any]) -> dict[str, Any]:
    return manifest if manifest.pop("checksum", None) == zlib.crc32(json.dumps(manifest).encode()) else {}


def first_damage(path: Path, files: Checksums, verify: bool) -> str:
    """What is wrong with the first bad file, if there is one. Without ``verify``, only sizes count."""
    for name, (size, expected) in files.items():
        file = path / name
        try:
            if file.stat().st_size != size or (verify and checksum(file) != expected):
                return f"{name} has changed since it was written"
        except OSError:
            return f"{name} is missing or cannot be read"
    return ""


def damaged(path: Path | str, damage: str) -> InputError:
    return InputError(f"{path} is damaged: {damage}. The command that made it will recompute it.")
