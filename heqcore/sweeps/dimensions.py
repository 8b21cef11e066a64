"""The dimension that a swept key becomes: its name and its labels.

Joined keys share the dimension of the first. If its values repeat, the dimension is named for all, as
epsilon_shape, with labels such as "0.1, 64x64". Numbers are labelled by the decimal that is meant. Labels
keep the order written, but a union sorts its numbers. A key that neither a mapping nor the file gives is
NaN.
"""

import os
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from heqcore.errors import InputError
from heqcore.stores.gather import label_text
from heqcore.stores.sweep_layout import Coordinate, Label

MAX_CELLS = 10_000_000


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


def _sorted(distinct: list[Label]) -> list[Label]:
    """Sorted in the direction that they start in, if they are numbers."""
    numbers = [value for value in distinct if isinstance(value, int | float)]
    if len(numbers) < 2 or any(isinstance(value, str) for value in distinct):
        return distinct
    return [*sorted(numbers, reverse=numbers[1] < numbers[0]), *([None] if None in distinct else [])]


def arrange(
    rows: Sequence[Mapping[str, Label]],
    groups: Sequence[Sequence[str]],
    names: Mapping[str, str],
    taken: Collection[str],
    sort: bool,
) -> tuple[list[Coordinate], list[tuple[int, ...]]]:
    """From each run's labels, the coordinates and each run's index. A group of keys shares a dimension.

    Its first key is the dimension. If that one's labels do not tell the runs apart, all labels together are.
    """
    reserved = {name.lower() for name in (*taken, *names.values())}
    indices: list[list[int]] = [[] for _ in rows]
    coordinates, cells = [], 1
    for keys in groups:
        column = [tuple(row[key] for key in keys) for row in rows]
        distinct, dim = list(dict.fromkeys(column)), names[keys[0]]
        by_first = {labels[0]: labels for labels in distinct}
        if len(by_first) == len(distinct):
            if sort:
                distinct = [by_first[first] for first in _sorted(list(by_first))]
        else:
            dim = "_".join(names[key] for key in keys)
            while dim.lower() in reserved:
                dim += "_"
            texts: list[Label] = [", ".join(map(label_text, labels)) for labels in distinct]
            coordinates.append(Coordinate(dim, ", ".join(keys), dim, texts))
        for at, key in enumerate(keys):
            coordinates.append(Coordinate(names[key], key, dim, [labels[at] for labels in distinct]))
        places = {labels: place for place, labels in enumerate(distinct)}
        for index, labels in zip(indices, column, strict=True):
            index.append(places[labels])
        cells *= len(distinct)
    if cells > MAX_CELLS:
        raise InputError(
            f"the result would have a cell for each of {cells:,} combinations, and the limit is "
            f"{MAX_CELLS:,}; split the union into several files",
            "sweep",
        )
    return coordinates, [tuple(index) for index in indices]
