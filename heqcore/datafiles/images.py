"""A PNG or TIFF image as a map of labels."""

import warnings
from pathlib import Path

import numpy as np

from heqcore.errors import InputError


def read_labels(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    """A whole number for each pixel: its grey level, its place in the palette, or its colour.

    The array has x to the right and y upward, so a plot of it looks as the image does in a viewer.
    """
    from PIL import Image, ImageOps

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # The grid limits the size.
        image = Image.open(path, formats=("PNG", "TIFF"))
    with image:
        # The header may not tell whether the image is to be turned, so the sides' order is checked later.
        if sorted(_sides(image.size)) != sorted(_sides(shape)):
            raise _wrong_size(image.size, shape)
        if getattr(image, "is_animated", False):
            raise InputError("it holds several images; save just one, or an array as .npy")
        if len(image.getbands()) > 1 and ";16" in str(image.tile):
            raise InputError("colours of 16 bits a channel cannot be told apart; save it with 8, or as grey")
        upright = ImageOps.exif_transpose(image)
    if _sides(upright.size) != _sides(shape):
        raise _wrong_size(upright.size, shape)
    pixels = np.asarray(upright)
    if pixels.ndim == 3:
        pixels = pixels @ 256 ** np.arange(pixels.shape[2], dtype=np.int64)[::-1]
    return pixels[::-1].T


def _sides(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size != 1]


def _wrong_size(size: tuple[int, int], shape: tuple[int, ...]) -> InputError:
    return InputError(
        f"it is {size[0]} pixels wide and {size[1]} high, but the grid has shape {shape}; an image needs one "
        "pixel for each point, with x across and y up"
    )
