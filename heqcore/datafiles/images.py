"""PNG and TIFF images, and stacks of them, with x to the right, y upward and the pages along z."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from heqcore.datafiles.levels import Picture
from heqcore.datafiles.pixels import Page, Pixels, png_page
from heqcore.datafiles.reading import RESAMPLE, Reading, sides
from heqcore.datafiles.slices import check_numbering
from heqcore.datafiles.tiff import tiff_pages
from heqcore.errors import InputError

_GREY = 0x010101  # A grey level times this is its colour.


def read_image(reading: Reading) -> Picture:
    with _pages(reading.path, reading, is_slice=False) as pages:
        _check_size(pages[0].width, pages[0].height, len(pages), reading)
        for at, page in enumerate(pages):
            _check_alike(page, pages[0], f"page {at}", "page 0")
        return _stacked([_picture(page.decode(), reading) for page in pages], reading)


def read_slices(reading: Reading, files: Sequence[Path]) -> Picture:
    check_numbering(files, reading.warn)
    if (index := reading.choose_index("page", len(files))) is not None:
        files = [files[index]]
    pictures: list[Picture] = []
    for file in files:
        try:
            with _pages(file, reading, is_slice=True) as pages:
                if len(pages) > 1:
                    raise InputError("it holds several images, but a slice must be just one")
                if not pictures:
                    first = pages[0]
                    _check_size(first.width, first.height, len(files), reading)
                _check_alike(pages[0], first, "it", files[0].name)
                pictures.append(_picture(pages[0].decode(), reading))
        except (OSError, ValueError, SyntaxError) as error:
            raise InputError(f"{file.name}: {error}") from None
    return _stacked(pictures, reading)


@contextlib.contextmanager
def _pages(path: Path, reading: Reading, is_slice: bool) -> Iterator[list[Page]]:
    if reading.count and reading.count > 1:
        raise InputError("an image starts a family as a map of its grains, with labels: true")
    with path.open("rb") as file:
        signature = file.read(4)
    if signature[:2] in (b"II", b"MM"):
        with tiff_pages(path, reading, is_slice) as pages:
            yield pages
    elif signature == b"\x89PNG":
        yield [png_page(path)]
    else:
        raise OSError("its content is neither a PNG nor a TIFF image")


def _check_size(width: int, height: int, depth: int, reading: Reading, upright: bool = False) -> None:
    """The header may not tell whether the image is to be turned, so the sides' order counts only later."""
    found, wanted = sides((width, height, depth)), sides(reading.shape)
    if reading.resample and len(found) == len(wanted):
        return reading.check_size((width, height, depth))
    if found != wanted if upright else sorted(found) != sorted(wanted):
        pages = f", in {depth} slices" if depth > 1 else ""
        raise InputError(
            f"it is {width} pixels wide and {height} high{pages}, but the grid has shape {reading.shape}; an "
            "image needs one pixel for each point, with x across, y up and its slices along z"
            + RESAMPLE
            * (len(found) == len(wanted))
        )


def _check_alike(page: Page, first: Page, name: str, first_name: str) -> None:
    if page[:2] != first[:2]:
        raise InputError(
            f"{name} has {page.width} × {page.height} pixels, but {first_name} has "
            f"{first.width} × {first.height}"
        )


def _picture(pixels: Pixels, reading: Reading) -> Picture:
    """One number for each pixel. A label is its grey level, its place in the palette or its colour."""
    bands, white, palette, doubt = pixels
    if reading.labels:
        return Picture(bands[..., 0] if bands.shape[2] == 1 else _packed(bands), None)
    if palette is not None:
        bands = palette[bands[..., 0]]
    opaque = np.ones((), bool)
    if bands.shape[2] in (2, 4):
        bands, opacity = bands[..., :-1], bands[..., -1]
        opaque = opacity == (white or 1)
        if not opaque.all() and not (reading.masked and not opacity[~opaque].any()):
            raise InputError(
                f"{np.count_nonzero(~opaque):,} of its pixels are wholly or partly transparent, so their "
                "values are open; save it on a black or white background"
            )
    coloured = bands.shape[2] > 1 and bool(((bands != bands[..., :1]).any(axis=2) & opaque).any())
    if coloured and white != 255:
        raise InputError("it is in colour, with over 8 bits a channel; save it as grey")
    values = _packed(bands) if coloured else bands[..., 0]
    return Picture(values if opaque.all() else np.where(opaque, values, np.nan), white, coloured, doubt)


def _packed(bands: np.ndarray) -> np.ndarray:
    if bands.dtype != np.uint8:
        raise InputError("colours of over 8 bits a channel cannot be told apart; save it with 8, or as grey")
    return bands @ 256 ** np.arange(bands.shape[2], dtype=np.int64)[::-1]


def _stacked(pictures: list[Picture], reading: Reading) -> Picture:
    whites = {picture.white for picture in pictures}
    coloured = any(picture.coloured for picture in pictures)
    planes = [picture.values for picture in pictures]
    if whites == {1, 255}:  # Programs save a slice that is only black and white with one bit.
        planes = [picture.values * (255 if picture.white == 1 else 1) for picture in pictures]
        whites = {255}
    if len(whites) > 1:
        raise InputError("its slices differ in their bits for each pixel; save them all alike")
    if coloured:
        planes = [v if p.coloured else v * np.int64(_GREY) for v, p in zip(planes, pictures, strict=True)]
    values = np.stack([plane[::-1].T for plane in planes], axis=-1)
    _check_size(values.shape[0], values.shape[1], len(planes), reading, upright=True)
    return Picture(values, whites.pop(), coloured, max(picture.doubt for picture in pictures))
