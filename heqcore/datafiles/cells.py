"""The cells of a table in text, and the numbers in them."""

import contextlib
import io
import re
from typing import TYPE_CHECKING

import numpy as np

from heqcore.datafiles.reading import Warn
from heqcore.errors import InputError
from heqcore.machine import check_fit
from heqcore.text import SAVE_AS_UTF8

if TYPE_CHECKING:
    import pandas as pd

# Titles and headers are looked for in this many lines.
_HEAD = 1000
# A spreadsheet's error value, such as #N/A or #DIV/0!, begins as a comment does.
_ERROR_VALUE = r"#(N/?[ADV]|[A-ZÀ-Þ¡¿]+(/0)?[!?]|#{2,}(?=[,;\t|] *[-+0-9]))"
_COMMENT = re.compile(rf"\s*(?!{_ERROR_VALUE}([,;\t|]| +[-+0-9#]| *$))([#%]|```)")
GAP = re.compile(rf"{_ERROR_VALUE}|<?n[./]?[ad]\.?>?|null|none|nil|missing|[-–—?.*#]*", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'’ ]\d{2,3})*[.,'’ ]\d{3}([.,]\d*)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_SPACED_DECIMAL_COMMAS = re.compile(r"[-+\deE]+(,\d[-+\deE]*)?( +[-+\deE]+(,\d[-+\deE]*)?)+")
# Fortran marks an exponent with D or Q, and leaves the letter out if the exponent has three digits.
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dDqQ]|(?<=\d)(?=[-+]\d{3}$)")


class Table:
    """``cells`` has the text of each line that is neither empty nor a comment, by the line's number.

    ``head`` has the first of them as lists, with no empty cells at their ends.
    """

    def __init__(self, text: str, warn: Warn, separator: str | None = None) -> None:
        import pandas as pd

        self.lines, self._warn = dict(enumerate(text.replace("−", "-").split("\n"), 1)), warn
        lines = {n: s for n, s in self.lines.items() if s.strip(' \t,;|"') and not _COMMENT.match(s)}
        last = next((line for line in reversed(lines.values()) if re.search(r"\d", line)), "")
        if not last or "\0" in text[:4]:
            raise InputError("it holds no numbers" if not last else f"it is not plain text; {SAVE_AS_UTF8}")
        last = re.sub(r'"[^"]*"', "0", last).strip()
        marks = "" if _SPACED_DECIMAL_COMMAS.fullmatch(last) else ";\t|,"
        self._separator = separator = separator or next((mark for mark in marks if mark in last), " ")
        width = max(len(line.split(separator.strip(" ") or None)) for line in lines.values())
        check_fit(24 * width * len(lines), "the table")
        numbered = io.StringIO("\n".join(f"{number}{separator}{line}" for number, line in lines.items()))
        options = {"names": range(-1, width), "dtype": object, "na_filter": False, "skipinitialspace": True}
        try:
            cells = pd.read_csv(numbered, sep=separator.replace(" ", r"\s+"), **options).map(str.strip)
        except pd.errors.ParserError:
            raise InputError("a cell begins with a quotation mark that is never closed") from None
        cells.index = cells.pop(-1).astype(int)
        self.cells = cells.loc[:, (cells != "").any().cummax()]
        rows = zip(cells.index, self.cells[:_HEAD].to_numpy(), strict=False)
        self.head = {number: list(row[: len(np.trim_zeros(row != "", "b"))]) for number, row in rows}

    def numbers(self, part: "pd.DataFrame") -> np.ndarray:
        """The numbers in a part of the cells."""
        mark = self._decimal_mark(part)
        with contextlib.suppress(ValueError):
            return np.array(part.map(to_number, mark=mark), float)
        number = part.map(is_number, mark=mark).all(axis=1).idxmin()
        row = trimmed(part.loc[[number]]).to_numpy()[0]
        if 0 < len(row) < part.shape[1] and all(map(is_number, row)):
            raise InputError(f"line {number} has {len(row)} values, but needs {part.shape[1]}")
        raise not_a_number(number, list(part.loc[number]), mark)

    def _decimal_mark(self, part: "pd.DataFrame") -> str:
        """A comma inside a cell is a decimal mark, provided that some cell shows that it groups no digits."""
        cells = part.to_numpy().ravel()
        mark = "." if any("." in cell for cell in cells) else ","
        marked = [at for at, cell in enumerate(cells) if mark in cell]
        if not marked or not all(_THOUSANDS.fullmatch(cells[at]) for at in marked):
            return mark
        number, cell = part.index[marked[0] // part.shape[1]], cells[marked[0]]
        if mark == ",":
            raise InputError(
                f"line {number}: {cell!r} may be {cell.replace(',', '.')} or {cell.replace(',', '')}, as the "
                "commas may group digits (thousands); replace them with decimal points, or remove them"
            )
        # 2.738 is an everyday number, but semicolons come from places where points group digits.
        has_hundreds = any(re.fullmatch(r"[-+]?[1-9]\d\d?", cell) for cell in cells)
        if self._separator == ";" or (self._separator != "," and has_hundreds):
            self._warn(
                f"line {number}: the point in {cell!r} is taken as a decimal mark, but all the points "
                "may group digits; if they do, remove them, and if not, add a 0 after this value"
            )
        return mark


def trimmed(part: "pd.DataFrame") -> "pd.DataFrame":
    """Without the empty columns on its right."""
    return part.iloc[:, : len(np.trim_zeros((part.to_numpy() != "").any(axis=0), "b"))]


def to_number(cell: str, mark: str = ",") -> float | str:
    """The number, or the text itself if it is none."""
    try:
        return float(cell.replace(mark, "."))
    except ValueError:
        plain = _FORTRAN_EXPONENT.sub("e", cell) if re.search("[.dDqQ]", cell) else cell
        return cell if plain == cell else to_number(plain, mark)


def is_number(cell: str, mark: str = ",") -> bool:
    return isinstance(to_number(cell, mark), float)


def not_a_number(number: int, row: list[str], mark: str = ",") -> InputError:
    cell = max((cell for cell in row if not is_number(cell, mark)), key=bool)
    hint = "" if cell else "; fill the cell, or if it is a header's corner, give labels in order on each side"
    if _GROUPED.fullmatch(cell):
        hint = "; save the table with decimal points, and with no marks or spaces that group digits"
    elif is_number(cell):
        hint = "; other values have a point, and a table takes one decimal mark and none that groups digits"
    return InputError(f"line {number}: {cell[:40]!r} is not a number{hint}")
