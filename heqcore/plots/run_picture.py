"""The picture of one run: snapshots of its fields above its series."""

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from heqcore.analysis.families import member_dim
from heqcore.analysis.layout import space_axes
from heqcore.analysis.selection import label
from heqcore.plots.canvas import Block, headline, literal, stacked
from heqcore.plots.choices import Choices, Limits
from heqcore.plots.histories import run_panel, share_time
from heqcore.plots.images import field_panel, place, views
from heqcore.plots.scales import shared_limits

MAX_COLUMNS = 4
MAX_PROFILES = 8
# Beyond this many rows, each field gets one panel.
MAX_ROWS = 4
MAX_FIELDS = 24


def run_picture(run: xr.Dataset, choices: Choices, whole: xr.Dataset) -> Figure:
    """The colour scales are those of ``whole``, of which the run may be a cut."""
    fields = choices.fields(run) if choices.field_names(run) else xr.Dataset()
    count, diverged = fields.sizes.get("snapshot", 0), label(run["status"]) == "diverged"
    rows = views(fields) if count else []
    notes = [label(run.get("message", "diverged"))] if diverged else []
    if len(rows) > MAX_FIELDS:
        notes.append(f"Only the first {MAX_FIELDS} of {len(rows)} fields are shown; name others to see them.")
    rows, profiles, many = rows[:MAX_FIELDS], len(space_axes(fields)) == 1, len(rows) > MAX_ROWS
    picks = np.unique(
        np.linspace(0, count - 1, MAX_PROFILES if profiles else MAX_COLUMNS).round().astype(int)
    )
    limits = shared_limits(whole, choices) if rows else {}
    # In a sweep over series, a run lacks those that only others have.
    series = [
        name for name in choices.series_names(run) if choices.series or name == "energy" or run[name].count()
    ]

    if not rows:
        top = Block(0, 1, (0, 0))
    elif profiles:
        top = Block(len(rows), 3 if many else 1, (4.2, 2.2) if many else (6.8, 2.6))
    elif many:
        top, picks = Block.filled(len(rows), MAX_COLUMNS, (3.5, 2.5)), picks[-1:]
    else:
        top = Block(len(rows) * len(picks), len(picks), (3.5 if diverged or choices.limits else 3.1, 2.6))
    columns = 3 if top.columns > 2 or len(series) > 4 else 2 if len(series) > 1 else 1
    figure, (above, below) = stacked([top, Block.filled(len(series), columns, (3.4, 2.6))])

    axes = iter(above)
    for view in rows:
        states, scale = view.isel(snapshot=picks).transpose("snapshot", ...), limits[str(view.name)]
        if profiles:
            last = not many or view is rows[min(top.columns, len(rows)) - 1]
            _profiles(next(axes), states, scale if diverged or choices.limits else None, last)
            continue
        for number, state in enumerate(states, 1):
            # One bar serves a row, unless a panel may need its own arrows for values beyond the scale.
            bar = number == len(states) or diverged or bool(choices.limits)
            title = literal(f"{view.name}, {place(state)}") if many else None
            field_panel(next(axes), state, limits=scale, cmap=choices.cmap, colour_bar=bar, title=title)
    share_time(below, run["energy"], choices.xscale)
    for ax, name in zip(below, series, strict=True):
        run_panel(ax, run, name, choices.yscale)
    headline(figure, run, notes)
    return figure


def _profiles(ax: Axes, states: xr.DataArray, limits: Limits | None, legend: bool) -> None:
    if member_dim(states):
        _member_profiles(ax, states, limits)
        return
    shades = matplotlib.colormaps["viridis"](np.linspace(0, 0.85, states.sizes["snapshot"]))
    for state, shade in zip(states, shades, strict=True):
        field_panel(ax, state, limits=limits, title="").set(color=shade, label=place(state))
    if legend:
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def _member_profiles(ax: Axes, states: xr.DataArray, limits: Limits | None) -> None:
    """Colour tells the members apart, so only the first and the last state are shown."""
    first, last = states.isel(snapshot=0), states.isel(snapshot=-1)
    title = place(last)
    if states.sizes["snapshot"] > 1:
        field_panel(ax, first, colour_bar=False)
        for line in ax.lines:
            line.set(linestyle=":", linewidth=0.8)
        title += f" (dotted: {place(first)})"
    field_panel(ax, last, limits=limits, title=title)
