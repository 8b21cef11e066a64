"""PNG and TIFF images, and stacks of them, with x to the right, y upward and the pages along z.

A TIFF that stores white as 0 is read as a viewer shows it, and one saved from booleans has true as 1. Both
warn until ``invert`` is set.
"""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from heqcore.datafiles.reading import RESAMPLE, Reading, Warn, sides
from heqcore.errors import InputError

IMAGE_SUFFIXES = (".png", ".tif", ".tiff")
_NUMBER = re.compile(r"\d+(?:\.\d+)?")
_GREY = 0x010101  # A grey level times this is its colour.
_WHITE_IS_ZERO, _RGB, _PALETTE = 0, 2, 3


class Picture(NamedTuple):
    """An image's grey levels, or if it is ``coloured`` its colours, as in 0xff0000 for red.

    ``white`` is the level of white, or None for measurements and labels. ``doubt`` is set if it is unsure
    whether black and white are as meant.
    """

    values: np.ndarray
    white: int | None
    coloured: bool = False
    doubt: str = ""


class _Pixels(NamedTuple):
    """``bands`` has the axes row, column and band: grey or red, green and blue, then perhaps opacity.

    With a ``palette``, the pixels are places in it. Those that are ``clear`` have no value. The other
    fields are those of a Picture.
    """

    bands: np.ndarray
    white: int | None
    palette: np.ndarray | None = None
    clear: np.ndarray | bool = False
    doubt: str = ""


def list_slices(path: Path) -> tuple[Path, ...]:
    """The images in a folder or matched by a pattern, in the order of their numbers. A result has none."""
    if path.is_dir():
        is_result = path.suffix == ".zarr" or (path / "zarr.json").exists()
        found = [] if is_result else list(path.iterdir())
    else:
        found = list(path.parent.glob(path.name)) if re.search(r"[*?[]", path.name) else []
    images = [file for file in found if file.suffix.lower() in IMAGE_SUFFIXES and file.name[0] != "."]
    if found and not images and not path.is_dir():
        raise InputError(f"{path.name} matches no PNG or TIFF image, and a pattern is only for those")
    return tuple(sorted(images, key=lambda file: (_numbers(file), file.name)))


def _check_numbering(files: Sequence[Path], warn: Warn) -> None:
    kinds = {_NUMBER.sub("*", file.stem) + file.suffix: file for file in files}
    if len({kind.lower() for kind in kinds}) > 1:
        first, second = list(kinds.values())[:2]
        pattern = max(kinds, key=lambda kind: sum(file.match(kind) for file in files))
        raise InputError(
            f"{first.name} and {second.name} differ in more than their numbers, so they may not be slices of "
            f"one stack; name the slices by a pattern, such as {pattern}"
        )
    numbers = np.array(list(map(_numbers, files)))
    steps = np.diff(numbers, axis=0)[:, np.ptp(numbers, axis=0) > 0]
    if steps.shape[1] > 1:
        warn(f"several numbers change in the names, as in {files[0].name}; the first decides the order")
    elif len(steps) and not (steps.size and steps.all()):
        at = int(steps.argmin()) if steps.size else 0
        raise InputError(f"{files[at].name} and {files[at + 1].name} have the same number")
    elif steps.size and steps.max() > 1.5 * steps.min():
        at = int(steps.argmax())
        warn(f"a slice may be missing between {files[at].name} and {files[at + 1].name}")


def _numbers(file: Path) -> list[float]:
    return list(map(float, _NUMBER.findall(file.stem)))


def read_images(reading: Reading, slices: Sequence[Path] = ()) -> Picture:
    """The images in the file, or else one from each of the ``slices``."""
    if reading.count and reading.count > 1:
        raise InputError("an image starts a family as a map of its grains, with labels: true")
    if slices:
        _check_numbering(slices, reading.warn)
    if slices and (index := reading.choose_index("page", len(slices))) is not None:
        slices = [slices[index]]
    pictures: list[Picture] = []
    for file in slices or [reading.path]:
        with file.open("rb") as stream:
            read = _tiff if stream.read(2) in (b"II", b"MM") else _png
        try:
            for pixels in read(file, reading, len(slices)):
                pictures.append(_picture(pixels, reading))
                if (size := pictures[-1].values.shape) != pictures[0].values.shape:
                    raise InputError(f"it has {size[0]} × {size[1]} pixels, unlike the first slice")
        except (OSError, ValueError, SyntaxError, RuntimeError) as error:
            if slices:
                raise InputError(f"{file.name}: {error}") from None
            raise
    _check_size(size[0], size[1], len(pictures), reading, upright=True)
    return _stacked(pictures)


