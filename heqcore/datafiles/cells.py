"""The cells of a table in text, and the numbers in them. Text may stand above it."""

import csv
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from heqcore.datafiles.reading import Warn
from heqcore.errors import InputError

# A spreadsheet's error value, such as #N/A or #DIV/0!, begins as a comment does.
_ERROR_VALUE = r"#(N/?[ADV]|[A-ZÀ-Þ¡¿]+(/0)?[!?]|#{2,}(?=[,;\t|] *[-+0-9]))"
_COMMENT = re.compile(rf"\s*(?!{_ERROR_VALUE}([,;\t|]| +[-+0-9#]| *$))([#%]|```)")
_MISSING = re.compile(rf"{_ERROR_VALUE}|<?n[./]?[ad]\.?>?|null|none|nil|missing|[-–—?.*#]*", re.IGNORECASE)
_STARTS_WITH_WORD = re.compile(r"\W*[^\W\d]")
# Digits with marks or single letters among them, as in 1'234 or 5%.
_LIKE_A_NUMBER = re.compile(r"\W*\d(?!.*[^\W\d]{2}).*")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'’ ]\d{2,3})*[.,'’ ]\d{3}([.,]\d*)?")
_GROUPED_BY = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}") for mark in ",."}
_TENS_OR_HUNDREDS = re.compile(r"[-+]?[1-9]\d\d?")
_SPACED_DECIMAL_COMMAS = re.compile(r"(?=.*,)[-+\deE]+(,\d[-+\deE]*)?( +[-+\deE]+(,\d[-+\deE]*)?)+")
# Fortran marks an exponent with D or Q, and leaves the letter out if the exponent has three digits.
_FORTRAN = re.compile(r"([-+]?[\d.]+)[dDqQ]([-+]?\d+)|([-+]?\d?\.\d+)([-+]\d{3})")


class Line(NamedTuple):
    number: int
    cells: list[str]


def plain_table(lines: list[Line], separator: str, size: int, warn: Warn) -> np.ndarray:
    """The numbers below any titles, which are meant for a grid with ``size`` points."""
    start = first_row(lines)
    above, body = lines[:start], lines[start:]
    width = len(lines[-1].cells) if lines else 0
    for line in above:
        _check_title(line, width, size - len(body) * width, warn)
    if not body:
        raise InputError("it holds no numbers")
    return numbers(body, separator, warn)


def first_row(lines: list[Line]) -> int:
    """The index of the first line that has only numbers."""
    rows = (at for at, line in enumerate(lines) if all(map(is_number, line.cells)))
    return next(rows, len(lines))


def numbers(body: list[Line], separator: str, warn: Warn) -> np.ndarray:
    mark = _decimal_mark(body, separator, warn)
    rows: list[list[float]] = []
    for line in body:
        try:
            rows.append([to_number(cell, mark) for cell in line.cells])
        except ValueError:
            raise _not_a_number(line, mark) from None
        check_width(line, len(rows[0]))
    return np.array(rows)


def check_width(line: Line, width: int) -> None:
    if len(line.cells) != width:
        raise InputError(f"line {line.number} has {len(line.cells)} values, but those above have {width}")


def is_gap(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def split(text: str, separator: str | None = None) -> tuple[str, list[Line]]:
    """The separator, as the last row shows it, and the lines that are neither empty nor comments."""
    numbered = enumerate(text.replace("−", "-").split("\n"), 1)
    lines = [(number, line) for number, line in numbered if line.strip(' \t,;"') and not _COMMENT.match(line)]
    last = next((line.strip() for _, line in reversed(lines) if re.search(r"\d", line)), "")
    if separator is None:
        marks = "" if _SPACED_DECIMAL_COMMAS.fullmatch(last) else ";\t|,"
        separator = next((mark for mark in marks if mark in last), " ")
    return separator, [Line(number, cells_of(line, separator)) for number, line in lines]


def cells_of(line: str, separator: str) -> list[str]:
    reader = csv.reader([line.strip(" ").rstrip(separator)], delimiter=separator, skipinitialspace=True)
    return [cell.strip() for cell in next(reader)] or [""]


def to_number(cell: str, mark: str) -> float:
    cell = cell.replace(mark, ".")
    try:
        return float(cell)
    except ValueError:
        if parts := _FORTRAN.fullmatch(cell):
            return float("e".join(filter(None, parts.groups())))
        raise


def is_number(cell: str, mark: str = ",") -> bool:
    try:
        to_number(cell, mark)
    except ValueError:
        return False
    return True


def _not_a_number(line: Line, mark: str = ",") -> InputError:
    cell = next(cell for cell in line.cells if not is_number(cell, mark))
    hint = ""
    if _GROUPED.fullmatch(cell):
        hint = "; save the table with decimal points, and with no marks or spaces that group digits"
    elif is_number(cell):
        hint = "; other values have a decimal point, and a table takes one decimal mark throughout"
    return InputError(f"line {line.number}: {cell[:40]!r} is not a number{hint}")


def _check_title(line: Line, width: int, lacking: int, warn: Warn) -> None:
    """Refuse a line above the table that is a row with a bad cell, and warn of one that could be.

    Without the line, the table has ``width`` columns and is ``lacking`` so many values for the grid.
    """
    others = [cell for cell in line.cells if not is_number(cell)]
    numeric = len(line.cells) - len(others)
    words = [cell for cell in others if not (_MISSING.fullmatch(cell) or _LIKE_A_NUMBER.fullmatch(cell))]
    could_be_row = len(line.cells) == width and len(words) <= numeric
    completes_table = len(line.cells) == width == lacking and (numeric or width == 1)
    has_gap = numeric and all(map(_MISSING.fullmatch, others))
    starts_as_row = numeric and not _STARTS_WITH_WORD.match(" ".join(line.cells))
    if (
        has_gap
        or completes_table
        or (could_be_row and starts_as_row)
        or (lacking > 0 and (could_be_row or starts_as_row))
    ):
        raise _not_a_number(line)
    if could_be_row and any(map(str.isalnum, "".join(line.cells))):
        warn(
            f"line {line.number} is taken as a title, since {others[0][:40]!r} is not a number, but it looks "
            "like a row of the table; if it is a title, begin it with #"
        )


def _decimal_mark(body: list[Line], separator: str, warn: Warn) -> str:
    """A comma inside a cell is a decimal mark, provided that some cell shows that it groups no digits."""

    def first(test: Callable[[str], object]) -> tuple[int, str] | None:
        return next(((line.number, cell) for line in body for cell in line.cells if test(cell)), None)

    def may_group(mark: str) -> bool:
        return not first(lambda cell: mark in cell and not _GROUPED_BY[mark].fullmatch(cell))

    if point := first(lambda cell: "." in cell):
        # 2.738 is an everyday number, but semicolons come from places where points group digits.
        grouping = separator != "," and may_group(".")
        if grouping and (separator == ";" or first(_TENS_OR_HUNDREDS.fullmatch)):
            warn(
                f"line {point[0]}: the point in {point[1]!r} is taken as a decimal mark, but all the points "
                "may group digits; if they do, remove them, and if not, add a 0 after this value"
            )
        return "."
    if (comma := first(lambda cell: "," in cell and is_number(cell))) and may_group(","):
        number, cell = comma
        raise InputError(
            f"line {number}: {cell!r} may be {cell.replace(',', '.')} or {cell.replace(',', '')}, as no "
            "value shows whether the commas are decimal marks or group digits (thousands); replace them "
            "with decimal points, or remove them"
        )
    return ","
