"""Families of curves, and guides to compare them with."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from heqcore.analysis import selection
from heqcore.errors import InputError
from heqcore.plots.canvas import COLOURS, axis_label, literal
from heqcore.plots.legends import MAX_LEGEND_ENTRIES

DASHES = ("-", "--", "-.", ":")
MAX_CURVES = 64
SPREAD = "mean ± standard deviation over seeds"


def curves(
    ax: Axes,
    values: xr.DataArray,
    *,
    hue: str = "dt",
    diverged: xr.DataArray | None = None,
    limits: tuple[float, float] | None = None,
    **options: Any,
) -> None:
    """Draw a curve for each entry of ``hue`` against the other dimension, with labels and a legend.

    Gaps of NaN are bridged, and an entry with no values is left out. Where ``diverged`` is true, a
    cross marks the curve's end, and its blow-up does not stretch the vertical range, which
    ``limits`` fixes if given. ``options`` go to ``Axes.plot``.
    """
    if values.ndim != 2 or hue not in values.dims:
        raise InputError(f"curves needs two dimensions, one of them {hue!r}, but this has {values.dims}")
    values = values.transpose(hue, ...).compute()
    x = values[values.dims[1]]
    values = values.sortby(x)
    flags = np.zeros(len(values), bool) if diverged is None else diverged.reindex({hue: values[hue]}).values
    ends: list[Line2D] = []
    trusted: list[Line2D] = []
    # An entry's look goes by its place, so that it is the same in a panel that lacks other entries.
    for count, (curve, blew_up) in enumerate(zip(values, flags, strict=True)):
        kept = curve[np.isfinite(curve.values)]
        if not kept.size and not blew_up:
            continue
        name = _curve_name(hue, selection.label(curve[hue]))
        style: dict[str, Any] = look(count) | {"label": f"{name} (diverged)" if blew_up else name}
        (line,) = ax.plot(kept[x.name].values, kept.values, **style | normalize_kwargs(options, Line2D))
        (ends if blew_up else trusted).append(line)
    cut_short = [line for line in ends if np.size(line.get_ydata())]
    if limits or cut_short:
        low, high = ax.set_ylim(limits or _range_before_blow_ups(ax, cut_short, trusted))
        for line in cut_short:
            last_x, last_y = np.asarray(line.get_xydata())[-1]
            height = np.clip(last_y, low, high)
            ax.plot(last_x, height, "x", color=line.get_color(), ms=8, mew=2, clip_on=False, zorder=5)
    ax.set(xlabel="Δt" if x.name == "dt" else axis_label(x), ylabel=axis_label(values))
    plain_ticks(ax)
    if 0 < len(ends) + len(trusted) <= MAX_LEGEND_ENTRIES:
        ax.legend()


def look(count: int) -> dict[str, Any]:
    """The colour and the dashes of the curve with this number."""
    return {"color": COLOURS[count % len(COLOURS)], "linestyle": DASHES[count // len(COLOURS) % len(DASHES)]}


def plain_ticks(ax: Axes) -> None:
    """Over a short range matplotlib labels a logarithm's minor ticks, in a form so long that they collide."""
    if ax.get_xscale() == "log" and ax.get_xlim()[1] < 100 * ax.get_xlim()[0]:
        digits = "25" if ax.get_xlim()[1] > 5 * ax.get_xlim()[0] else "234568"
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(lambda tick, _: f"{tick:g}" if f"{tick:e}"[0] in digits else "")


def each_part(data: xr.Dataset, keys: list[str]) -> Iterator[tuple[str, xr.Dataset]]:
    """Each combination of ``keys`` at which the first variable has values, with its name for a legend."""
    present = next(iter(data.values())).notnull()
    for index in np.argwhere(present.any(set(present.dims) - set(keys)).transpose(*keys).values):
        part = data.isel(dict(zip(keys, index, strict=True)))
        labels = {key: selection.label(part[key]) for key in keys}
        yield ", ".join(_curve_name(*each) for each in labels.items() if each[1] != "none"), part


def mean_and_spread(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Over the seeds that have a value. The spread of one is NaN."""
    if "seed" not in values.dims:
        return values, values * np.nan
    count = values.count("seed")
    mean = values.sum("seed") / count.where(count > 0)
    return mean, (((values - mean) ** 2).sum("seed") / (count - 1).where(count > 1)) ** 0.5


def _curve_name(hue: str, value: str) -> str:
    if hue == "dt":
        return "adaptive steps" if value == "none" else f"Δt = {value}"
    return literal(value if hue == "scheme" else f"{hue} = {value}")


def _range_before_blow_ups(ax: Axes, ends: list[Line2D], trusted: list[Line2D]) -> tuple[float, float]:
    # Until a run strays, it is within a few times its starting value.
    shown = [np.asarray(line.get_ydata()) for line in trusted]
    for line in ends:
        y = np.asarray(line.get_ydata())
        shown.append(y[:1] if trusted else y[np.abs(y) <= 3 * abs(y[0])])
    scale = ax.yaxis.get_transform()
    heights = scale.transform(np.concatenate(shown))
    margin = 0.08 * (np.ptp(heights) or abs(heights[0]) or 1)
    low, high = scale.inverted().transform([heights.min() - margin, heights.max() + margin])
    return low, high


def slope_guide(ax: Axes, slope: float, x: tuple[float, float], y: float, label: str | None = None) -> None:
    """On log-log axes, draw a labelled line of this slope over ``x``, starting at height ``y``."""
    ends = np.asarray(x, dtype=float)
    heights = y * (ends / ends[0]) ** slope
    ax.plot(ends, heights, color="0.35", linestyle=":", linewidth=1)
    ax.annotate(
        f"slope {slope:.3g}" if label is None else label,
        (np.sqrt(ends.prod()), np.sqrt(heights.prod())),
        xytext=(3, -3 if slope >= 0 else 3),
        textcoords="offset points",
        va="top" if slope >= 0 else "bottom",
        color="0.35",
        fontsize=7.5,
    )
