"""The forms of a table: a row for each x and a column for each y, perhaps labelled, or a list of points.

A list's header may have units, be a comment, or use i,j,k or ParaView's Points:0. Text may stand above the
table, and it and the comments may be in any code page. With ``resample``, a first row or column that counts
0, 1, 2, ... is taken as labels, with a warning. Columns named out of order, such as y1,y10,y2, are refused.
"""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from heqcore.datafiles.cells import GAP, Table, is_number, not_a_number, to_number, trimmed
from heqcore.datafiles.interpolation import SLACK, is_even
from heqcore.datafiles.labelled import AT_POINTS, axis_in_name
from heqcore.datafiles.reading import RESAMPLE, Reading, is_time, sides
from heqcore.errors import InputError
from heqcore.machine import check_fit
from heqcore.space import AXES
from heqcore.text import decode

_UNIT = re.compile(r"\s*(\(.*\)|\[[^\d].*\]|/.*)$")
_PARAVIEW = re.compile(r"(?:points|cellcenters)[:_ ]([012])")
_INDICES = ("i", "j", "k")
_ROW_NUMBERS = ("", "index", "unnamed: 0", "id", "point id", "cell id")
_NUMBERED = re.compile(r"[^\W\d]+ ?(\d+)")
_WORD = re.compile(r"^\W*[^\W\d]|[^\W\d]{2}")


def read_table(reading: Reading) -> Any:
    check_fit(50 * reading.path.stat().st_size, "the table")
    text = decode(reading.path.read_bytes())
    table = Table(text, reading.warn, ";" if len(sides(reading.shape)) == 1 and _is_column(text) else None)
    start = next((number for number, row in table.head.items() if all(map(is_number, row))), len(text) + 2)
    titles = {number: row for number, row in table.head.items() if number < start}
    body = trimmed(table.cells.loc[start:])
    fits = reading.fits(body.shape)
    if (found := _named_list(table, fits, reading)) is not None:
        return found
    for number, title in titles.items():
        counts = [int(name[1]) for name in map(_NUMBERED.fullmatch, title) if name]
        if len(counts) >= max(len(title) - 1, 3) and counts != sorted(counts):
            raise InputError(f"line {number} numbers the columns out of order; sort them, or begin it with #")
    if (found := _inside_labels(table, fits, reading)) is not None:
        return found
    for number, title in reversed(titles.items()):
        _check_title(number, title, body.shape[1] or len(title), fits, reading)
    last_title = not_a_number(max(titles), titles[max(titles)]) if titles else None
    if body.empty and last_title:
        raise last_title
    values = _without_counter(table.numbers(body), table.head[start], reading)
    if reading.fits(values.shape):
        return values
    is_headed = any(len(title) == body.shape[1] > 2 for title in titles.values())
    if (found := _unnamed_list(values, body.index, is_headed, reading)) is not None or reading.resample:
        return values if found is None else found
    raise InputError(
        f"it has {len(values)} rows and {values.shape[1]} columns, but the grid has shape {reading.shape}; "
        + (f"{last_title}, and is taken as a title; " if titles else "")
        + f"if line {start} is a header, begin it with #, and see that no column is empty or extra{RESAMPLE}"
    )


def _is_column(text: str) -> bool:
    """Whether the commas are the decimal marks of one column, and only seem to separate two."""
    rows = re.findall(r"(?m)^ *([-+]?\d+)(,\d+)?(?:[eE][-+]?\d+)? *$", text)
    if len(rows) < 2 or re.search(r"(?m)^[^#%\n]*(?:[^\d\n],|,\D|,\d+[.,])", text):
        return False
    if all(decimals for _, decimals in rows) and is_even(np.sort([int(whole) for whole, _ in rows])):
        cure = "write decimal points, or put a header such as x,value above two columns"
        raise InputError(f"{''.join(rows[0])!r} may have a decimal comma, or an index and a value; {cure}")
    return any(decimals for _, decimals in rows)


