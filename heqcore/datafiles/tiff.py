"""The pages of a TIFF file, which may be a stack from ImageJ or an OME-TIFF."""

import contextlib
import functools
import logging
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from heqcore.datafiles.pixels import Page, Pixels, decode_with_pillow
from heqcore.datafiles.reading import Reading
from heqcore.errors import InputError

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE = range(4)
_OTHER_CODEC = "; run `pip install imagecodecs`, or save it uncompressed"
_OME_AXES = {"T": "frame", "Z": "page", "C": "channel"}


class _Complaints(logging.Handler):
    """tifffile logs that a file is cut short, and goes on with the pages that it has found."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.lost_pages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if "TiffPages" in (message := record.getMessage()):
            self.lost_pages.append(message.partition("> ")[2])


@contextlib.contextmanager
def tiff_pages(path: Path, reading: Reading, is_slice: bool) -> Iterator[list[Page]]:
    """The pages along z, after ``select`` has chosen among channels and times."""
    import tifffile

    logger, complaints = logging.getLogger("tifffile"), _Complaints()
    logger.addHandler(complaints)
    try:
        # An OME-TIFF's description may name other files, so tifffile must not act on it.
        with tifffile.TiffFile(path, is_ome=False) as file:
            stored: list[Any] = list(file.pages)
            if complaints.lost_pages or not stored:
                raise InputError(
                    f"it is damaged or cut short ({next(iter(complaints.lost_pages), 'no page')})"
                )
            whole = [page for page in stored if not page.is_reduced] or stored
            pages = _pages(file, whole, path, reading)
            yield pages if is_slice else _along_z(pages, _layout(file, len(pages)), reading)
    finally:
        logger.removeHandler(complaints)


def _pages(file: Any, stored: list[Any], path: Path, reading: Reading) -> list[Page]:
    first = stored[0]
    planes, depth, height, width, _ = first.shaped
    if len(stored) == 1:
        # ImageJ describes only the first page of a large stack. And tifffile, unless told otherwise, saves
        # an array of three or four slices as the colours of one page.
        block = file.series[0] if file.is_imagej or file.is_shaped else first
        as_colours = file.is_shaped and planes > 1 and reading.fits((width, height, planes))
        is_grey = first.photometric in (_WHITE_IS_ZERO, _BLACK_IS_ZERO)
        if as_colours or (is_grey and first.shaped[-1] == 1 and block.size > height * width * planes):
            number = block.size // (height * width)

            @functools.cache
            def stack() -> np.ndarray:
                reading.check_memory((number, height, width), 2 * first.dtype.itemsize)
                return block.asarray().reshape(number, height, width, 1)

            def plane(at: int) -> Pixels:
                return _as_shown(stack()[at], first)

            return [Page(width, height, functools.partial(plane, at)) for at in range(number)]
    if depth > 1:
        raise InputError("its pages are volumes; save it with a page for each slice")
    alone = reading.labels and len(stored) == 1
    return [Page(p.imagewidth, p.imagelength, functools.partial(_decode, p, path, alone)) for p in stored]


def _decode(page: Any, path: Path, is_label_map: bool) -> Pixels:
    """Pillow has the codecs, such as LZW, for which tifffile needs a further package."""
    from PIL import UnidentifiedImageError

    if is_label_map:  # The numbers that Pillow gives decide which member holds a grain.
        with contextlib.suppress(UnidentifiedImageError):
            return decode_with_pillow(path, page.index, as_stored=True)
    fault = "its kind of colour is unknown"
    if page.samplesperpixel > 4:
        raise InputError(f"it has {page.samplesperpixel} channels in each pixel; save just one")
    if page.photometric <= _PALETTE:
        try:
            planes = page.asarray().reshape(page.shaped)[:, 0]
        except (ValueError, ImportError, NotImplementedError) as error:
            fault = str(error)
        else:
            return _as_shown(np.concatenate(list(planes), axis=-1), page)
    try:
        pixels = decode_with_pillow(path, page.index)
    except OSError:
        cure = _OTHER_CODEC * ("imagecodecs" in fault or "module" in fault)
        raise InputError(f"page {page.index} cannot be decoded: {fault}{cure}") from None
    if page.bitspersample <= 8 and page.sampleformat == 1:
        return pixels._replace(doubt=_reversal(page))
    if page.parent.byteorder == ">" and pixels.white is None:  # Pillow would swap the bytes twice.
        raise InputError(f"page {page.index} cannot be decoded: {fault}{_OTHER_CODEC}")
    # Pillow has turned it upright, but knows neither a sign nor white at zero in such pixels.
    return _as_shown(pixels.bands.astype(page.dtype), page, upright=True)


def _as_shown(bands: np.ndarray, page: Any, upright: bool = False) -> Pixels:
    if bands.dtype.kind == "c":
        raise InputError("it holds complex numbers")
    has_opacity = bands.shape[-1] == 2 and tuple(page.extrasamples) in ((1,), (2,))
    if bands.shape[-1] > 1 and page.photometric != _RGB and not has_opacity:
        raise InputError(f"it has {bands.shape[-1]} channels in each pixel; save just one")
    turn = 1 if upright else int(page.tags.valueof("Orientation", 1))
    bands = bands.swapaxes(0, 1) if turn > 4 else bands
    bands = bands[:: -1 if turn in (3, 4, 7, 8) else 1, :: -1 if turn in (2, 3, 6, 7) else 1]
    white = 2**page.bitspersample - 1 if bands.dtype.kind in "bu" and page.bitspersample <= 16 else None
    bands = bands.astype(np.uint8) if bands.dtype.kind == "b" else bands
    if page.photometric == _PALETTE and page.colormap is not None:
        return Pixels(
            bands, 255, (page.colormap.T >> (8 if page.colormap.max() > 255 else 0)).astype(np.uint8)
        )
    if page.photometric == _WHITE_IS_ZERO and white == 1 and page.parent.is_shaped:
        return Pixels(bands, 1, None, "it was saved from true and false, and true is taken as 1 (white)")
    if page.photometric == _WHITE_IS_ZERO and white:
        bands = np.concatenate([white - bands[..., :1], bands[..., 1:]], axis=-1)
        return Pixels(bands, white, None, _reversal(page))
    return Pixels(bands, white)


def _reversal(page: Any) -> str:
    if page.photometric != _WHITE_IS_ZERO or page.bitspersample == 1:
        return ""
    return "it stores white as 0, as ImageJ does with an inverting LUT, and is taken as a viewer shows it"


def _layout(file: Any, pages: int) -> dict[str, int]:
    """How many frames, pages and channels the images are, with the slowest first."""
    layout = {"page": pages}
    if file.is_imagej:
        said = file.imagej_metadata
        sizes = {"frame": "frames", "page": "slices", "channel": "channels"}
        layout = {name: int(said.get(key, 1)) for name, key in sizes.items()}
        if math.prod(layout.values()) == 1:
            layout = {"page": int(said.get("images", pages))}
    elif tag := re.search(r"<(?:\w+:)?Pixels\s[^>]*DimensionOrder[^>]*>", file.pages.first.description):
        said = dict(re.findall(r"""(\w+)=["']([^"']*)""", tag[0]))
        layout = {_OME_AXES[axis]: int(said[f"Size{axis}"]) for axis in said["DimensionOrder"][:1:-1]}
        layout["channel"] = max(layout["channel"] // file.pages.first.samplesperpixel, 1)
    elif shape := re.match(r'\{"shape": \[([\d, ]+)\]', file.pages.first.description):
        sizes_said = [size for size in map(int, shape[1].split(",")) if size > 1]
        if len(sizes_said) > len([size for size in file.pages.first.shape if size > 1]) + 1:
            raise InputError(f"it holds an array of shape ({shape[1]}); save a stack with three axes")
    if math.prod(layout.values()) != pages and pages > 1:
        raise InputError(
            f"its description tells of {math.prod(layout.values())} images, but it holds {pages}"
        )
    return layout if pages > 1 else {"page": 1}


def _along_z(pages: list[Page], layout: dict[str, int], reading: Reading) -> list[Page]:
    chosen = {name: reading.choose_index(name, size) for name, size in layout.items()}
    left = {name: layout[name] for name, at in chosen.items() if at is None and layout[name] > 1}
    is_flat = reading.grid is not None and reading.grid.ndim < 3
    if len(left) > 1 or (left and is_flat):
        held = " and ".join(f"{size} {name}s" for name, size in left.items())
        example = ", ".join(f"{name}: 0" for name in left if name != "page" or is_flat)
        raise InputError(f"it holds several images ({held}); choose among them, as in select: {{{example}}}")
    for name in left.keys() - {"page"}:
        reading.warn(f"its {left[name]} images are marked as {name}s, but are taken as slices along z")
    places = np.arange(len(pages)).reshape(*layout.values())
    index = tuple(slice(None) if at is None else at for at in chosen.values())
    return [pages[at] for at in np.ravel(places[index])]