def _check_size(width: int, height: int, depth: int, reading: Reading, upright: bool = False) -> None:
    """The header may not tell whether the image is to be turned, so the sides' order counts only later."""
    found, wanted = sides((width, height, depth)), sides(reading.shape)
    if reading.resample and len(found) == len(wanted):
        return reading.check_size((width, height, depth))
    if found != wanted if upright else sorted(found) != sorted(wanted):
        pages = f", in {depth} slices" if depth > 1 else ""
        hint = RESAMPLE if len(found) == len(wanted) else ""
        raise InputError(
            f"it is {width} pixels wide and {height} high{pages}, but the grid has shape {reading.shape}; an "
            f"image needs one pixel for each point, with x across, y up and its slices along z{hint}"
        )


def _png(path: Path, reading: Reading, slices: int) -> Iterator[_Pixels]:
    from PIL import ImageOps, PngImagePlugin

    # Image.open would refuse a large image by a limit of its own.
    with PngImagePlugin.PngImageFile(path) as file:
        _check_size(*file.size, slices or 1, reading)
        stored = str(file.tile[0][3])
        if file.is_animated or (len(file.getbands()) > 1 and ";16" in stored):
            raise InputError("it holds several images, or colours of 16 bits a channel; save it as TIFF")
        image: Any = ImageOps.exif_transpose(file)
    bands = np.atleast_3d(np.asarray(image, np.uint8 if image.mode == "1" else None))
    white = {"1": 1, "I": 65535, "I;16": 65535}.get(image.mode, 255)
    if image.mode == "P":
        places = image.crop((0, 0, 256, 1))
        places.putdata(range(256))
        yield _Pixels(bands, white, np.asarray(places.convert("RGBA"))[0])
    else:
        # Pillow stretches the levels of two and four bits to eight, but not the one that is transparent.
        key = np.multiply(image.info.get("transparency", -1), {"L;2": 85, "L;4": 17}.get(stored, 1))
        yield _Pixels(bands, white, None, (bands == key.clip(-1, white)).all(axis=2))


def _tiff(path: Path, reading: Reading, slices: int) -> Iterator[_Pixels]:
    import tifffile

    # tifffile logs that pages are missing, and goes on without them or with zeros.
    logger, logged = logging.getLogger("tifffile"), cast(Any, [])
    logger.addFilter(logged.append)
    try:
        with tifffile.TiffFile(path, _multifile=False) as file:
            yield from _series(file, reading, slices)
    finally:
        logger.removeFilter(logged.append)
    for message in (record.getMessage() for record in logged):
        if "TiffPages" in message or " series " in message:
            raise InputError(f"it is damaged, cut short or part of a set of files ({message})")


def _series(file: Any, reading: Reading, slices: int) -> Iterator[_Pixels]:
    """The planes along z, after ``select`` has chosen among channels and times."""
    series, *others = [series for series in file.series if not series.keyframe.is_reduced] or file.series
    key = series.keyframe
    samples, _, height, width, _ = key.shaped
    # Unless told otherwise, tifffile saves an array of three or four slices as the colours of one page.
    as_colours = file.is_shaped and len(series) == 1 < samples and reading.fits((width, height, samples))
    count = series.size // (height * width * (1 if as_colours else key.samplesperpixel))
    lengths = zip(series.axes, series.shape, np.cumprod(series.shape), strict=True)
    names = {"T": "frame", "C": "channel"}
    axes = [(names.get(axis, "page"), size) for axis, size, total in lengths if size > 1 and total <= count]
    pages = list(series)
    if others and not file.is_ome:  # Pages that were written one by one
        pages = [page.aspage() for page in file.pages if not page.keyframe.is_reduced]
        axes, count = [("page", len(pages))], len(pages)
    if (others and file.is_ome) or len(dict(axes)) < len(axes) or (slices and count > 1) or None in pages:
        raise InputError("it holds several images that are not one whole stack; save just one")
    chosen = _along_z(dict(axes), reading)
    _check_size(width, height, slices or len(chosen), reading)
    if len(pages) != count:  # One page holds or describes them all.
        reading.check_memory(series.shape, series.dtype.itemsize)
        block = series.asarray().reshape(count, 1, 1, height, width, -1)
    for at in chosen:
        page = pages[at].aspage() if len(pages) == count else key
        _check_size(page.imagewidth, page.imagelength, slices or len(chosen), reading)
        planes = page.asarray().reshape(page.shaped) if len(pages) == count else block[at]
        yield _as_shown(np.concatenate(list(planes[:, 0]), axis=-1), page)


def _along_z(axes: dict[str, int], reading: Reading) -> np.ndarray:
    chosen = {name: reading.choose_index(name, axes.get(name, 1)) for name in ("frame", "page", "channel")}
    left = {name: size for name, size in axes.items() if chosen[name] is None and size > 1}
    is_flat = reading.grid is not None and reading.grid.ndim < 3
    if len(left) > 1 or (left and is_flat):
        held = " and ".join(f"{size} {name}s" for name, size in left.items())
        example = ", ".join(f"{name}: 0" for name in left if name != "page" or is_flat)
        raise InputError(f"it holds several images ({held}); choose among them, as in select: {{{example}}}")
    for name in left.keys() - {"page"}:
        reading.warn(f"its {left[name]} images are marked as {name}s, but are taken as slices along z")
    index = tuple(slice(None) if chosen[name] is None else chosen[name] for name in axes)
    return np.arange(math.prod(axes.values())).reshape([*axes.values()])[index].ravel()


