"""A run file as plain data that remembers where each key was written."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from heqcore.errors import InputError
from heqcore.stores.remote import local_copy
from heqcore.text import decode
from heqcore.urls import shown, url_of

MAX_BYTES = 1_000_000


class LocatedError(InputError):
    """An InputError whose message already says where the fault is."""


def _located(message: str, name: str | None, line: int | None, key: str | None) -> LocatedError:
    place = f"{name}, line {line}" if name and line else name
    return LocatedError(": ".join(part for part in (place, key, message) if part), key)


@dataclass(frozen=True)
class Document:
    """``data`` with its source. Relative paths in it start from ``directory``."""

    data: dict[str, Any]
    path: Path | None = None
    directory: Path = field(default_factory=Path.cwd)
    lines: Mapping[str, int] = field(default_factory=dict, repr=False)
    # For each overridden key, the key in the file that its value came from, if it has one.
    origins: Mapping[str, str | None] = field(default_factory=dict, repr=False)

    def error(self, message: str, key: str | None = None) -> InputError:
        """An error that names the file, the line and the dotted ``key``."""
        name = str(self.path) if self.path else None
        written = key or ""
        for overridden, origin in self.origins.items():
            if f"{written}.".startswith(f"{overridden}."):
                if origin is None:
                    return _located(f"{message} (in an override)", name, None, key)
                written = origin + written[len(overridden) :]
                break
        while written and written not in self.lines:
            written = written.rpartition(".")[0]
        return _located(message, name, self.lines.get(written), key)

    @contextmanager
    def locating(self, key: str | None = None) -> Iterator[None]:
        """Add the file and line to an InputError raised inside, and ``key`` if it has none."""
        try:
            yield
        except LocatedError:
            raise
        except InputError as error:
            raise self.error(str(error), error.key or key) from None

    def override(self, values: Mapping[str, Any], origins: Mapping[str, str] | None = None) -> "Document":
        """A copy with each dotted key set to its value, or removed where that is None.

        An error in a new value points to the line of the key that ``origins`` gives for it.
        """
        sources = {key: (origins or {}).get(key) for key in values}
        result = replace(self, origins={**self.origins, **sources})
        data = self.data
        for key, value in values.items():
            try:
                data = _with_value(data, key.split("."), value)
            except InputError as error:
                raise result.error(str(error), key) from None
        return replace(result, data=data)


def _with_value(data: Any, parts: list[str], value: Any) -> Any:
    if not parts:
        return value
    name, *rest = parts
    if isinstance(data, list | tuple) and name.isdecimal() and len(name) < 9 and int(name) < len(data):
        items = list(data)
        items[int(name)] = _with_value(items[int(name)], rest, value)
        return items
    if not name or len(parts) > 20 or not isinstance(data, Mapping | None):
        raise InputError(f"cannot be set: there is no place for a key {name!r} there")
    entries = dict(data or {})
    entries[name] = _with_value(entries.get(name), rest, value)
    if entries[name] is None:
        del entries[name]
    return entries


def read_document(source: "str | os.PathLike[str] | Mapping[str, Any] | Document") -> Document:
    """The document in a YAML or JSON file, or around a mapping."""
    if isinstance(source, Document):
        return source
    local_copy.cache_clear()
    if isinstance(source, Mapping):
        return Document(dict(source))
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected the path of a file or a mapping, not a {type(source).__name__}")
    path, url = Path(source).expanduser(), url_of(source)
    file = local_copy(url) if url else path
    path = Path(shown(url)) if url else path
    try:
        with file.open("rb") as stream:
            raw = stream.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise LocatedError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from None
    if len(raw) > MAX_BYTES:
        raise LocatedError(f"{path}: the file is too large; the limit is 1 MB")
    from heqcore.runfiles.yaml_reader import ReadError, load

    try:
        data, lines = load(decode(raw), MAX_BYTES)
    except ReadError as error:
        raise _located(str(error), str(path), error.line, error.key) from None
    if not isinstance(data, dict):
        problem = "the file is empty" if data is None else "expected lines of the form 'key: value'"
        raise _located(problem, str(path), 1, None)
    return Document(data, path, path.parent if url else path.absolute().parent, lines)


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    """Overrides from texts such as ``time.dt=0.01``. Values are read as in a run file."""
    from heqcore.runfiles.yaml_reader import ReadError, load

    values = {}
    for setting in settings:
        key, _, text = (part.strip() for part in setting.partition("="))
        if not key or not text:
            raise InputError(f"a setting has the form KEY=VALUE, such as time.dt=0.01, not {setting!r}")
        try:
            values[key] = load(text, MAX_BYTES)[0]
        except ReadError as error:
            raise _located(f"{error} (in an override)", None, None, key) from None
    return values
