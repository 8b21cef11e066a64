"""The colours of a family of fields: one for each member, and a map of the grains that they hold."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, hsv_to_rgb, to_rgb
from matplotlib.ticker import MaxNLocator

from heqcore.plots.canvas import COLOURS
from heqcore.plots.choices import Limits

# The first members have the colours of curves, without black and grey, which would pass for boundaries.
_FIRST = np.array([to_rgb(colour) for colour in COLOURS[:6]])
# For the others, steps of the golden ratio around the circle of hues keep any run of members well apart.
_HUE_STEP = (5**0.5 - 1) / 2
_SATURATIONS = np.array([0.7, 0.4, 0.9])
_BRIGHTNESSES = np.array([0.9, 0.95, 0.72, 0.82])
# The share of its brightness that the middle of a boundary loses.
_DARKEST = 0.75


def member_colours(numbers: np.ndarray) -> np.ndarray:
    """RGB for the members with these numbers. A member has its colour whichever others are shown."""
    at = np.asarray(numbers, int) - 1
    hsv = (0.58 + _HUE_STEP * at) % 1, _SATURATIONS[at % 3], _BRIGHTNESSES[at % 4]
    return np.where(
        (at[..., None] >= 0) & (at[..., None] < len(_FIRST)),
        _FIRST[at % len(_FIRST)],
        hsv_to_rgb(np.stack(hsv, axis=-1)),
    )


def grain_map(
    members: np.ndarray, numbers: np.ndarray, limits: Limits, grains: np.ndarray | None = None
) -> np.ndarray:
    """The RGB of each point of ``members``, which has the members along its first axis.

    A point has the colour of its number among the ``grains``, or else of its largest member. It is dark where
    another is as large, and fades to white where all are near 0, as in a matrix. It is NaN where they are.
    """
    low, high = limits
    zero = 0.0 if high > 0 else low
    largest = members.argmax(axis=0)
    ranked = np.partition(members, -2, axis=0)[-2:] if len(members) > 1 else [zero, members[0]]
    second, first = (np.clip((values - zero) / (high - zero), 0, None) for values in ranked)
    presence = np.clip((first + second) / 0.7, 0, 1)
    rivalry = np.divide(second, first, out=np.zeros(largest.shape), where=first > 0)
    # A sharp boundary has no point at which two members are alike.
    for axis in range(largest.ndim):
        side, other = ((*[slice(None)] * axis, part) for part in (np.s_[:-1], np.s_[1:]))
        rivalry[side][(largest[side] != largest[other]) & (presence[other] > 0.5)] = 1
    own = numbers[largest] if grains is None else np.nan_to_num(grains)
    colours = member_colours(own) * (1 - _DARKEST * rivalry[..., None])
    return 1 - presence[..., None] * (1 - colours)


def member_key(ax: Axes, numbers: np.ndarray, label: str) -> None:
    """Beside ``ax``, a bar that gives each member's colour."""
    colours = ScalarMappable(Normalize(-0.5, len(numbers) - 0.5), ListedColormap(member_colours(numbers)))
    bar = ax.figure.colorbar(colours, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label=label)
    round_numbers = MaxNLocator(8, integer=True).tick_values(numbers.min(), numbers.max())
    places = np.flatnonzero(np.isin(numbers, round_numbers) | (len(numbers) <= 8))
    bar.set_ticks(places.tolist(), labels=[str(number) for number in numbers[places]])