def _check_title(number: int, row: list[str], width: int, fits: bool, reading: Reading) -> None:
    """Refuse a line above the table that is a row with a bad cell, and warn of one that could be."""
    numeric = sum(map(is_number, row))
    words = sum(bool(_WORD.search(cell)) and not (is_number(cell) or GAP.fullmatch(cell)) for cell in row)
    could_be_row = len(row) == width and words <= numeric and any(map(str.isalnum, "".join(row)))
    if (numeric and not words) or (could_be_row and (is_number(row[0]) or not fits)):
        raise not_a_number(number, row)
    if could_be_row:
        reading.warn(f"line {number} is taken as a title, but looks like a row; begin a title with #")


def _without_counter(values: np.ndarray, first: list[str], reading: Reading) -> np.ndarray:
    """The values without a first row or column that only counts the others. ``first`` is that row's text."""
    if reading.resample and (first == ["0"] or (first == ["0", "1"] and not is_even(values[:, 0]))):
        raise InputError("its first row may be a header; if so, begin it with #, and if not, write 0 as 0.0")
    is_profile = min(values.shape) < 3 and not first[0].isdecimal()  # Its 0.0 is a value or a coordinate.
    for name, labels, rest in (("row", values[0], values[1:]), ("column", values[:, 0], values[:, 1:])):
        if labels[0] not in (0, 1) or (np.diff(labels) != 1).any() or is_profile:
            continue
        if reading.fits(values.shape):
            if len(labels) > 3 and labels[0] == 0 and (values != values.round()).any():
                reading.warn(f"its first {name} is 0, 1, 2, ..., as labels would be, but is taken as data")
        elif not reading.resample and reading.fits(rest.shape):
            return rest
        elif reading.resample and len(labels) > 2 and len(sides(rest.shape)) == len(sides(reading.shape)):
            reading.warn(f"its first {name} counts from 0 or 1, and is taken as labels and not as data")
            return rest
    return values


def _inside_labels(table: Table, fits: bool, reading: Reading) -> Any:
    """The values inside an index column and a header row, if a corner or an index of words shows those."""
    import xarray as xr

    width = trimmed(table.cells.tail(1)).shape[1]
    # R leaves out the corner of the header.
    head = {n: [""] * (width - len(row)) + row for n, row in table.head.items() if width - len(row) in (0, 1)}
    rows = (n for n, row in head.items() if row[0] and all(map(is_number, row[1:])))
    start = next((n for n in rows if is_number(head[n][0]) or not is_number(table.cells.iat[-1, 0])), 0)
    header = head.get(max((number for number in table.head if number < start), default=0), [])
    body = trimmed(table.cells.loc[start:])
    is_words = not any(is_number(cell) or GAP.fullmatch(cell) for cell in body.iloc[:, 0])
    axis = axis_in_name(re.split(r"[\\/(\[]", header[0])[0]) if header else None
    index, columns = _positions(list(body.iloc[:, 0])), _positions(header[1:])
    has_corner = header and (not header[0] or axis or (columns is not None and not GAP.fullmatch(header[0])))
    is_named = columns is not None or not any(map(is_number, header[1:]))
    is_labelled = is_words or (has_corner and is_named and index is not None)
    if fits or not start or width < 2 or not is_labelled or (width == 2 and len(sides(reading.shape)) > 1):
        return None
    values = table.numbers(body.iloc[:, 1:])
    dims = ("y", "x") if axis == "y" and width > 2 else ("x", "y")
    coords = {dim: points for dim, points in zip(dims, (index, columns), strict=True) if points is not None}
    if not axis:  # Whole numbers then count the rows and the columns.
        coords = {dim: at.astype(int) if (at == at.round()).all() else at for dim, at in coords.items()}
    return values if reading.count else xr.DataArray(values, coords, dims, attrs={AT_POINTS: True})


def _positions(cells: list[str]) -> np.ndarray | None:
    """The labels as numbers, if they are evenly spaced in some order, or ascend or descend throughout."""
    if not cells or not all(map(is_number, cells)):
        return None
    points = np.array(list(map(to_number, cells)), float)
    in_order = (np.diff(points) > 0).all() or (np.diff(points) < 0).all()
    return points if np.isfinite(points).all() and (in_order or is_even(np.sort(points))) else None


