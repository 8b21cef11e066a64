"""VTK's XML image data (.vti): as text, in base 64 or appended, and compressed or not."""

import base64
import functools
import lzma
import math
import re
import zlib
from collections import defaultdict
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from heqcore.datafiles.reading import Reading, Shape
from heqcore.datafiles.vtk_image import (
    NOT_AN_IMAGE,
    Lattice,
    VtkArray,
    check_header,
    chosen_array,
    directions,
)
from heqcore.errors import InputError
from heqcore.machine import check_fit

_NUMBER_TYPE = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")


def read_vti(reading: Reading) -> Any:
    with reading.path.open("rb") as file:
        head = file.read(65536)
    if (kind := re.search(rb"""<VTKFile[^>]*\stype=["'](\w+)""", head)) is None:
        raise InputError("it is not a VTK file in XML")
    if kind[1] != b"ImageData":
        raise InputError(f"it holds {kind[1].decode()}, {NOT_AN_IMAGE}")
    if b"<!DOCTYPE" in head[: kind.start()] or head.find(b"<VTKFile") < kind.start():
        raise InputError("it declares a document type, whose entities are never expanded; remove that")
    if extent := re.search(rb"""WholeExtent=["']([-\d\s]+)""", head):
        check_header(_extent(extent[1].decode())[1], reading)
    check_fit(4 * reading.path.stat().st_size, "the file")
    document = _Document(reading.path.read_bytes())
    image = document.root.find("ImageData")
    if image is None:
        raise InputError("it has no ImageData element")
    start, points = _extent(image.attrib["WholeExtent"])
    signs = directions(_floats(image.get("Direction", "1 0 0 0 1 0 0 0 1")))
    spacing = signs * _floats(image.get("Spacing", "1 1 1"))
    lattice = Lattice(points, _floats(image.get("Origin", "0 0 0")) + start * spacing, spacing)

    pieces: dict[tuple[str, bool], list[tuple[str, Element]]] = defaultdict(list)
    for piece in image.iterfind("Piece"):
        for on_cells, group in enumerate(("PointData", "CellData")):
            for element in piece.iterfind(f"{group}/DataArray"):
                if _NUMBER_TYPE.fullmatch(element.get("type", "")):
                    pieces[element.get("Name", ""), bool(on_cells)].append((piece.attrib["Extent"], element))

    def load(name: str, on_cells: bool, components: int) -> np.ndarray:
        shape = lattice.shape(on_cells)[::-1]
        dtype = pieces[name, on_cells][0][1].attrib["type"].lower()
        whole, filled = np.zeros((*shape, components), dtype), np.zeros(shape, bool)
        for text, element in pieces[name, on_cells]:
            corner, sizes = _extent(text)
            own = lattice._replace(points=sizes).shape(on_cells)[::-1]
            place = tuple(slice(at, at + size) for at, size in zip((corner - start)[::-1], own, strict=True))
            if filled[place].shape != own:
                raise InputError(f"a piece of {name} lies outside the image")
            whole[place] = document.values(element, math.prod(own) * components).reshape(*own, components)
            filled[place] = True
        if not filled.all():
            raise InputError(f"its pieces hold only a part of {name}, as in one file of a parallel set")
        return whole

    arrays = defaultdict(list)
    for (name, on_cells), ((_, element), *_) in pieces.items():
        components = int(element.get("NumberOfComponents", 1))
        arrays[name].append(
            VtkArray(on_cells, components, functools.partial(load, name, on_cells, components))
        )
    return chosen_array(lattice, arrays, reading)


def _floats(text: str) -> Any:
    return np.array(text.split(), float)


def _extent(text: str) -> tuple[np.ndarray, Shape]:
    """The index of the first point, and the number of points."""
    first, last = np.array(text.split(), int).reshape(3, 2).T
    return first, tuple((last - first + 1).tolist())


class _Document:
    def __init__(self, content: bytes) -> None:
        self._appended, self._is_raw = memoryview(b""), True
        # Raw bytes are no XML, so they are cut off before the rest is parsed.
        if tag := re.search(rb"<AppendedData([^>]*)>\s*_", content):
            end = content.rfind(b"</AppendedData>")
            self._appended = memoryview(content)[tag.end() : end if end > 0 else None]
            self._is_raw = b"base64" not in tag[1]
            content = content[: tag.start()] + b"</VTKFile>"
        try:
            self.root = ElementTree.fromstring(content)
        except ElementTree.ParseError as error:
            raise InputError(f"it is damaged or cut short ({error})") from None
        self._word = self._type(self.root.get("header_type", "UInt32"))

    def _type(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder(">" if self.root.get("byte_order") == "BigEndian" else "<")

    def values(self, element: Element, count: int) -> np.ndarray:
        dtype = self._type(element.attrib["type"])
        text = " ".join([element.text or "", *(child.tail or "" for child in element)])
        if element.get("format") == "ascii":
            values = np.array(text.split(), float).astype(dtype)
        else:
            data = _from_base64(text.encode()) if element.get("format") == "binary" else self._at(element)
            unpacked = self._unpacked(data, count * dtype.itemsize)
            values = np.frombuffer(unpacked, dtype, len(unpacked) // dtype.itemsize)
        if values.size != count:
            raise InputError(
                f"{element.get('Name')} has {values.size:,} values, but the extent needs {count:,}; the file "
                "is damaged or cut short"
            )
        return values

    def _at(self, element: Element) -> bytes | memoryview:
        start = int(element.attrib["offset"])
        if self._is_raw:
            return self._appended[start:]
        offsets = (int(other.get("offset", 0)) for other in self.root.iter())
        end = min((offset for offset in offsets if offset > start), default=None)
        return _from_base64(bytes(self._appended[start:end]))

    def _unpacked(self, data: bytes | memoryview, size: int) -> bytes | memoryview:
        """The bytes after their header. Compressed blocks are never unpacked beyond the ``size`` expected."""
        word = self._word.itemsize
        if not (compressor := self.root.get("compressor")):
            return data[word : word + int(np.frombuffer(data, self._word, 1)[0])]
        blocks, full, last = np.frombuffer(data, self._word, 3).tolist()
        if (said := (blocks - 1) * full + (last or full)) != size or not full:
            raise InputError(f"an array would unpack to {said:,} bytes, but the extent needs {size:,}")
        at, parts = word * (3 + blocks), []
        for index, packed in enumerate(np.frombuffer(data, self._word, blocks, 3 * word).tolist()):
            parts.append(_decompress(compressor, data[at : at + packed], min(full, size - index * full)))
            at += packed
        return b"".join(parts)


def _from_base64(text: bytes) -> bytes:
    """A header and its data may be encoded one after the other, each with its own padding."""
    return b"".join(base64.b64decode(part + b"==") for part in b"".join(text.split()).split(b"=") if part)


def _decompress(compressor: str, block: bytes | memoryview, size: int) -> bytes:
    if compressor == "vtkZLibDataCompressor":
        return zlib.decompressobj().decompress(block, size)
    if compressor == "vtkLZMADataCompressor":
        return lzma.LZMADecompressor().decompress(block, size)
    if compressor == "vtkLZ4DataCompressor":
        from numcodecs import LZ4  # It comes with zarr.

        return bytes(LZ4().decode(size.to_bytes(4, "little") + bytes(block)))
    raise InputError(f"its compressor {compressor} is unknown; save it with ZLib")
