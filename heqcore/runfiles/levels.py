"""From the numbers that a file stores to a field's values, or to material and void."""

import numpy as np

from heqcore.datafiles.images import Picture
from heqcore.datafiles.reading import Warn
from heqcore.errors import InputError
from heqcore.runfiles.file_block import FileBlock

# An image whose brightest pixel is below this share of white hardly means its levels as shades of grey.
_DARK = 1 / 8


def field_values(found: Picture, block: FileBlock, what: str, warn: Warn) -> np.ndarray:
    """Black is 0 and white is 1, before ``invert`` and ``range``."""
    values = _chosen(found, block, what, warn)
    if values is None:
        values = found.values
        if found.white and (brightest := np.nanmax(values, initial=0)) > 1:
            if brightest < _DARK * found.white and block.range is None:
                warn(
                    f"{what} is nearly black: its brightest level, {brightest:g}, is taken as "
                    f"{brightest / found.white:.3g}, since white is {found.white}. For the levels "
                    f"themselves, add range: [0, {found.white}]"
                )
            values = values / found.white
    if block.invert:
        values = 1 - values
    if block.range is not None:
        values = block.range[0] + (block.range[1] - block.range[0]) * values
    return values


def material(found: Picture, block: FileBlock | None, what: str, warn: Warn, is_result: bool) -> np.ndarray:
    """Whether each cell is material. What has no value is outside. An array from Python has no ``block``."""
    if block and block.range is not None:
        raise InputError("a mask has no values for 'range' to set")
    values, invert = found.values, block.invert if block else None
    if np.isinf(values).any():
        raise InputError(f"{what} has infinite values")
    if block and (chosen := _chosen(found, block, what, warn)) is not None:
        return chosen == (0 if invert else 1)
    known = ~np.isnan(values)
    present = np.unique(values[known])
    is_binary = len(present) == 2 and present[0] == 0
    if not known.all() and (is_result or not is_binary):
        return ~known if invert else known
    low, high = present[0], present[-1]
    if len(present) > 2 or not known.all():
        cure = (
            f"add threshold: {(low + high) / 2:g} for all above that, or level: {high:g} for just that one"
            "; invert: true takes the rest"
            if block
            else f"give true and false, as in values > {(low + high) / 2:g}"
        )
        gaps = "" if known.all() else ", and cells with no value"
        held = f"{len(present):,} levels, from {low:g} to {high:g}{gaps}"
        raise InputError(f"{what} has {held}, so it does not show which are material; {cure}")
    if low < high and not is_binary and invert is None:
        cure = f"add level: {high:g} or level: {low:g}" if block else "give true and false"
        held = f"the levels {low:g} and {high:g}"
        warn(f"{what} has {held}, and the higher is taken as material; to settle it, {cure}")
    inside = values == high if low < high else values != 0
    return ~inside if invert else inside


def _chosen(found: Picture, block: FileBlock, what: str, warn: Warn) -> np.ndarray | None:
    """1 where ``threshold`` or ``level`` is met and 0 elsewhere, or None if the numbers stay as they are."""
    values = found.values
    if found.doubt and block.invert is None:
        warn(f"{what} may have black and white exchanged: {found.doubt}. Set invert to true or false")
    if not found.coloured and block.threshold is None and block.level is None:
        return None
    known = np.isfinite(values)
    present = np.unique(values[known])
    shown = [f"'#{int(value):06x}'" if found.coloured else f"{value:g}" for value in present[:6]]
    listed = ", ".join(shown) + f" and {len(present) - 6:,} more" * (len(present) > 6)
    if block.level is not None:
        wanted = [_stored(level, found) for level in block.level]
        # A number that was stored in single precision is not quite the one that the user writes.
        close = [present[(present == value) | (present == np.float32(value))] for value in wanted]
        for level, matches in zip(block.level, close, strict=True):
            if not matches.size:
                name = level if isinstance(level, str) else f"{level:g}"
                raise InputError(f"{what} has no level {name}; it has {listed}")
        met = np.isin(values, np.concatenate(close))
    elif found.coloured:
        if len(present) != 2 or present[0] != 0 or block.threshold is not None:
            raise InputError(
                f"{what} is in colour, which gives no one number for a pixel; save it as grey, or choose "
                f"colours as in level: {shown[-1]}. It has {listed}"
            )
        met = values != 0
    else:
        assert block.threshold is not None
        if found.white and 0 < block.threshold < 1 and (present > 1).any() and np.count_nonzero(present) > 1:
            raise InputError(
                f"a threshold counts in the image's own levels, from 0 to {found.white}; for that share of "
                f"white, write threshold: {block.threshold * found.white:g}"
            )
        met = values > block.threshold
        if present.size and known.all() and not present[0] <= block.threshold < present[-1]:
            warn(
                f"{what} lies wholly on one side of the threshold {block.threshold:g}: its values are from "
                f"{present[0]:g} to {present[-1]:g}"
            )
    return np.where(known, met, np.nan)


def _stored(level: float | str, found: Picture) -> float:
    """The number that stands for a level, or NaN if none can."""
    if not isinstance(level, str):
        return np.nan if found.coloured else level
    colour = int(level[1:], 16)
    if found.coloured:
        return colour
    return colour % 256 * found.white / 255 if found.white and colour % 0x010101 == 0 else np.nan
