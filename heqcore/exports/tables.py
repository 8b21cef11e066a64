"""Time series as CSV."""

import csv
import math
from collections.abc import Hashable, Iterable, Iterator
from os import PathLike

import numpy as np
import xarray as xr

from heqcore.analysis.families import each_member
from heqcore.analysis.selection import joined_keys, one_run, swept_keys
from heqcore.files import whole_file
from heqcore.stores.finals import is_at, stored_finals

# A sweep is read in blocks of about this many values of each variable.
BLOCK_SIZE = 1_000_000


def write_series(result: xr.Dataset, path: str | PathLike[str]) -> None:
    """A row for each time of each run. A sweep's rows start with its keys and end with the status.

    A family has a column for each member.
    """
    keys = swept_keys(result)
    series = [str(name) for name, variable in result.data_vars.items() if "time" in variable.dims]
    series.sort(key=lambda name: (name != "energy", name != "modified_energy", name))
    before, after = [*keys, *joined_keys(result), "time"], ["status"] if keys else []
    finals = {name: final for name, final in stored_finals(result).items() if name in ("time", *series)}

    def rows() -> Iterator[tuple[object, ...]]:
        for block in _blocks(result[[*series, *after, *finals.values()]], keys):
            block = _with_stops(block, finals) if "time" in finals else block
            sizes = {dim: block.sizes[dim] for dim in (*keys, "time")}
            labels, values, status = (_columns(block, names, sizes) for names in (before, series, after))
            # Times after a blow-up, and those that only other runs have, hold nothing.
            exists = ~np.isnan(values).all(axis=0)
            yield from zip(*(column[exists].tolist() for column in labels + values + status), strict=True)

    members = [label for name in series for label in each_member(result[name])]
    _write(path, [*before, *members, *after], rows())


def _with_stops(block: xr.Dataset, finals: dict[str, Hashable]) -> xr.Dataset:
    """With one more row for each run that ended at a time of its own. The times then vary with the run."""
    end, times = block[finals["time"]].variable, block["time"].variable.to_base_variable()
    own = xr.Variable(end.dims, ~is_at(end.values[..., None], times.values).any(axis=-1))
    longer = {}
    for name, values in block.variables.items():
        if "time" in values.dims:
            last = (block[finals[name]].variable if name in finals else end * np.nan).where(own)
            sizes = {**last.sizes, **values.sizes}
            parts = values.to_base_variable().set_dims(sizes), last.set_dims(sizes | {"time": 1})
            longer[name] = xr.Variable.concat(parts, "time")
    return block.drop_vars(list(longer)).assign(longer)


def _columns(block: xr.Dataset, names: list[str], sizes: dict[str, int]) -> list[np.ndarray]:
    """Each of these variables, or each of its members, broadcast to ``sizes``."""
    members = (member for name in names for member in each_member(block[name]).values())
    return [member.variable.set_dims(sizes).values for member in members]


def write_pfhub(result: xr.Dataset, path: str | PathLike[str]) -> None:
    energy = one_run(result, "PFHub's table")["energy"].dropna("time")
    _write(path, ["time", "free_energy"], energy.to_series().items())


def _blocks(series: xr.Dataset, keys: list[str]) -> Iterator[xr.Dataset]:
    key = next((key for key in keys if series.sizes[key] > 1), None)
    if key is None or max(values.size for values in series.values()) <= BLOCK_SIZE:
        yield series.compute()
        return
    half = series.sizes[key] // 2
    for part in (slice(half), slice(half, None)):
        yield from _blocks(series.isel({key: part}), keys)


def _write(path: str | PathLike[str], header: list[str], rows: Iterable[Iterable[object]]) -> None:
    with whole_file(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        table = csv.writer(file)
        table.writerow(map(_cell, header))
        table.writerows(map(_cell, row) for row in rows)


def _cell(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula; leave NaN blank."""
    if isinstance(value, float) and math.isnan(value):
        return ""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return value
