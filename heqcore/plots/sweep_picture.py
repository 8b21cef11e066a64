"""The picture of a sweep: its errors or its final values, and the last states and the series of its runs."""

import contextlib
import math
import textwrap
from itertools import islice, product

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from heqcore.analysis.families import member_dim
from heqcore.analysis.selection import STARTED, each_run, label, swept_keys
from heqcore.errors import InputError
from heqcore.plots.canvas import Block, headline, literal, stacked
from heqcore.plots.choices import Choices
from heqcore.plots.histories import share_time, sweep_panel
from heqcore.plots.images import field_panel, place, views
from heqcore.plots.lines import MAX_CURVES
from heqcore.plots.refinement import REFINING, refinement_panels
from heqcore.plots.responses import response_panels
from heqcore.plots.scales import colour_limits

MAX_COLUMNS = 4
MAX_PANELS = 20
MAX_STATES = 12


def sweep_picture(sweep: xr.Dataset, choices: Choices) -> Figure:
    sweep = sweep.assign(status=sweep["status"].compute())
    keys, fields = swept_keys(sweep), choices.field_names(sweep)
    if not sweep["status"].isin(STARTED).any():
        raise InputError("no run of this sweep has results yet")
    series = [name for name in choices.series_names(sweep) if choices.series or not member_dim(sweep[name])]
    errors = refinement_panels(sweep, fields[0]) if fields else []
    numbers = [name for name in series if not member_dim(sweep[name])]
    finals = list(islice(response_panels(sweep, numbers, choices), MAX_PANELS + 1))

    varied = [key for key in keys if key != "seed"] or keys
    hue = next((key for key in REFINING if key in keys), varied[-1])
    most = max(MAX_PANELS // len(series), 1)
    parts = list(islice(each_run(sweep, [key for key in varied if key != hue]), most + 1))
    if finals and len(parts) > MAX_COLUMNS and not choices.series:
        parts = []  # They would bury the maps.
    first = {} if hue == "seed" else {hue: slice(MAX_CURVES)}
    cut_short = len(parts) > most or len(finals) > MAX_PANELS
    parts, finals = parts[:most], finals[:MAX_PANELS]

    runs = [] if errors or hue in ("dt", "tolerance") else list(islice(each_run(sweep, keys), MAX_STATES + 1))
    if len(runs) > MAX_STATES:
        runs, cut_short = (runs[:MAX_STATES], True) if choices.field else ([], cut_short)
    states = [_last_states(runs, name) for name in (fields if choices.field else fields[:1])]

    count = len(parts) * len(series)
    columns = max(count, 1) if count <= MAX_COLUMNS else min(math.ceil(math.sqrt(count)), MAX_COLUMNS)
    if len(series) > 1 and 1 < len(parts) <= MAX_COLUMNS:
        columns = len(parts)
    last_key = sweep.sizes[keys[-1]]
    across = last_key if len(keys) > 1 and last_key in (3, MAX_COLUMNS) else MAX_COLUMNS
    figure, (for_errors, for_finals, *for_states, timed) = stacked(
        [
            Block(len(errors), 3, (4, 3)),
            Block.filled(len(finals), MAX_COLUMNS, (4.2, 3.4)),
            *(Block.filled(len(row), across, (3.8, 2.8)) for row in states),
            Block(count, columns, (4, 3) if count > 1 or errors or finals else (6.4, 4)),
        ]
    )
    for ax, draw in zip(for_errors + for_finals, errors + finals, strict=True):
        draw(ax)
    for axes, row in zip(for_states, states, strict=True):
        _draw_states(axes, row, choices)
    if timed:
        share_time(timed, sweep["energy"].isel({key: slice(MAX_CURVES) for key in keys}), choices.xscale)
    for ax, (name, (title, part)) in zip(timed, product(series, parts), strict=True):
        sweep_panel(ax, part.isel(first), name, hue, choices.yscale)
        ax.set_title(literal(textwrap.fill(title, 50, max_lines=3)))

    notes = ["Only the first runs are shown; select others to see them."] if cut_short else []
    if timed and first and sweep.sizes[hue] > MAX_CURVES:
        notes.append(f"Only the first {MAX_CURVES} runs have curves against time.")
    if any(0 < len(row) < len(runs) for row in states):
        notes.append("Some runs have no state to show.")
    if failed := int((sweep["status"] == "failed").sum()):
        notes.append(f"Failed runs are left out ({failed}).")
    if "seed" in keys and (diverged := int((sweep["status"] == "diverged").sum())):
        notes.append(f"Diverged runs are left out of the means ({diverged}).")
    headline(figure, sweep, notes)
    return figure


def _last_states(runs: list[tuple[str, xr.Dataset]], name: str) -> list[tuple[str, str, xr.DataArray]]:
    """The title, the status and the field at its own last snapshot, of each run that has one."""
    states = []
    for title, run in runs:
        with contextlib.suppress(InputError):  # A cut may miss the material, or leave no axis.
            fields = Choices(name).fields(run)
            if name in fields and fields.sizes["snapshot"]:
                last = views(fields.isel(snapshot=-1))[0].compute()
                states.append((title, label(run["status"]), last))
    return states


def _draw_states(axes: list[Axes], states: list[tuple[str, str, xr.DataArray]], choices: Choices) -> None:
    if not states:
        return
    sound = [state for _, status, state in states if status != "diverged"] or [states[0][2]]
    extremes = [end for state in sound for end in state.where(np.isfinite(state)).quantile([0, 1]).values]
    limits = choices.limits or colour_limits(xr.DataArray(extremes))
    for ax, (title, status, state) in zip(axes, states, strict=True):
        when = place(state) + ("" if status == "completed" else f" ({status})")
        title = literal(f"{textwrap.fill(title, 40, max_lines=2)}\n{when}")
        field_panel(ax, state, limits=limits, cmap=choices.cmap, title=title)
