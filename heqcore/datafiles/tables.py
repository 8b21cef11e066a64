"""The forms of a table: a row for each x and a column for each y, perhaps labelled, or a list of points."""

import math
import re
from typing import Any

import numpy as np

from heqcore.datafiles.axis_signs import axes_in_name
from heqcore.datafiles.cells import Line, first_row, is_gap, is_number, numbers, plain_table, split, to_number
from heqcore.datafiles.labelled import AT_POINTS, is_even
from heqcore.datafiles.point_lists import read_named_list, read_unnamed_list
from heqcore.datafiles.reading import RESAMPLE, Reading, Warn, sides
from heqcore.datafiles.text import decode
from heqcore.errors import InputError
from heqcore.machine import check_fit

# Room for a list with a dozen columns at full precision, and for titles.
_BYTES_PER_POINT, _BYTES_FOR_TITLES = 400, 1_000_000
_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eEdD][-+]?\d+)?")


def read_table(reading: Reading) -> Any:
    size, file_size = math.prod(reading.shape), reading.path.stat().st_size
    any_size = reading.resample or reading.snapshot is not None
    if file_size > _BYTES_PER_POINT * size + _BYTES_FOR_TITLES and not any_size:
        raise InputError(f"it is far too large for a grid of shape {reading.shape}{RESAMPLE}")
    check_fit(30 * file_size, "the table")
    text = decode(reading.path.read_bytes())
    separator, lines = split(text)
    doubts: list[str] = []
    plain, fault = None, None
    try:
        plain = plain_table(lines, separator, 0 if reading.resample else size, doubts.append)
    except InputError as error:
        fault = error
    # A table that has the grid's shape as it stands is taken so, whatever else it could be.
    if plain is None or not reading.fits(plain.shape) or reading.unused:
        if (found := read_named_list(text, lines, separator, reading)) is not None:
            return found
        if (found := _with_decimal_commas(text, lines, separator, reading)) is not None:
            return found
        if (found := _without_labels(lines, separator, reading)) is not None:
            return found
        if (
            plain is not None
            and (found := read_unnamed_list(plain, lines[-len(plain) :], reading)) is not None
        ):
            return found
    if plain is None:
        raise fault or InputError("it holds no numbers")
    _check_edges(plain, lines, reading, doubts.append)
    for doubt in doubts:
        reading.warn(doubt)
    return plain


def _check_edges(plain: np.ndarray, lines: list[Line], reading: Reading, warn: Warn) -> None:
    """Name a row or a column that may be labels or coordinates, whether it is one too many or is taken."""
    body, (rows, columns) = lines[-len(plain) :], plain.shape
    if reading.fits(plain.shape) or reading.resample:
        for name, cells in (("row", body[0].cells), ("column", [line.cells[0] for line in body])):
            if len(cells) > 3 and cells[0] == "0" and _counts(cells) and (plain != plain.round()).any():
                warn(f"its first {name} is 0, 1, 2, ..., as labels would be, but is taken as data")
        title = lines[-rows - 1].cells[0] if len(lines) > rows else ""
        if columns == 1 and re.match(r"x($|[\s,;(\[])", title.lower()) and reading.name != "x":
            warn("its only column with values is headed x, as coordinates would be, but is taken as data")
        return
    shapes = f"it has {rows} rows and {columns} columns, but the grid has shape {reading.shape}"
    if reading.fits((rows - 1, columns)) or reading.fits((rows - 1, columns - 1)):
        raise InputError(
            f"{shapes}; if line {body[0].number} is a header, begin it with # or leave its corner empty. If "
            "the table is on another grid, add resample: true"
        )
    if reading.fits((rows, columns - 1)):
        raise InputError(
            f"{shapes}, and its first column is neither an index nor evenly spaced coordinates; remove a "
            "column, or name them in a header"
        )
    if reading.fits((rows, columns + 1)) or reading.fits((rows - 1, columns + 1)):
        raise InputError(f"{shapes}, so a column is empty or missing")
    if len(lines) > rows and rows + 1 == reading.shape[0]:
        raise InputError(f"{shapes}; line {lines[-rows - 1].number} holds text, and is taken as a title")


