"""A table of numbers in text: a row for each x and a column for each y. Text may stand above it."""

import csv
import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from heqcore.errors import InputError

# A spreadsheet's error value, such as #N/A or #DIV/0!, begins as a comment does.
_ERROR_VALUE = r"#(N/?[ADV]|[A-ZÀ-Þ¡¿]+(/0)?[!?]|#{2,}(?=[,;\t|] *[-+0-9]))"
_COMMENT = re.compile(rf"\s*(?!{_ERROR_VALUE}([,;\t|]| +[-+0-9#]| *$))[#%]")
_MISSING = re.compile(rf"{_ERROR_VALUE}|<?n[./]?[ad]\.?>?|null|none|nil|missing|[-–—?.*#]*", re.IGNORECASE)
_STARTS_WITH_WORD = re.compile(r"\W*[^\W\d]")
# Digits with marks or single letters among them, as in 1'234, 5% or 1.0D-01.
_LIKE_A_NUMBER = re.compile(r"\W*\d(?!.*[^\W\d]{2}).*")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'’ ]\d{2,3})*[.,'’ ]\d{3}([.,]\d*)?")
_GROUPED_BY = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}") for mark in ",."}
_TENS_OR_HUNDREDS = re.compile(r"[-+]?[1-9]\d\d?")
_SPACED_DECIMAL_COMMAS = re.compile(r"(?=.*,)[-+\deE]+(,\d[-+\deE]*)?( +[-+\deE]+(,\d[-+\deE]*)?)+")


class _Line(NamedTuple):
    number: int
    cells: list[str]


def read_table(text: str, shape: tuple[int, ...], warn: Callable[[str], None]) -> np.ndarray:
    """The numbers in ``text``, which is meant for a grid of this ``shape``."""
    separator, lines = _split(text)
    start = next((at for at, line in enumerate(lines) if all(map(_is_number, line.cells))), len(lines))
    above, body = lines[:start], lines[start:]
    width = len(lines[-1].cells) if lines else 0
    for line in above:
        _check_title(line, width, math.prod(shape) - len(body) * width, warn)
    if not body:
        raise InputError("it holds no numbers")
    mark = _decimal_mark(body, separator, warn)
    rows: list[np.ndarray] = []
    for line in body:
        try:
            rows.append(np.array([cell.replace(mark, ".") for cell in line.cells], dtype=float))
        except ValueError:
            raise _not_a_number(line, mark) from None
        if len(rows[-1]) != len(rows[0]):
            raise InputError(
                f"line {line.number} has {len(rows[-1])} values, but those above have {len(rows[0])}"
            )
    return np.array(rows)


def _split(text: str) -> tuple[str, list[_Line]]:
    """The separator, as the last row shows it, and the lines that are neither empty nor comments."""
    numbered = enumerate(text.replace("−", "-").split("\n"), 1)
    lines = [(number, line) for number, line in numbered if line.strip(' \t,;"') and not _COMMENT.match(line)]
    last = next((line.strip() for _, line in reversed(lines) if re.search(r"\d", line)), "")
    separator = next((mark for mark in ";\t|," if mark in last), " ")
    if _SPACED_DECIMAL_COMMAS.fullmatch(last):
        separator = " "

    def cells(line: str) -> list[str]:
        reader = csv.reader([line.strip(" ").rstrip(separator)], delimiter=separator, skipinitialspace=True)
        return [cell.strip() for cell in next(reader)] or [""]

    return separator, [_Line(number, cells(line)) for number, line in lines]


def _is_number(cell: str, mark: str = ",") -> bool:
    try:
        float(cell.replace(mark, "."))
    except ValueError:
        return False
    return True


def _not_a_number(line: _Line, mark: str = ",") -> InputError:
    cell = next(cell for cell in line.cells if not _is_number(cell, mark))
    hint = ""
    if _GROUPED.fullmatch(cell):
        hint = "; save the table with decimal points, and with no marks or spaces that group digits"
    elif _is_number(cell):
        hint = "; other values have a decimal point, and a table takes one decimal mark throughout"
    return InputError(f"line {line.number}: {cell[:40]!r} is not a number{hint}")


def _check_title(line: _Line, width: int, lacking: int, warn: Callable[[str], None]) -> None:
    """Refuse a line above the table that is a row with a bad cell, and warn of one that could be.

    Without the line, the table has ``width`` columns and is ``lacking`` so many values for the grid.
    """
    others = [cell for cell in line.cells if not _is_number(cell)]
    numbers = len(line.cells) - len(others)
    words = [cell for cell in others if not (_MISSING.fullmatch(cell) or _LIKE_A_NUMBER.fullmatch(cell))]
    could_be_row = len(line.cells) == width and len(words) <= numbers
    completes_table = len(line.cells) == width == lacking and (numbers or width == 1)
    has_gap = numbers and all(map(_MISSING.fullmatch, others))
    starts_as_row = numbers and not _STARTS_WITH_WORD.match(" ".join(line.cells))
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


def _decimal_mark(body: list[_Line], separator: str, warn: Callable[[str], None]) -> str:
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
    if (comma := first(lambda cell: "," in cell and _is_number(cell))) and may_group(","):
        number, cell = comma
        raise InputError(
            f"line {number}: {cell!r} may be {cell.replace(',', '.')} or {cell.replace(',', '')}, as no "
            "value shows whether the commas are decimal marks or group digits (thousands); replace them "
            "with decimal points, or remove them"
        )
    return ","
