"""One image's pixels as a viewer shows them, and their decoding by Pillow."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from heqcore.errors import InputError


class Pixels(NamedTuple):
    """``bands`` has the axes row, column and band: grey or red, green and blue, then perhaps opacity.

    ``white`` is the level of white, or None for measurements. With a ``palette``, which has the same bands,
    the pixels are places in it. ``doubt`` is set if it is unsure whether black and white are as meant.
    """

    bands: np.ndarray
    white: int | None
    palette: np.ndarray | None = None
    doubt: str = ""


class Page(NamedTuple):
    """An image of which only the header has been read."""

    width: int
    height: int
    decode: Callable[[], Pixels]


def png_page(path: Path) -> Page:
    from PIL import PngImagePlugin

    # Image.open would refuse a large image by a limit of its own.
    with PngImagePlugin.PngImageFile(path) as image:
        if image.is_animated:
            raise InputError("it holds several images, as an animation; save a stack as TIFF")
        return Page(*image.size, lambda: decode_with_pillow(path))


def decode_with_pillow(path: Path, page: int = 0, as_stored: bool = False) -> Pixels:
    from PIL import Image, ImageOps

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # The size has been checked.
        with Image.open(path, formats=("PNG", "TIFF")) as image:
            image.seek(page)
            if len(image.getbands()) > 1 and ";16" in str(image.tile):
                raise InputError(
                    "colours of 16 bits a channel cannot be told apart; save it with 8, or as grey"
                )
            return _pixels(ImageOps.exif_transpose(image), image.format, as_stored)


def _pixels(image: Any, kind: str | None, as_stored: bool) -> Pixels:
    if image.mode in ("CMYK", "YCbCr", "LAB", "PA") and not as_stored:
        image = image.convert("RGBA" if image.mode == "PA" else "RGB")
    bands = np.atleast_3d(np.asarray(image))
    if image.mode == "P":
        places = image.crop((0, 0, 256, 1))
        places.putdata(range(256))
        return Pixels(bands, 255, np.asarray(places.convert("RGBA"))[0])
    if image.mode == "1":
        return Pixels(bands.astype(np.uint8), 1)
    deep = image.mode.startswith("I;16") or (image.mode == "I" and kind == "PNG")
    return Pixels(bands, 65535 if deep else 255 if bands.dtype == np.uint8 else None)