def _counts(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    points = _positions(cells)
    return points is not None and points[0] in (0, 1) and bool((np.diff(points) == 1).all())


def _with_decimal_commas(text: str, lines: list[Line], separator: str, reading: Reading) -> np.ndarray | None:
    """One column, in which the commas only seem to separate two."""
    start = first_row(lines)
    if separator != "," or len(sides(reading.shape)) != 1 or len(lines) - start < 2:
        return None
    if start and len(lines[start - 1].cells) == 2:
        return None
    column = split(text, ";")[1]
    body = [line for line in column if line.number >= lines[start].number]
    if not all(_DECIMAL_COMMA.fullmatch(line.cells[0]) for line in body):
        return None
    first = _positions([line.cells[0] for line in lines[start:]])
    if all("," in line.cells[0] for line in body) and first is not None and is_even(np.sort(first)):
        raise InputError(
            f"line {body[0].number}: {body[0].cells[0]!r} may be one number with a decimal comma, or an "
            "index and a value; write decimal points, or put a header such as x,value above two columns"
        )
    return plain_table(column, ";", 0 if reading.resample else math.prod(reading.shape), reading.warn)


def _without_labels(lines: list[Line], separator: str, reading: Reading) -> Any:
    """The table inside a header row, an index column or both, if that is what fits the grid."""
    if len(lines) < 2:
        return None
    width = len(lines[-1].cells)
    starts = (
        at
        for at, line in enumerate(lines)
        if len(line.cells) in (width, width - 1) and all(map(is_number, line.cells[1:] or line.cells))
    )
    if (start := next(starts, None)) is None or reading.fits((len(lines) - start, width)):
        return None
    above, rows = lines[:start], lines[start:]
    # A header of numbers shows by the cell in its corner, or by being shorter than the rows.
    first, rest = rows[0].cells, [line.cells[0] for line in rows[1:]]
    is_corner = not is_number(first[0]) and (not first[0] or not is_gap(first[0]))
    has_corner = is_corner and (not first[0] or all(map(is_number, rest)))
    header: Line | None = None
    if has_corner or len(first) == width - 1:
        header, rows = rows[0], rows[1:]
    elif above and len(above[-1].cells) in (width, width - 1):
        header = above[-1]
    if rows and len(rows[0].cells) == 1 < width:  # pandas gives the name of the index a line of its own.
        rows = rows[1:]
    if not rows:
        return None
    index = [line.cells[0] for line in rows]
    is_text = not any(is_number(cell) or is_gap(cell) for cell in index)
    corner = None if header is None else "" if len(header.cells) < width else header.cells[0]
    is_marked = is_text or has_corner or corner == "" or bool(_corner_axes(corner or ""))
    wanted = sides(reading.shape)

    def fits(*shape: int) -> bool:
        return len(sides(shape)) == len(wanted) if reading.resample else reading.fits(shape)

    def unmarked(what: str, labels: list[str], body: list[Line]) -> np.ndarray:
        if reading.resample or not all(map(str.isdecimal, labels)):  # Then less speaks for it.
            reading.warn(f"its first {what} counts from 0 or 1, and is taken as labels and not as data")
        return numbers(body, separator, reading.warn)

    inner = [Line(line.number, line.cells[1:]) for line in rows]
    if is_marked and width > 1:
        across = header.cells[1 - width :] if header else []
        row_points, column_points = _positions(index), _positions(across)
        is_labels = all(map(is_number, across)) and column_points is not None
        is_names = not any(map(is_number, across))
        if (is_text or row_points is not None) and (is_labels or is_names or width == 2):
            values = numbers(inner, separator, reading.warn)
            if not reading.resample and reading.fits((len(rows), width)):
                raise InputError(
                    f"it has {width - 1} columns beside its index, but the grid has shape {reading.shape}, "
                    "so a column is empty or missing"
                )
            return _labelled(values, corner or "", row_points, column_points, reading)
    is_long = width > 2 or not reading.resample
    if len(rows) > 2 and is_long and _counts(rows[0].cells) and fits(len(rows) - 1, width):
        return unmarked("row", rows[0].cells, rows[1:])
    is_profile = width == 2 and not all(map(str.isdecimal, index))  # Its first column is x.
    if len(rows) > 2 and not is_profile and _counts(index) and fits(len(rows), width - 1):
        return unmarked("column", index, inner)
    return None


def _corner_axes(corner: str) -> list[str]:
    """The axis that the corner gives for the rows. A name such as y0 is the first column's own."""
    name = re.split(r"[\\/(\[]", corner)[0]
    return [] if re.search(r"\d", name) else axes_in_name(name)


def _positions(cells: list[str]) -> np.ndarray | None:
    """The labels as numbers, if they are evenly spaced in some order, or ascend or descend throughout."""
    if not cells or not all(map(is_number, cells)):
        return None
    points = np.array([to_number(cell, ",") for cell in cells])
    if not np.isfinite(points).all():
        return None
    steps = np.diff(points)
    in_order = (steps > 0).all() or (steps < 0).all()
    return points if in_order or (np.ptp(points) > 0 and is_even(np.sort(points))) else None


def _labelled(
    values: np.ndarray, corner: str, rows: np.ndarray | None, columns: np.ndarray | None, reading: Reading
) -> Any:
    """The rows are along x, unless the corner says y, as in y or y\\x."""
    import xarray as xr

    if reading.count:
        return values
    is_turned = _corner_axes(corner) == ["y"] and values.shape[1] > 1
    dims = ("y", "x") if is_turned else ("x", "y")
    coords = {dim: points for dim, points in zip(dims, (rows, columns), strict=True) if points is not None}
    if not _corner_axes(corner):  # Whole numbers then count the rows and the columns.
        coords = {dim: at.astype(int) if (at == at.round()).all() else at for dim, at in coords.items()}
    return xr.DataArray(values, dims=dims, coords=coords, attrs={AT_POINTS: True})
