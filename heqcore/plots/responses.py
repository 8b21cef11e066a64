"""The panels that show the final values of a sweep's runs against its parameters."""

import textwrap
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from heqcore.analysis import final
from heqcore.analysis.fields import stop_times
from heqcore.analysis.selection import joined_keys, label, swept_keys
from heqcore.plots.canvas import Panel, axis_label, literal
from heqcore.plots.choices import Choices, colour_map
from heqcore.plots.legends import legend_below
from heqcore.plots.lines import MAX_CURVES, SPREAD, each_part, look, mean_and_spread, plain_ticks
from heqcore.plots.refinement import REFINING
from heqcore.plots.scales import colour_limits
from heqcore.space import AXES
from heqcore.sweeps.expansion import SAMPLE

# Names that no swept key can have
_MEAN, _SPREAD, _LOST = "the mean", "the spread", "any diverged"


def final_series(sweep: xr.Dataset) -> xr.Dataset:
    """As ``final``, but with no field, so that none is read."""
    return final(sweep.drop_dims(["snapshot", *AXES], errors="ignore"))


def response_panels(sweep: xr.Dataset, series: list[str], choices: Choices) -> Iterator[Panel]:
    """For each series and any time of a stop: a map over two parameters, or else curves against each.

    Values are means over any seeds.
    """
    keys = [key for key in swept_keys(sweep) if key != "seed"]
    if not (parameters := _parameters(sweep, keys)):
        return
    last, stops = final_series(sweep), stop_times(sweep).compute()
    shown = [last[name].compute().assign_attrs(long_name=f"final {_name(last[name])}") for name in series]
    shown += [stops.assign_attrs(long_name="time of the stop")] if stops.notnull().any() else []
    others = [key for key in keys if not any(key in sweep[name].dims for name in parameters)]
    diverged = sweep["status"].compute() == "diverged"
    for values in shown:
        mean, spread = mean_and_spread(values.reset_coords(drop=True))
        if mean.max() - mean.min() <= 1e-7 * abs(mean.max()):  # As for a series that a stop tests
            mean = mean.where(mean.isnull(), mean.max())
        table = xr.Dataset({_MEAN: mean, _SPREAD: spread, _LOST: diverged.any(set(diverged.dims) & {"seed"})})
        if len(parameters) == 2 and all(_is_number(sweep[name]) for name in parameters):
            colours: dict[str, Any] = {
                "norm": Normalize(*colour_limits(mean)),
                "cmap": colour_map(choices.cmap or "viridis"),
            }
            text = axis_label(values) + (", mean over seeds" if "seed" in values.dims else "")
            for title, part in each_part(table, others):
                yield partial(_map, part=part, names=parameters, title=title, text=text, **colours)
        else:
            for name in parameters:
                yield partial(_against, table=table, name=name, others=others, text=axis_label(values))


def _name(values: xr.DataArray) -> str:
    return str(values.attrs.get("long_name", values.name))


def _is_number(coordinate: xr.DataArray) -> bool:
    return coordinate.dtype.kind in "fiu"


def _parameters(sweep: xr.Dataset, keys: list[str]) -> list[str]:
    """The keys of a design; or else the one or two numbers with the most values; or any other key."""
    for key in (key for key in keys if sweep[key].attrs.get("key") == SAMPLE):
        along = [
            name for name, dim in joined_keys(sweep).items() if dim == key and "key" in sweep[name].attrs
        ]
        varying = [name for name in along if name != "seed" and len(set(sweep[name].values.tolist())) > 1]
        return varying or [key]
    free = [key for key in keys if key not in REFINING]
    numbers = sorted((key for key in free if _is_number(sweep[key])), key=lambda key: -sweep.sizes[key])
    if len(numbers) > 1 and int(sweep[numbers[1]].count()) > 2:
        return [key for key in keys if key in numbers[:2]]
    return numbers[:1] or (free[-1:] if free == keys else [])


def _scale(values: np.ndarray) -> str:
    """Logarithmic if they span a good range, and are spread more evenly so."""
    values = np.unique(values[np.isfinite(values)])
    if len(values) < 3 or values[0] <= 0 or values[-1] < 8 * values[0]:
        return "linear"
    geometric, arithmetic = np.sqrt(values[0] * values[-1]), (values[0] + values[-1]) / 2
    return "log" if np.median(values) < (geometric + arithmetic) / 2 else "linear"


def _against(ax: Axes, table: xr.Dataset, name: str, others: list[str], text: str) -> None:
    x, in_order = table[name].values, _is_number(table[name]) and name in table.dims
    if _is_number(table[name]):
        ax.set_xscale(_scale(x))
    else:
        words, x = np.unique([label(each) for each in x], return_inverse=True)
        ticks = [literal(textwrap.fill(word, 20, max_lines=2)) for word in words]
        ax.set_xticks(range(len(words)), ticks, rotation=30, ha="right", rotation_mode="anchor")
        ax.set_xlim(-0.5, len(words) - 0.5)
    order = np.argsort(x)
    for count, (title, part) in enumerate(islice(each_part(table, others), MAX_CURVES)):
        kept, style = order[np.isfinite(part[_MEAN].values[order])], look(count)
        style |= {} if in_order else {"linestyle": "none"}
        bars = part[_SPREAD].values[kept] if part[_SPREAD].notnull().any() else None
        if kept.size:
            ax.errorbar(x[kept], part[_MEAN].values[kept], bars, marker="o", label=title, **style)
    lost = x[table[_LOST].any(others).values]
    _mark_diverged(ax, lost, np.ones(len(lost)), transform=ax.get_xaxis_transform(), clip_on=False)
    ax.set(xlabel=literal(name), ylabel=text, title=SPREAD if table[_SPREAD].notnull().any() else "")
    plain_ticks(ax)
    legend_below(ax)


def _map(ax: Axes, part: xr.Dataset, names: list[str], title: str, text: str, **colours: Any) -> None:
    """Cells for a grid of parameters, and dots for the points of a design."""
    if len(part[_MEAN].dims) == 2:
        part = part.isel({name: np.argsort(part[name].values)[: int(part[name].count())] for name in names})
        part = part.transpose(*reversed(names))
    x, y = (part[name].variable.set_dims(part[_MEAN].sizes).values for name in names)
    ax.set(xscale=_scale(x), yscale=_scale(y), xlabel=literal(names[0]), ylabel=literal(names[1]))
    if x.ndim == 2:
        edges = (_edges(x[0], ax.get_xscale()), _edges(y[:, 0], ax.get_yscale()))
        drawn: Any = ax.pcolormesh(*edges, part[_MEAN].values, **colours)
    else:
        drawn = ax.scatter(x, y, c=part[_MEAN].values, s=np.clip(4000 / len(x), 4, 60), **colours)
    ax.figure.colorbar(drawn, ax=ax, label=text)
    _mark_diverged(ax, x[part[_LOST].values], y[part[_LOST].values])
    ax.set_title(textwrap.fill(title, 50, max_lines=2))
    plain_ticks(ax)
    legend_below(ax)


def _edges(centres: np.ndarray, scale: str) -> np.ndarray:
    points = np.log(centres) if scale == "log" else centres.astype(float)
    points = np.pad(points, 1, mode="reflect", reflect_type="odd")
    edges = (points[1:] + points[:-1]) / 2
    return np.exp(edges) if scale == "log" else edges


def _mark_diverged(ax: Axes, x: np.ndarray, y: np.ndarray, **options: Any) -> None:
    if len(x):
        ax.plot(x, y, "x", color="firebrick", mew=1.5, ms=6, label="diverged", **options)
