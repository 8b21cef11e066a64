"""A table with a row for each point: its coordinates and its values, in any order."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from heqcore.datafiles.axis_signs import axes_in_name
from heqcore.datafiles.cells import Line, cells_of, check_width, is_gap, is_number, numbers
from heqcore.datafiles.labelled import AT_POINTS
from heqcore.datafiles.reading import TIME_NAMES, Reading, sides
from heqcore.errors import InputError
from heqcore.space import AXES

# A coordinate may be this share of a cell away from its place, since it is often rounded.
_SLACK = 0.15
_UNIT = re.compile(r"\s*(\(.*\)|\[[^\d].*\]|/.*)$")
_PARAVIEW = re.compile(r"(?:points|cellcenters)[:_ ]([012])")
_INDICES = ("i", "j", "k")
_ROW_NUMBERS = ("", "index", "unnamed: 0", "id", "point id", "cell id")


def read_named_list(text: str, lines: list[Line], separator: str, reading: Reading) -> Any:
    """The list under a header that names its columns, or None if the table is no such list."""
    if (found := _header(text, lines, separator, reading)) is None:
        return None
    titles, body = found
    names = [_UNIT.sub("", title) for title in titles]
    axes = _axis_columns(names, reading)
    wanted = reading.variable or reading.name
    clock = next((at for at, name in enumerate(names) if name.lower() in TIME_NAMES and name != wanted), None)
    body = [Line(line.number, line.cells + [""] * (len(names) - len(line.cells))) for line in body]
    for line in body:
        check_width(line, len(names))
    others = {name: at for at, name in enumerate(names) if at not in axes.values() and at != clock}
    for name in others:
        if name == wanted and names.count(name) > 1:
            raise InputError(f"it has {names.count(name)} columns named {name}")
    data = [name for name, at in others.items() if name.lower() not in _ROW_NUMBERS]
    data = [name for name in data if any(is_number(line.cells[others[name]]) for line in body)] or data
    if not others:
        raise InputError(f"its columns {', '.join(titles)} are coordinates, and it has none with values")
    if reading.variable in titles:
        others[str(reading.variable)] = titles.index(str(reading.variable))
    columns = [others[name] for name in reading.choose_members(others, data)]
    where = [*axes.values(), *([] if clock is None else [clock])]

    def cells(line: Line) -> list[str]:
        values = [line.cells[at] for at in columns]
        if reading.masked:
            values = ["nan" if is_gap(cell) else cell for cell in values]
        return [line.cells[at] for at in where] + values

    table = numbers([Line(line.number, cells(line)) for line in body], separator, reading.warn)
    rows = np.array([line.number for line in body])
    if not (finite := np.isfinite(table[:, : len(where)]).all(axis=1)).all():
        raise InputError(f"line {rows[finite.argmin()]} has a coordinate that is not finite")
    if clock is not None:
        times = np.unique(table[:, len(axes)])
        now = table[:, len(axes)] == times[reading.choose_time(times)]
        table, rows = table[now], rows[now]
    values = table[:, len(where) :].T
    are_indices = all(names[at].lower() in _INDICES for at in axes.values())
    places = table[:, : len(axes)].T
    places = places.astype(int) if are_indices and (places == places.round()).all() else places
    return _placed(dict(zip(axes, places, strict=True)), values, rows, reading) if axes else values


def read_unnamed_list(table: np.ndarray, body: list[Line], reading: Reading) -> Any:
    """The list whose first columns are x, y and z, or None if they do not look so."""
    ndim = len(sides(reading.shape))
    if (
        reading.count
        or table.shape[1] != ndim + 1
        or len(table) < 2
        or not np.isfinite(table[:, :ndim]).all()
    ):
        return None
    counts = [len(_distinct(column)) for column in table.T[:ndim]]
    if ndim == 1:
        steps = np.diff(np.sort(table[:, 0]))
        in_order = (np.diff(table[:, 0]) > 0).all() and reading.resample
        looks_so = in_order or np.ptp(steps) < 2 * _SLACK * steps.mean()
    else:
        looks_so = min(counts) > 1 and math.prod(counts) <= 4 * len(table) and 2 * max(counts) <= len(table)
    if not looks_so:
        return None
    rows = np.array([line.number for line in body])
    return _placed(dict(zip(AXES, table.T[:ndim], strict=False)), table.T[ndim:], rows, reading)


def _header(
    text: str, lines: list[Line], separator: str, reading: Reading
) -> tuple[list[str], list[Line]] | None:
    """The columns' titles and the rows below them. The titles may be in a comment, as NumPy writes them."""
    wanted = reading.variable or reading.name

    def is_header(cells: list[str]) -> bool:
        names = [_UNIT.sub("", cell) for cell in cells]
        if len(cells) < 2 or any(map(is_number, cells)):
            return False
        axes = _axis_columns(names, reading)
        if len(sides(reading.shape)) - bool(reading.count) > 1:
            return len(axes) > 1
        return bool(axes) or wanted in names

    def is_row(line: Line) -> bool:
        return sum(map(is_number, line.cells)) >= max(min(2, len(line.cells) - 1), 1)

    for at in range(min(len(lines), 200)):
        if is_header(lines[at].cells):
            body = lines[at + 1 :]
            # A line of units may follow, and a title may look like a header.
            if body and not any(map(is_number, body[0].cells)):
                if is_header(body[0].cells):
                    continue
                body = body[1:]
            if body and any(map(is_row, body[:3])):
                return lines[at].cells, body
    start = next((at for at, line in enumerate(lines) if all(map(is_number, line.cells))), None)
    if start is not None:
        above = text.split("\n", lines[start].number - 1)[:-1]
        for comment in (line.strip().lstrip("#% ") for line in above[::-1] if line.strip()[:1] in "#%"):
            for cells in (cells_of(comment, separator), re.split(r"[\s,;]+(?![(\[\s])", comment)):
                if len(cells) == len(lines[start].cells) and is_header(cells):
                    return cells, lines[start:]
    return None


