"""Time series as CSV."""

import csv
import math
from collections.abc import Iterable, Iterator
from os import PathLike

import numpy as np
import xarray as xr

from heqcore.analysis.families import each_member
from heqcore.analysis.selection import joined_keys, one_run, swept_keys
from heqcore.files import whole_file

# A sweep is read in blocks of about this many values of each variable.
BLOCK_SIZE = 1_000_000


def write_series(result: xr.Dataset, path: str | PathLike[str]) -> None:
    """A row for each time of each run. A sweep's rows start with its keys and end with the status.

    A family has a column for each member.
    """
    keys, joined = swept_keys(result), joined_keys(result)
    places = {name: keys.index(joined.get(name, name)) for name in (*keys, *joined)}
    series = [str(name) for name, variable in result.data_vars.items() if "time" in variable.dims]
    series.sort(key=lambda name: (name != "energy", name != "modified_energy", name))
    status = ["status"] if keys else []

    def columns(part: xr.Dataset) -> dict[str, xr.DataArray]:
        return {label: member for name in series for label, member in each_member(part[name]).items()}

    def rows() -> Iterator[list[object]]:
        for block in _blocks(result[series + status], keys):
            table = np.stack(
                [column.transpose(*keys, "time").values for column in columns(block).values()], -1
            )
            labels = [(block[name].values.tolist(), place) for name, place in places.items()]
            times, outcomes = block["time"].values.tolist(), [block[name].values for name in status]
            # Times after a blow-up, and those that only other runs have, hold nothing.
            for *run, moment in np.argwhere(~np.isnan(table).all(axis=-1)).tolist():
                yield [
                    *(values[run[place]] for values, place in labels),
                    times[moment],
                    *table[(*run, moment)].tolist(),
                    *(outcome[tuple(run)] for outcome in outcomes),
                ]

    _write(path, [*places, "time", *columns(result), *status], rows())


def write_pfhub(result: xr.Dataset, path: str | PathLike[str]) -> None:
    energy = one_run(result, "PFHub's table")["energy"].dropna("time")
    _write(
        path,
        ["time", "free_energy"],
        zip(energy["time"].values.tolist(), energy.values.tolist(), strict=True),
    )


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
