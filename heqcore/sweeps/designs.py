"""The points of ``sweep.sample``: drawn from ranges, or read from a table."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from heqcore.datafiles.cells import Table, is_number, to_number
from heqcore.errors import HeqWarning, InputError
from heqcore.expressions import nearest, number
from heqcore.runfiles import Document
from heqcore.runfiles.block import Block, Whole, entry
from heqcore.runfiles.data_file import on_disk, whole_name
from heqcore.runfiles.document import MAX_BYTES
from heqcore.runfiles.schema import RunFile, parse_block
from heqcore.text import decode

METHODS = {"sobol": "Sobol", "latin_hypercube": "LatinHypercube"}
MAX_TABLE_BYTES = 20_000_000
_KEY = rf"(?:{'|'.join(RunFile.model_fields)})(?:\.\w+)*"
# A line with a key for a cell. NumPy writes its header as a comment.
_HEADER = re.compile(rf"""(?imx) ^(?:\#\ *(?={_KEY}(?:[,;\t|\ ]+{_KEY})*\ *$))? (?!\#)
    ( (?:.*[,;\t|])? \ *"? {_KEY} (?:\ +{_KEY})* "?\ * (?:[,;\t|].*)? )$""")
# What pandas, R or a person calls a column that only counts the rows
_COUNTERS = ("", "sample", "index", "unnamed: 0", "id", "run")


class Design(NamedTuple):
    """``rows`` has a value for each key, and ``origins`` says where each row came from."""

    keys: list[str]
    rows: list[tuple[Any, ...]]
    origins: list[str]


class Drawn(Block):
    method: str = entry("sobol or latin_hypercube.", "sobol")
    size: Whole = entry("The number of points.", ..., ge=1)
    ranges: dict[str, Any] = entry("For each key, [low, high] or {log: [low, high]}.", ...)
    seed: Whole = entry("The seed of the design.", 0, ge=0)


class Tabled(Block):
    file: Path = entry("A table with a column for each key, relative to this file.", ...)


def read_design(given: Any, place: str, document: Document, limit: int) -> Design:
    """The design that stands at ``place`` in the document, if it has at most ``limit`` points."""
    if not isinstance(given, Mapping):
        forms = "{method: sobol, size: 64, ranges: {model.epsilon: [0.1, 0.3]}}, or {file: design.csv}"
        raise InputError(f"expected a mapping such as {forms}", place)
    if "file" not in given:
        return _drawn(parse_block(Drawn, given, place), place, limit)
    if len(given) > 1:
        raise InputError("a table gives all the points, so leave out every key but file", place)
    with document.locating(f"{place}.file"):
        path = on_disk(whole_name(parse_block(Tabled, given, place).file, document.directory))
    try:
        return _tabled(path, document, limit)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}", f"{place}.file") from None
    except InputError as error:
        raise InputError(f"{path.name}: {error}", f"{place}.file") from None


def _drawn(block: Drawn, place: str, limit: int) -> Design:
    from scipy.stats import qmc

    method = re.sub(r"[ -]", "_", block.method.lower())
    if method not in METHODS:
        raise InputError(f"unknown method {block.method!r}; {nearest(method, METHODS)}", f"{place}.method")
    if block.size > limit:
        raise InputError(f"this asks for too many points; the limit is {limit:,}", f"{place}.size")
    if not block.ranges:
        raise InputError("give a range, as in {model.epsilon: [0.1, 0.3]}", f"{place}.ranges")
    engine = getattr(qmc, METHODS[method])(len(block.ranges), rng=block.seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # The manual advises a power of two.
        shares = engine.random(block.size).T
    columns = [
        _within(ends, share, f"{place}.ranges.{key}")
        for (key, ends), share in zip(block.ranges.items(), shares, strict=True)
    ]
    origins = [f"sample {index}" for index in range(block.size)]
    return Design(list(block.ranges), list(zip(*columns, strict=True)), origins)


def _within(given: Any, shares: np.ndarray, place: str) -> list[float]:
    is_log = isinstance(given, Mapping) and given.keys() == {"log"}
    ends = given["log"] if is_log else given
    if not (isinstance(ends, list | tuple) or getattr(ends, "ndim", 0) == 1) or len(ends) != 2:
        raise InputError("expected [low, high] or {log: [low, high]}; write a nested key with dots", place)
    try:
        low, high = map(number, ends)
    except InputError as error:
        raise InputError(str(error), place) from None
    if not low < high or (is_log and low <= 0):
        raise InputError(f"expected {'0 < ' * is_log}low < high, not {low:g} and {high:g}", place)
    values = low * (high / low) ** shares if is_log else low + (high - low) * shares
    # Runs are found by a hash of their values, which the last digits of a machine's pow must not change.
    return [float(f"{value:.12g}") for value in values]


def _tabled(path: Path, document: Document, limit: int) -> Design:
    if path.stat().st_size > MAX_TABLE_BYTES:
        raise InputError("the file is too large; the limit is 20 MB")
    text = decode(path.read_bytes())
    if text.count("\n") > 2 * limit:
        raise InputError(f"it has too many rows; the limit is {limit:,}")
    headers = list(_HEADER.finditer(text[:100_000]))
    if not headers:
        raise InputError("it has no header; name each column by its whole key, such as model.epsilon")
    # A title may hold a key too, but the header has the most.
    header = max(headers, key=lambda found: len(re.findall(rf"(?i)\b{_KEY}", found[1])))
    titles, start = header[1].strip(" "), text.count("\n", 0, header.start())
    separator = next((mark for mark in ";\t|, " if mark in titles), ";")

    def warn(doubt: str) -> None:
        warnings.warn(f"{path.name}: {doubt}", HeqWarning, stacklevel=2)

    table = Table("\n" * start + header[1] + text[header.end() :], warn, separator)
    body = table.cells.loc[start + 2 :]
    body = body[~body.map(lambda cell: not cell.strip("-: ")).all(axis=1)]  # The rule of a Markdown table
    if body.empty:
        raise InputError("it has no rows below its header")
    keys, columns = [], []
    for at, (column, title) in enumerate(table.cells.loc[start + 1].items()):
        filled = body[column] != ""
        if (at == 0 and title.lower() in _COUNTERS) or not (title or filled.any()):
            continue
        if not title:
            raise InputError(f"line {filled.idxmax()} has more values than the header has keys")
        if not filled.all():
            raise InputError(f"line {filled.idxmin()} has no value for {title}; write null to leave it out")
        keys.append(_as_written(title, document.data))
        columns.append(_values(table, body[[column]]))
    return Design(keys, list(zip(*columns, strict=True)), [f"{path.name}, line {n}" for n in body.index])


def _as_written(title: str, data: Any) -> str:
    """A key in the letter case that the sweep file gives it."""
    parts = []
    for part in title.split("."):
        known = list(map(str, data)) if isinstance(data, Mapping) else []
        same = [name for name in (*known, *RunFile.model_fields) if name.lower() == part.lower()]
        parts.append(part if part in known or not same else same[0])
        data = data.get(parts[-1]) if known else None
    return ".".join(parts)


def _values(table: Table, column: Any) -> list[Any]:
    """Numbers as a table writes them, and anything else as a run file does."""
    from heqcore.runfiles.yaml_reader import ReadError, load

    cells = column.iloc[:, 0]
    table.numbers(column[cells.map(is_number)])  # Refuses marks that may group digits.
    values: list[Any] = []
    for line, cell in cells.items():
        if is_number(cell):
            values.append(int(cell) if re.fullmatch(r"[-+]?\d{1,40}", cell) else to_number(cell))
        elif cell.lower() in ("true", "false", "null") or cell.startswith(("[", "{")):
            try:
                values.append(load(cell if cell[0] in "[{" else cell.lower(), MAX_BYTES)[0])
            except ReadError as error:
                raise InputError(f"line {line}: {error}") from None
        else:
            values.append(cell)
    return values