def _named_list(table: Table, fits: bool, reading: Reading) -> Any:
    """The list under a header that names its columns, if the table is one. It ``fits`` as a matrix or not."""
    titles, body = _header(table, fits, reading)
    if not titles:
        return None
    if (width := trimmed(body).shape[1]) > len(titles):
        raise InputError(f"its header names {len(titles)} columns, but its rows have {width}")
    body = body.set_axis(range(body.shape[1]), axis=1).reindex(columns=range(len(titles)), fill_value="")
    names = [title if title == reading.wanted else _UNIT.sub("", title) for title in titles]
    axes, wanted = _axis_columns(names, reading), reading.wanted
    clocks = [at for at, name in enumerate(names) if is_time(name) and name != wanted][:1]
    where = [*axes.values(), *clocks]
    if wanted not in names:
        names = [wanted if name.lower() == wanted.lower() else name for name in names]
    if names.count(wanted) > 1:
        raise InputError(f"it has {names.count(wanted)} columns named {wanted}")
    if not (others := {name: at for at, name in enumerate(names) if at not in where}):
        raise InputError(f"its columns {', '.join(titles)} are coordinates, and it has none with values")
    data = [name for name in others if name.lower() not in _ROW_NUMBERS]
    data = [name for name in data if any(map(is_number, body[others[name]]))] or data
    columns = [others[name] for name in reading.choose_members(others, data)]
    if reading.masked:
        body[columns] = body[columns].map(lambda cell: "nan" if GAP.fullmatch(cell) else cell)
    numbers, lines = table.numbers(body[where + columns]).T, body.index
    if not (finite := np.isfinite(numbers[: len(where)]).all(axis=0)).all():
        raise InputError(f"line {lines[finite.argmin()]} has a coordinate that is not finite")
    if clocks:
        times = np.unique(numbers[len(axes)])
        now = numbers[len(axes)] == times[reading.choose_time(times)]
        numbers, lines = numbers[:, now], lines[now]
    places, values = numbers[: len(axes)], numbers[len(where) :]
    if all(names[at].lower() in _INDICES for at in axes.values()) and (places == places.round()).all():
        places = places.astype(int)
    return _placed(dict(zip(axes, places, strict=True)), values, lines, reading) if axes else values


def _unnamed_list(table: np.ndarray, lines: Any, is_headed: bool, reading: Reading) -> Any:
    """The list whose first columns are x, y and z, or None if they do not look so."""
    ndim = reading.ndim
    if reading.count or table.shape[1] != ndim + 1 or len(table) < 2 or not np.isfinite(table[:, :-1]).all():
        return None
    counts = [len(_distinct(column)) for column in table.T[:ndim]]
    if ndim == 1:
        in_order = reading.resample and (np.diff(table[:, 0]) > 0).all()
        looks_so = in_order or is_even(np.sort(table[:, 0]))
    else:
        looks_so = min(counts) > 1 and math.prod(counts) <= 4 * len(table) and 2 * max(counts) <= len(table)
    if looks_so and is_headed:
        raise InputError("it is a list of points whose header does not show the axes; name them x, y, z")
    columns = dict(zip(AXES, table.T[:ndim], strict=False))
    return _placed(columns, table.T[ndim:], lines, reading) if looks_so else None