def _axis_columns(names: Sequence[str], reading: Reading) -> dict[str, int]:
    """Which column is which axis. A column named x is preferred to one named, say, x_index."""
    found: dict[str, int] = {}
    plain = [
        (at, name.lower()) for at, name in enumerate(names) if name != (reading.variable or reading.name)
    ]
    for at, name in sorted(plain, key=lambda column: column[1] not in AXES):
        if match := _PARAVIEW.fullmatch(name):
            found.setdefault(AXES[int(match[1])], at)
        elif not re.search(r"\d|depth|height|alt|elev|lev", name):  # These may be data, as may y0, y1, y2.
            found |= {axis: at for axis in axes_in_name(name) if axis not in found}
    if not found:
        found = {AXES[_INDICES.index(name)]: at for at, name in plain if name in _INDICES}
    if len(names) == 2 and len(found) == 2 and len(sides(reading.shape)) == 1:  # A curve y(x)
        del found[max(found)]
    return dict(sorted(found.items()))


def _placed(columns: dict[str, np.ndarray], values: np.ndarray, rows: np.ndarray, reading: Reading) -> Any:
    """The values on the lattice of their coordinates. ``rows`` has each point's line in the file."""
    import xarray as xr

    columns = {axis: column for axis, column in columns.items() if np.ptp(column) > 0} or columns
    lattice = _on_the_grid(columns, reading) or {
        axis: _axis(axis, column, reading) for axis, column in columns.items()
    }
    shape = tuple(map(len, lattice.values()))
    if math.prod(shape) > 20 * len(rows) and not reading.fits((len(values), *shape)):
        raise InputError(
            f"its {len(rows):,} points do not lie on a lattice: their coordinates take "
            f"{' × '.join(map(str, shape))} values; interpolate them to the grid first"
        )
    reading.check_memory((len(values), *shape), 48)
    index = [np.searchsorted((at[1:] + at[:-1]) / 2, columns[axis]) for axis, at in lattice.items()]
    flat = np.ravel_multi_index(index, shape)

    def place(at: int) -> str:
        along = zip(lattice.items(), np.unravel_index(at, shape), strict=True)
        return ", ".join(f"{axis} = {points[index]:g}" for (axis, points), index in along)

    counts = np.bincount(flat, minlength=math.prod(shape))
    if counts.max() > 1:
        first, second = rows[flat == counts.argmax()][:2]
        raise InputError(f"lines {first} and {second} both give the point {place(int(counts.argmax()))}")
    if not counts.all() and not reading.masked:
        raise InputError(
            f"no line gives the point {place(int(counts.argmin()))}; {(counts == 0).sum():,} of the "
            f"{counts.size:,} points that its coordinates span are missing"
        )
    found = np.full((len(values), counts.size), np.nan)
    found[:, flat] = values
    array = xr.DataArray(found.reshape(-1, *shape), lattice, ("member", *lattice), attrs={AT_POINTS: True})
    return array if len(values) > 1 else array[0]


def _on_the_grid(columns: dict[str, np.ndarray], reading: Reading) -> dict[str, np.ndarray] | None:
    """The grid's own points, if the list may cover only the material and lies on them."""
    grid = reading.grid
    if grid is None or not reading.masked or reading.resample or tuple(columns) != grid.axes:
        return None
    if any(column.dtype.kind == "i" for column in columns.values()):
        return None
    points = grid.coordinates()
    for (axis, column), size, step in zip(columns.items(), grid.shape, grid.spacing, strict=True):
        cells = (column - points[axis][0]) / step
        if abs(cells - cells.round()).max() > _SLACK or cells.min() < -0.5 or cells.max() > size - 0.5:
            return None
    return points


def _distinct(column: np.ndarray) -> np.ndarray:
    """The different values, where those that differ only by rounding count as one."""
    points = np.unique(column)
    steps = np.diff(points)
    return points[np.r_[True, steps > 1e-3 * steps.max(initial=0)]]


def _axis(axis: str, column: np.ndarray, reading: Reading) -> np.ndarray:
    """The points of the lattice along an axis, with those that an even spacing implies."""
    points, grid = _distinct(column), reading.grid
    if len(points) < 3 or grid is None or points.dtype.kind == "i":
        return points
    steps = np.diff(points)
    typical = np.median(steps[steps < 1.5 * steps.min()])
    cells = np.r_[0, np.cumsum(np.rint(steps / typical))]
    step = np.ptp(points) / cells[-1]
    if abs(points[0] + step * cells - points).max() > _SLACK * step:
        return points
    first, last = 0, cells[-1]
    if reading.resample and reading.masked and axis in grid.axes:
        # The list may cover only the material, and is then continued to the sides of the box.
        low, length = grid.origin[AXES.index(axis)], grid.length[AXES.index(axis)]
        before, after = (points[0] - low) / step, (low + length - points[-1]) / step
        if min(before, after) > -_SLACK:
            first, last = -math.floor(before + _SLACK), last + max(math.ceil(after - _SLACK) - 1, 0)
    elif not reading.masked and len(points) < last + 1 and (reading.resample or len(points) in grid.shape):
        return points  # They are unevenly spaced, and none is missing.
    return points[0] + step * np.arange(first, last + 1)
