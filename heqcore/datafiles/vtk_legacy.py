"""Structured points in VTK's older format (.vtk), as text or binary."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any, BinaryIO
from urllib.parse import unquote

import numpy as np

from heqcore.datafiles.reading import Reading
from heqcore.datafiles.vtk_image import (
    NOT_AN_IMAGE,
    Lattice,
    VtkArray,
    check_header,
    chosen_array,
    directions,
)
from heqcore.errors import InputError

_TYPES = {
    **{"float": "f4", "double": "f8", "signed_char": "i1", "vtkidtype": "i4", "bit": "u1"},
    **{"vtktypeint64": "i8", "vtktypeuint64": "u8"},
    **{
        f"{prefix}{name}": f"{kind}{size}"
        for name, size in (("char", 1), ("short", 2), ("int", 4), ("long", 8))
        for prefix, kind in (("", "i"), ("unsigned_", "u"))
    },
}
_COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1}
_CUT_SHORT = "it is damaged or cut short: an array has too few values"


def read_vtk(reading: Reading) -> Any:
    with reading.path.open("rb") as file:
        if b"vtk datafile" not in file.readline(1000).lower():
            raise InputError("it does not begin with '# vtk DataFile', as a legacy VTK file does")
        file.readline(100_000)
        parser = _Parser(file, reading)
        parser.parse()
        lattice = Lattice(parser.points, parser.origin, list(parser.signs * parser.spacing))
        return chosen_array(lattice, parser.arrays, reading)


class _Parser:
    """Finds where each array is, and loads none."""

    def __init__(self, file: BinaryIO, reading: Reading) -> None:
        self._file, self._reading = file, reading
        self._is_binary = [word.upper() for word in self._words()] == ["BINARY"]
        self._on_cells: bool | None = None
        self._tuples = 0
        self.points: tuple[int, ...] = ()
        self.origin, self.spacing, self.signs = [0.0] * 3, [1.0] * 3, np.ones(3)
        self.arrays: dict[str, list[VtkArray]] = defaultdict(list)

    def _words(self) -> list[str]:
        """The next line that says something. A block of metadata lasts until an empty line."""
        while line := self._file.readline(100_000):
            if line.strip().upper() == b"METADATA":
                while self._file.readline(100_000).strip():
                    pass
            elif line.strip():
                return line.decode(errors="replace").split()
        return []

    def parse(self) -> None:
        while words := self._words():
            match [words[0].upper(), *words[1:]]:
                case ["DATASET", kind]:
                    if kind.upper() != "STRUCTURED_POINTS":
                        raise InputError(f"it holds a {kind}, {NOT_AN_IMAGE}")
                case ["DIMENSIONS", _, _, _]:
                    self.points = tuple(map(int, words[1:]))
                    check_header(self.points, self._reading)
                case ["ORIGIN", _, _, _]:
                    self.origin = list(map(float, words[1:]))
                case ["SPACING" | "ASPECT_RATIO", _, _, _]:
                    self.spacing = list(map(float, words[1:]))
                case ["DIRECTION", *matrix]:
                    self.signs = directions(list(map(float, matrix)))
                case ["POINT_DATA" | "CELL_DATA" as where, count]:
                    self._on_cells, self._tuples = where == "CELL_DATA", int(count)
                    needed = math.prod(max(size - self._on_cells, 1) for size in self.points)
                    if self._tuples != needed or not self.points:
                        raise InputError(
                            f"it has {where} {count}, but DIMENSIONS {self.points} need {needed}"
                        )
                case ["SCALARS", name, kind, *components]:
                    start = self._file.tell()
                    if self._file.readline(1000).strip()[:12].upper() != b"LOOKUP_TABLE":
                        self._file.seek(start)
                    self._add(name, int(components[0]) if components else 1, self._tuples, kind)
                case ["COLOR_SCALARS", name, components]:  # VTK saves any scalars of one byte so.
                    self._add(name, int(components), self._tuples, "colour")
                case ["TEXTURE_COORDINATES", name, components, kind]:
                    self._add(name, int(components), self._tuples, kind)
                case ["LOOKUP_TABLE", _, count]:
                    self._pass(4 * int(count), "colour")
                case ["FIELD", _, count]:
                    for _ in range(int(count)):
                        if len(entry := self._words()) == 4:
                            self._add(entry[0], int(entry[1]), int(entry[2]), entry[3])
                case [keyword, name, kind] if keyword in _COMPONENTS:
                    self._add(name, _COMPONENTS[keyword], self._tuples, kind)
                case _:
                    raise InputError(
                        f"{' '.join(words)[:40]!r} is no keyword of VTK's; the array above it may have more "
                        "values than its header says"
                    )

    def _add(self, name: str, components: int, tuples: int, kind: str) -> None:
        if kind.lower() == "string":
            return self._pass_texts(components * tuples)
        load = self._pass(components * tuples, kind.lower())
        if self._on_cells is not None and tuples == self._tuples:
            self.arrays[unquote(name)].append(VtkArray(self._on_cells, components, load))

    def _pass(self, count: int, kind: str) -> Callable[[], np.ndarray]:
        """Move past an array, and give what loads it."""
        if kind not in _TYPES and kind != "colour":
            raise InputError(f"it has an array of the unknown type {kind}")
        start = self._file.tell()
        if self._is_binary:
            size = (count + 7) // 8 if kind == "bit" else count * int(_TYPES.get(kind, "u1")[1])
            if self._file.seek(size, 1) > self._reading.path.stat().st_size:
                raise InputError(_CUT_SHORT)
        else:
            left = count
            while left > 0 and (line := self._file.readline()):
                left -= len(line.split())
            if left:
                raise InputError(_CUT_SHORT if left > 0 else "an array has more values than its header says")
        return functools.partial(self._load, start, self._file.tell(), count, kind)

    def _pass_texts(self, count: int) -> None:
        for _ in range(count):
            if not (first := self._file.read(1) if self._is_binary else self._file.readline()):
                raise InputError(_CUT_SHORT)
            if self._is_binary:  # The first two bits tell how many bytes hold the text's length.
                rest = self._file.read((7, 3, 1, 0)[first[0] >> 6])
                self._file.seek(int.from_bytes(bytes([first[0] & 63]) + rest), 1)

    def _load(self, start: int, end: int, count: int, kind: str) -> np.ndarray:
        self._file.seek(start)
        data, dtype = self._file.read(end - start), _TYPES.get(kind, "u1")
        if self._is_binary:
            values = np.frombuffer(data, f">{dtype}")
            return np.unpackbits(values, count=count) if kind == "bit" else values
        values = np.array(data.upper().replace(b"D", b"E").split(), float)
        if kind == "colour":
            return np.rint(255 * values).astype(dtype)
        return values if dtype[0] == "f" else values.astype(int)
