"""From the numbers that a file stores to a field's values, or to material and void."""

from typing import NamedTuple

import numpy as np

from heqcore.datafiles.reading import Warn
from heqcore.errors import InputError

# An image whose brightest pixel is below this share of white hardly means its levels as shades of grey.
_DARK = 1 / 8


class Picture(NamedTuple):
    """An image's grey levels, or if it is ``coloured`` its colours, as in 0xff0000 for red.

    ``white`` is the level of white, or None for measurements and labels. ``doubt`` is set if it is unsure
    whether black and white are as meant.
    """

    values: np.ndarray
    white: int | None
    coloured: bool = False
    doubt: str = ""


class Levels(NamedTuple):
    """The keys of a file block that map its numbers. ``level`` holds numbers, or colours such as #ff0000."""

    threshold: float | None = None
    level: tuple[float | str, ...] | None = None
    invert: bool | None = None
    range: tuple[float, float] | None = None


AS_STORED = Levels()


def field_values(found: Picture, levels: Levels, what: str, warn: Warn) -> np.ndarray:
    """Black is 0 and white is 1, before ``invert`` and ``range``."""
    values = _chosen(found, levels, what, warn)
    if values is None:
        values = found.values
        if found.white and (brightest := np.nanmax(values, initial=0)) > 1:
            if brightest < _DARK * found.white and levels.range is None:
                warn(
                    f"{what} is nearly black: its brightest level, {brightest:g}, is taken as "
                    f"{brightest / found.white:.3g}, since white is {found.white}. For the levels "
                    f"themselves, add range: [0, {found.white}]"
                )
            values = values / found.white
    if levels.invert:
        values = 1 - values
    if levels.range is not None:
        values = levels.range[0] + (levels.range[1] - levels.range[0]) * values
    return values


def material(
    found: Picture, levels: Levels, what: str, warn: Warn, is_file: bool, is_result: bool = False
) -> np.ndarray:
    """Whether each cell is material. What has no value is outside."""
    if levels.range is not None:
        raise InputError("a mask has no values for 'range' to set")
    values = found.values
    if np.isinf(values).any():
        raise InputError(f"{what} has infinite values")
    known = ~np.isnan(values)
    if (chosen := _chosen(found, levels, what, warn)) is not None:
        return chosen == (0 if levels.invert else 1)
    present = np.unique(values[known])
    is_binary = len(present) == 2 and present[0] == 0
    if not known.all() and (is_result or not is_binary):
        inside = known
    elif len(present) > 2 or not known.all():
        held = f"{len(present):,} levels, from {present[0]:g} to {present[-1]:g}"
        middle = (present[0] + present[-1]) / 2
        cure = (
            f"add threshold: {middle:g} for all above that, or level: {present[-1]:g} for just that one"
            "; invert: true takes the rest"
            if is_file
            else f"give true and false, as in values > {middle:g}"
        )
        gaps = "" if known.all() else ", and cells with no value"
        raise InputError(f"{what} has {held}{gaps}, so it does not show which are material; {cure}")
    else:
        inside = values != 0 if len(present) == 1 else values == present[-1]
        if len(present) == 2 and not is_binary and levels.invert is None:
            cure = (
                f"add level: {present[-1]:g} or level: {present[0]:g}" if is_file else "give true and false"
            )
            warn(
                f"{what} has the levels {present[0]:g} and {present[1]:g}, and the higher is taken as "
                f"material; to settle it, {cure}"
            )
    return ~inside if levels.invert else inside


def _chosen(found: Picture, levels: Levels, what: str, warn: Warn) -> np.ndarray | None:
    """1 where ``threshold`` or ``level`` is met and 0 elsewhere, or None if the numbers stay as they are."""
    values = found.values
    if found.doubt and levels.invert is None:
        warn(f"{what} may have black and white exchanged: {found.doubt}. Set invert to true or false")
    if not found.coloured and levels.threshold is None and levels.level is None:
        return None
    known = np.isfinite(values)
    present = np.unique(values[known])
    shown = [f"'#{int(value):06x}'" if found.coloured else f"{value:g}" for value in present[:6]]
    listed = ", ".join(shown) + f" and {len(present) - 6:,} more" * (len(present) > 6)
    if levels.level is not None:
        wanted = [_stored(level, found) for level in levels.level]
        # A number that was stored in single precision is not quite the one that the user writes.
        close = [present[(present == value) | (present == np.float32(value))] for value in wanted]
        for level, matches in zip(levels.level, close, strict=True):
            if not matches.size:
                name = level if isinstance(level, str) else f"{level:g}"
                raise InputError(f"{what} has no level {name}; it has {listed}")
        met = np.isin(values, np.concatenate(close))
    elif found.coloured:
        if len(present) != 2 or present[0] != 0 or levels.threshold is not None:
            raise InputError(
                f"{what} is in colour, which gives no one number for a pixel; save it as grey, or choose "
                f"colours as in level: {shown[-1]}. It has {listed}"
            )
        met = values != 0
    else:
        assert levels.threshold is not None
        if found.white and 0 < levels.threshold < 1 and (present > 1).any() and np.count_nonzero(present) > 1:
            raise InputError(
                f"a threshold counts in the image's own levels, from 0 to {found.white}; for that share of "
                f"white, write threshold: {levels.threshold * found.white:g}"
            )
        met = values > levels.threshold
        if present.size and known.all() and not present[0] <= levels.threshold < present[-1]:
            warn(
                f"{what} lies wholly on one side of the threshold {levels.threshold:g}: its values are from "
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
