"""The dimension that a swept key becomes: its name and its labels."""

import os
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from heqcore.stores.gather import label_text
from heqcore.stores.sweep_layout import Coordinate, Label


def dimension_names(keys: Sequence[str], taken: Collection[str]) -> list[str]:
    """The last part of each key, with as many parts before it as it takes to be distinct."""
    parts = [[re.sub(r"\W", "_", part) for part in f"swept.{key}".split(".")] for key in keys]
    used = [1] * len(keys)
    # A variable is a folder in the store, and some file systems ignore case.
    reserved = {name.lower() for name in taken}
    while True:
        names = ["_".join(words[-count:]) for words, count in zip(parts, used, strict=True)]
        counts = Counter(name.lower() for name in names)
        unfit = [
            index
            for index, name in enumerate(names)
            if counts[name.lower()] > 1 or name.lower() in reserved or not name.isidentifier()
        ]
        if not unfit:
            return names
        for index in unfit:
            if used[index] >= len(parts[index]):
                parts[index].append(str(index))
            used[index] += 1


def label(key: str, written: Mapping[str, Any], resolved: Mapping[str, Any]) -> Label:
    """A run's value of ``key`` as the resolved run file has it, so that Gauss4 and gauss4 are one label."""
    given, value = look_up(written, key), look_up(resolved, key)
    # A path as written, unlike a resolved one, stays the same when the folder is moved.
    if value is None or key.endswith(".file"):
        value = os.fspath(given) if isinstance(given, os.PathLike) else given
    if key == "initial" and len(value) == 1:
        (value,) = value.values()
    if (
        isinstance(value, Mapping)
        and "file" in value
        and key.startswith(("initial", "model.parameters.", "grid.mask"))
    ):
        while isinstance(given, Mapping) and "file" not in given and len(given) == 1:
            (given,) = given.values()
        return str(given["file"]) if isinstance(given, Mapping) and len(given) == 1 else label_text(given)
    if key.startswith("grid.") and isinstance(value, list):
        if key == "grid.shape" and len(value) > 1:
            return "x".join(map(str, value))
        if len(set(value)) == 1:
            value = value[0]
    if isinstance(value, np.generic):
        value = value.item()
    return value if isinstance(value, Label) else label_text(value)


def look_up(data: Any, key: str) -> Any:
    for part in key.split("."):
        if isinstance(data, Mapping):
            data = data.get(part)
        elif isinstance(data, list | tuple) and part.isdecimal() and int(part) < len(data):
            data = data[int(part)]
        else:
            return None
    return data


def in_order(labels: Sequence[Label], sort: bool) -> list[Label]:
    """The distinct labels as first met. With ``sort``, numbers go on in the direction that they start in."""
    distinct = list(dict.fromkeys(labels))
    numbers = [value for value in distinct if isinstance(value, int | float)]
    if not sort or len(numbers) < 2 or any(isinstance(value, str) for value in distinct):
        return distinct
    return [*sorted(numbers, reverse=numbers[1] < numbers[0]), *([None] if None in distinct else [])]


def coordinates_of(
    keys: Sequence[str],
    names: Sequence[str],
    rows: Sequence[tuple[Label, ...]],
    sort: bool,
    taken: Collection[str],
) -> tuple[list[Coordinate], list[tuple[Label, ...]]]:
    """The coordinates of the keys that share a dimension, from each run's labels, and their distinct rows.

    The first key is the dimension. If its labels do not tell the rows apart, all labels together are.
    """
    rows, dim, own = list(dict.fromkeys(rows)), names[0], []
    if len(by_first := {row[0]: row for row in rows}) == len(rows):
        rows = [by_first[first] for first in in_order(list(by_first), sort)]
    else:
        dim = "_".join(names)
        while dim.lower() in map(str.lower, taken):
            dim += "_"
        own = [Coordinate(dim, ", ".join(keys), dim, [", ".join(map(label_text, row)) for row in rows])]
    columns = zip(names, keys, zip(*rows, strict=True), strict=True)
    return own + [Coordinate(name, key, dim, list(labels)) for name, key, labels in columns], rows
