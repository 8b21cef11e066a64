"""The picture of a sweep: the series of its runs, with their errors or their last states."""

import contextlib
import math
import textwrap
from itertools import islice, product

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from heqcore.analysis import error
from heqcore.analysis.families import member_dim
from heqcore.analysis.fields import select_field, stop_times
from heqcore.analysis.selection import each_run, label, swept_keys
from heqcore.errors import InputError
from heqcore.plots.canvas import Block, headline, literal, stacked
from heqcore.plots.choices import Choices
from heqcore.plots.histories import share_time, sweep_panel
from heqcore.plots.images import field_panel, place, views
from heqcore.plots.lines import curves
from heqcore.plots.scales import colour_limits

MAX_COLUMNS = 4
MAX_PANELS = 20
MAX_CURVES = 64
MAX_STATES = 12
STEP_KEYS = ("dt", "tolerance")


def sweep_picture(sweep: xr.Dataset, choices: Choices) -> Figure:
    keys = swept_keys(sweep)
    hue = next((key for key in (*STEP_KEYS, "seed") if key in keys), keys[-1])
    others = [key for key in keys if key != hue]
    series, fields = choices.series_names(sweep), choices.field_names(sweep)
    most = max(MAX_PANELS // len(series), 1)
    parts = list(islice(each_run(sweep, others), most + 1))
    if not parts:
        raise InputError("no run of this sweep has results yet")
    cut_short, parts = len(parts) > most or sweep.sizes[hue] > MAX_CURVES, parts[:most]
    errors = _refinement_errors(sweep, fields[0], hue, others) if fields else None
    runs = [] if hue in STEP_KEYS else list(islice(each_run(sweep, keys), MAX_STATES + 1))
    if len(runs) > MAX_STATES:
        runs, cut_short = (runs[:MAX_STATES], True) if choices.field else ([], cut_short)
    states = [_last_states(runs, name) for name in (fields if choices.field else fields[:1])]

    count = len(parts) * len(series) + (errors is not None)
    columns = count if count <= 3 else min(math.ceil(math.sqrt(count)), MAX_COLUMNS)
    if len(series) > 1 and 1 < len(parts) <= MAX_COLUMNS:
        columns = len(parts)
    last_key = sweep.sizes[keys[-1]]
    across = last_key if len(keys) > 1 and last_key in (3, MAX_COLUMNS) else MAX_COLUMNS
    blocks = [Block.filled(len(row), across, (3.8, 2.8)) for row in states]
    figure, (*above, below) = stacked([*blocks, Block(count, columns, (4, 3) if count > 1 else (6.4, 4))])

    for axes, row in zip(above, states, strict=True):
        _draw_states(axes, row, choices)
    timed = below[: len(parts) * len(series)]
    share_time(timed, sweep["energy"].isel({key: slice(MAX_CURVES) for key in keys}), choices.xscale)
    for ax, (name, (title, part)) in zip(timed, product(series, parts), strict=True):
        sweep_panel(ax, part.isel({hue: slice(MAX_CURVES)}), name, hue, choices.yscale)
        ax.set_title(literal(textwrap.fill(title, 50, max_lines=3)))
    if errors is not None:
        _draw_errors(below[-1], errors, others)

    notes = ["Only the first runs are shown; select others to see them."] if cut_short else []
    if any(0 < len(row) < len(runs) for row in states):
        notes.append("Some runs have no state to show.")
    if failed := int((sweep["status"] == "failed").sum()):
        notes.append(f"Failed runs are left out ({failed}).")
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


def _draw_errors(ax: Axes, errors: xr.DataArray, others: list[str]) -> None:
    """The legend has each curve's slope between its two finest steps."""
    ax.set(xscale="log", yscale="log", title=f"against the next finer step, {place(errors)}")
    if others:
        curves(ax, errors, hue=others[0], marker="o")
    else:
        curves(ax, errors.expand_dims(curve=[0]), hue="curve", marker="o", label=errors.attrs["field"])
    for line in ax.lines:
        points = np.log(np.asarray(line.get_xydata()))
        if len(points) > 1:
            run, rise = points[1] - points[0]
            line.set_label(f"{line.get_label()}, slope {rise / run:.1f}")
    ax.legend()


def _refinement_errors(sweep: xr.Dataset, name: str, along: str, others: list[str]) -> xr.DataArray | None:
    """The errors at the last snapshot before any stop, where one panel can hold them and there are some."""
    if along not in STEP_KEYS or len(others) > 1 or sweep[along].dtype.kind not in "fiu":
        return None
    if others and sweep.sizes[others[0]] > MAX_PANELS:
        return None
    values = select_field(sweep, name)
    if "snapshot" in values.dims:
        # Runs stop at times of their own, at which no other has a state to compare with.
        first_stop = float(stop_times(sweep).fillna(np.inf).min())
        (common,) = np.nonzero(values["snapshot"].values < first_stop * (1 - np.copysign(1e-12, first_stop)))
        if not common.size:
            return None
        values = values.isel(snapshot=common[-1])
    errors = error(values, along=along).compute()
    if family := member_dim(values):  # The L2 norm of the whole family
        errors = ((errors**2).sum(family, min_count=1) ** 0.5).assign_attrs(errors.attrs)
    errors = errors.assign_attrs(field=literal(values.name))
    return errors.where(errors > 0) if (errors > 0).sum() > 1 else None