def _header(table: Table, fits: bool, reading: Reading) -> tuple[list[str], Any]:
    """The columns' titles and the rows below them. The titles may be in a comment, as NumPy writes them."""
    width, found = trimmed(table.cells.iloc[len(table.cells) // 2 :]).shape[1], list[str]()
    for number in range(1, max(table.head) + 1):
        line = table.lines[number].strip("#% \t")
        row = table.head.get(number) or re.split(r" *[,;\t|] *", line)
        is_data = any(map(is_number, row)) if found else len(row) == width and all(map(is_number, row))
        if number in table.head and is_data:
            return found, table.cells.loc[number:]
        for titles in (row, re.split(r"\s+(?![(\[\s])", line)):
            names = [_UNIT.sub("", title) for title in titles]
            axes = _axis_columns(names, reading)
            is_profile = "x" in axes or (len(names) > 1 and (axes or reading.wanted in names))
            is_list = (len(axes) > 1 if reading.ndim > 1 else is_profile) and not any(map(is_number, titles))
            could_be_title = titles is not table.head.get(number) or (fits and 0 not in axes.values())
            if is_list and (len(titles) == width or not could_be_title):
                found = titles
    if found:
        raise InputError("it has no numbers below its header")
    return [], None


def _axis_columns(names: Sequence[str], reading: Reading) -> dict[str, int]:
    """Which column is which axis. A column named x is preferred to one named, say, x_index."""
    found: dict[str, int] = {}
    plain = {at: name.lower() for at, name in enumerate(names) if name != reading.wanted}
    for at, name in sorted(plain.items(), key=lambda column: column[1] not in AXES):
        if match := _PARAVIEW.fullmatch(name):
            found.setdefault(AXES[int(match[1])], at)
        elif axis := axis_in_name(name):
            found.setdefault(axis, at)
    found = found or {AXES[_INDICES.index(name)]: at for at, name in plain.items() if name in _INDICES}
    if len(names) == 2 and len(found) == 2 and reading.ndim == 1:  # A curve y(x)
        del found[max(found)]
    return dict(sorted(found.items()))


def _placed(columns: dict[str, np.ndarray], values: np.ndarray, lines: Any, reading: Reading) -> Any:
    """The values on the lattice of their coordinates. ``lines`` has each point's line in the file."""
    import xarray as xr

    columns = {axis: column for axis, column in columns.items() if np.ptp(column) > 0} or columns
    lattice = {axis: _points(axis, column, reading) for axis, column in columns.items()}
    shape = tuple(map(len, lattice.values()))
    if math.prod(shape) > 20 * len(lines) and not reading.fits((len(values), *shape)):
        raise InputError(f"its points do not lie on a lattice: their coordinates take {shape} values")
    reading.check_memory((len(values), *shape), 48)
    index = [np.searchsorted((at[1:] + at[:-1]) / 2, columns[axis]) for axis, at in lattice.items()]
    flat = np.ravel_multi_index(index, shape)

    def place(at: Any) -> str:
        along = zip(lattice.items(), np.unravel_index(at, shape), strict=True)
        return ", ".join(f"{axis} = {points[index]:g}" for (axis, points), index in along)

    counts = np.bincount(flat, minlength=math.prod(shape))
    if counts.max() > 1:
        first, second = lines[flat == counts.argmax()][:2]
        raise InputError(f"lines {first} and {second} both give the point {place(counts.argmax())}")
    if not counts.all() and not reading.masked:
        missing = f"{(counts == 0).sum():,} of the {counts.size:,} points are missing"
        raise InputError(f"no line gives the point {place(counts.argmin())}; {missing}")
    found = np.full((len(values), counts.size), np.nan)
    found[:, flat] = values
    array = xr.DataArray(found.reshape(-1, *shape), lattice, ("member", *lattice), attrs={AT_POINTS: True})
    return array if len(values) > 1 else array[0]


def _distinct(column: np.ndarray) -> np.ndarray:
    """The different values, where those that differ only by rounding count as one."""
    points = np.unique(column)
    return points[np.r_[True, np.diff(points) > 1e-3 * np.diff(points).max(initial=0)]]


def _points(axis: str, column: np.ndarray, reading: Reading) -> np.ndarray:
    """The points of the lattice along an axis, with those that a list of just the material leaves out."""
    points, grid, at = _distinct(column), reading.grid, AXES.index(axis)
    if grid is None or at >= grid.ndim or points.dtype.kind == "i":
        return points
    lattice, step = grid.coordinates()[axis], grid.spacing[at]
    if reading.resample and reading.masked and len(points) > 1:
        step = np.ptp(points) / np.rint(np.diff(points) / np.diff(points).min()).sum()
        before, after = np.subtract([points[0], points[0] - grid.length[at]], grid.origin[at]) / step
        reading.check_memory([before - after], 48)
        last = max(math.ceil(-after - SLACK), round(np.ptp(points) / step) + 1)
        lattice = points[0] + step * np.arange(-math.floor(before + SLACK), last)
    elif reading.resample or not (reading.masked or len(points) > 0.7 * len(lattice)):
        return points
    nearest = lattice[np.searchsorted((lattice[1:] + lattice[:-1]) / 2, points)]
    return lattice if abs(nearest - points).max() <= SLACK * step else points