def _as_shown(bands: np.ndarray, page: Any) -> _Pixels:
    """A TIFF page's numbers, with the meaning that its tags give them."""
    has_opacity = bands.shape[2] == 2 and tuple(page.extrasamples) in ((1,), (2,))
    is_rgb = page.photometric == _RGB or page.photometric.name + page.compression.name == "YCBCRJPEG"
    if bands.shape[2] > 4 or (bands.shape[2] > 1 and not is_rgb and not has_opacity):
        raise InputError(f"it has {bands.shape[2]} channels that are not RGB in each pixel; save just one")
    turn = int(page.tags.valueof("Orientation", 1))
    bands = bands.swapaxes(0, 1) if turn > 4 else bands
    bands = bands[:: -1 if turn in (3, 4, 7, 8) else 1, :: -1 if turn in (2, 3, 6, 7) else 1]
    white = 2**page.bitspersample - 1 if bands.dtype.kind in "bu" and page.bitspersample <= 16 else None
    bands = bands.astype(np.uint8) if bands.dtype.kind == "b" else bands
    clear = (bands == page.nodata).all(axis=2) if "GDAL_NODATA" in page.tags else False
    if "cf" in (imagej := page.parent.imagej_metadata or {}):  # As for all its signed pixels
        if imagej["cf"] != 0:
            raise InputError("its calibration in ImageJ is no straight line; convert it to 32 bits there")
        return _Pixels(float(imagej["c0"]) + float(imagej["c1"]) * bands.astype(float), None)
    if page.photometric == _PALETTE and page.colormap is not None:
        palette = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
        return _Pixels(bands, 255, palette.astype(np.uint8), clear)
    if page.photometric != _WHITE_IS_ZERO or not white:
        return _Pixels(bands, white, None, clear)
    if white == 1 and page.parent.is_shaped:
        return _Pixels(bands, 1, doubt="it was saved from true and false, and true is taken as 1 (white)")
    doubt = "it stores white as 0, as ImageJ does with an inverting LUT, and is taken as a viewer shows it"
    bands = np.concatenate([white - bands[..., :1], bands[..., 1:]], axis=-1)
    return _Pixels(bands, white, None, clear, doubt if white > 1 else "")


def _picture(pixels: _Pixels, reading: Reading) -> Picture:
    """One number for each x and y. A label is its grey level, its place in the palette or its colour."""
    bands, white, palette, clear, doubt = pixels
    if reading.labels:
        return Picture((bands[..., 0] if bands.shape[2] == 1 else _packed(bands))[::-1].T, None)
    bands = bands if palette is None else palette[bands[..., 0]]
    opacity = np.where(clear, 0, bands[..., -1] if bands.shape[2] in (2, 4) else white or 1)
    bands, opaque = bands[..., : 1 if bands.shape[2] < 3 else 3], opacity == (white or 1)
    if not opaque.all() and not (reading.masked and not opacity[~opaque].any()):
        raise InputError(
            f"{np.count_nonzero(~opaque):,} of its pixels are wholly or partly transparent, so their "
            "values are open; save it on a black or white background"
        )
    coloured = bool(((bands != bands[..., :1]).any(axis=2) & opaque).any()) and bands.shape[2] > 1
    values = _packed(bands) if coloured else bands[..., 0]
    values = values if opaque.all() else np.where(opaque, values, np.nan)
    return Picture(values[::-1].T, white, coloured, doubt)


def _packed(bands: np.ndarray) -> np.ndarray:
    if bands.dtype != np.uint8:
        raise InputError("colours of over 8 bits a channel cannot be told apart; save it with 8, or as grey")
    return bands @ 256 ** np.arange(bands.shape[2], dtype=np.int64)[::-1]


def _stacked(pictures: list[Picture]) -> Picture:
    if {picture.white for picture in pictures} == {1, 255}:  # Programs save black and white with one bit.
        pictures = [Picture(255 * p.values, 255) if p.white == 1 else p for p in pictures]
    if len({picture.white for picture in pictures}) > 1:
        raise InputError("its slices differ in their bits for each pixel; save them all alike")
    coloured = any(picture.coloured for picture in pictures)
    planes = [p.values * np.int64(_GREY) if coloured and not p.coloured else p.values for p in pictures]
    return Picture(np.stack(planes, axis=-1), pictures[0].white, coloured, max(p.doubt for p in pictures))
