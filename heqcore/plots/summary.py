"""Choose a useful picture of a run or a sweep."""

import math
import textwrap
from itertools import islice

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from heqcore.analysis import error
from heqcore.analysis.families import member_dim
from heqcore.analysis.fields import field_names, select_field, work_of
from heqcore.analysis.layout import space_axes
from heqcore.analysis.selection import each_run, label, narrowed, one_run, recorded, swept_keys
from heqcore.errors import InputError
from heqcore.plots.canvas import axis_label, literal, panels, style
from heqcore.plots.images import field_panel, place, views
from heqcore.plots.lines import curves
from heqcore.plots.scales import Limits, shared_limits

MAX_COLUMNS = 4
MAX_PANELS = 20
MAX_CURVES = 64


def overview(result: xr.Dataset, *, field: str | None = None, scale_of: xr.Dataset | None = None) -> Figure:
    """For a run, snapshots of its fields above its energy. For a sweep, the energy of each run.

    A sweep over step sizes also gets its errors against the next finer step. All the panels of a
    field have one colour scale: that of ``scale_of``, if ``result`` is a cut through that run.
    """
    result = narrowed(result)
    with style():
        if swept_keys(result):
            return _sweep(result, field)
        return _run(one_run(result, "this picture"), field, scale_of)


def _run(run: xr.Dataset, field: str | None, scale_of: xr.Dataset | None) -> Figure:
    fields = recorded(run, field) if field or field_names(run) else xr.Dataset()
    count = fields.sizes.get("snapshot", 0)
    rows = views(fields) if count else []
    limits = shared_limits(run if scale_of is None else one_run(scale_of, "a scale"), field) if rows else {}
    profiles = len(space_axes(fields)) == 1
    picks = np.unique(np.linspace(0, count - 1, 8 if profiles else MAX_COLUMNS).round().astype(int))
    columns = 1 if profiles or not rows else len(picks)
    figure, axes = panels(len(rows) + 1, columns, size=(max(3.4, 6.8 / columns), 2.6))
    for row, view in zip(axes, rows, strict=False):
        states = view.isel(snapshot=picks)
        if profiles:
            _profiles(row[0], states, limits[str(view.name)] if label(run["status"]) == "diverged" else None)
            continue
        for ax, state in zip(row, states.transpose("snapshot", ...), strict=True):
            field_panel(ax, state, limits=limits[str(view.name)])

    whole_row = axes[-1, 0].get_gridspec()[-1, :]
    for ax in axes[-1]:
        ax.remove()
    _energies(figure.add_subplot(whole_row), run)
    if label(run["status"]) == "diverged":
        message = label(run.get("message", "diverged"))
        figure.suptitle(literal(textwrap.fill(message, int(13 * figure.get_figwidth()))), color="firebrick")
    return figure


def _profiles(ax: Axes, states: xr.DataArray, limits: Limits | None) -> None:
    if member_dim(states):
        _member_profiles(ax, states, limits)
        return
    shades = matplotlib.colormaps["viridis"](np.linspace(0, 0.85, states.sizes["snapshot"]))
    for state, shade in zip(states.transpose("snapshot", ...), shades, strict=True):
        field_panel(ax, state, limits=limits, title="").set(color=shade, label=place(state))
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


def _energies(ax: Axes, run: xr.Dataset) -> None:
    energy = run["energy"].compute()
    _scale_time(ax, energy)
    blew_up = xr.DataArray([label(run["status"]) == "diverged"], coords={"curve": [0]})
    curves(ax, energy.expand_dims(curve=[0]), hue="curve", diverged=blew_up, label="free energy")
    modified = run["modified_energy"].dropna("time")
    ax.plot(modified["time"], modified, "--", color="C1", label="modified energy")
    ax.set_ylabel("energy")
    if (work := work_of(run)) is None:
        ax.legend()
        return
    # Noise puts in far more than the energy ever holds, so the work has a scale of its own.
    right, work = ax.twinx(), work.dropna("time")
    lines = right.plot(work["time"], work, ":", color="C2", label="work (right scale)")
    right.set_ylabel(axis_label(work))
    # A legend inside the panel would avoid the curves of only one scale.
    handles = [*ax.get_legend_handles_labels()[0], *lines]
    ax.legend(handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)


def _scale_time(ax: Axes, energy: xr.DataArray) -> None:
    """Make time logarithmic if most of the energy is lost in the first twentieth of the run."""
    series = energy.transpose(..., "time").values.reshape(-1, energy.sizes["time"])
    longest = series[np.isfinite(series).sum(axis=1).argmax()]
    times, values = energy["time"].values[np.isfinite(longest)], longest[np.isfinite(longest)]
    if len(times) > 2 and times[1] <= times[-1] / 100:
        early = np.interp(times[-1] / 20, times, values)
        if values[0] - early > 0.6 * (values[0] - values[-1]) > 0:
            ax.set_xscale("symlog", linthresh=10 ** math.ceil(math.log10(times[1])), linscale=0.5)
            ax.set_xlim(0, 1.2 * float(energy["time"].max()))


def _sweep(sweep: xr.Dataset, field: str | None) -> Figure:
    keys = swept_keys(sweep)
    hue = next((key for key in ("dt", "tolerance", "seed") if key in keys), keys[-1])
    others = [key for key in keys if key != hue]
    parts = list(islice(each_run(sweep, others), MAX_PANELS + 1))
    if not parts:
        raise InputError("no run of this sweep has results yet")
    partial = len(parts) > MAX_PANELS or sweep.sizes[hue] > MAX_CURVES
    parts = parts[:MAX_PANELS]
    errors = _refinement_errors(sweep, field, hue, others)

    count = len(parts) + (errors is not None)
    columns = count if count <= 3 else min(math.ceil(math.sqrt(count)), MAX_COLUMNS)
    figure, grid = panels(math.ceil(count / columns), columns, size=(4, 3) if count > 1 else (6.4, 4))
    axes = list(grid.flat)
    for ax, (name, part) in zip(axes, parts, strict=False):
        work = work_of(part := part.isel({hue: slice(MAX_CURVES)}))
        part = part[["energy", "status"]].compute()
        _scale_time(ax, part["energy"])
        curves(ax, part["energy"], hue=hue, diverged=part["status"] == "diverged")
        if work is not None:
            _work_curves(ax, work, hue)
        ax.set_title(literal(textwrap.fill(name, 50, max_lines=3)))
    if errors is not None:
        ax = axes[len(parts)]
        ax.set(xscale="log", yscale="log", title=f"against the next finer step, {place(errors)}")
        if others:
            curves(ax, errors, hue=others[0], marker="o")
        else:
            curves(ax, errors.expand_dims(curve=[0]), hue="curve", marker="o", label=errors.attrs["field"])
        _add_slopes(ax)
    for ax in axes[count:]:
        ax.remove()

    notes = ["Only the first runs are shown; select others to see them."] if partial else []
    if failed := int((sweep["status"] == "failed").sum()):
        notes.append(f"Failed runs are left out ({failed}).")
    if notes:
        figure.suptitle("\n".join(notes), color="firebrick")
    return figure


def _work_curves(ax: Axes, work: xr.DataArray, hue: str) -> None:
    """Each run's work, in the colour of its energy and on a scale at the right."""
    right = ax.twinx()
    curves(right, work, hue=hue, linestyle=":", linewidth=1)
    right.set_ylabel(f"{axis_label(work)} (dotted)")
    if legend := right.get_legend():
        legend.remove()


def _add_slopes(ax: Axes) -> None:
    """Put in the legend each log-log curve's slope between its two finest steps."""
    for line in ax.lines:
        points = np.log(np.asarray(line.get_xydata()))
        if len(points) > 1:
            run, rise = points[1] - points[0]
            line.set_label(f"{line.get_label()}, slope {rise / run:.1f}")
    ax.legend()


def _refinement_errors(
    sweep: xr.Dataset, field: str | None, along: str, others: list[str]
) -> xr.DataArray | None:
    """The errors at the last snapshot, where one panel can hold them and there are some."""
    names = field_names(sweep)
    values = select_field(sweep, field or names[0]) if field or names else None
    if values is None or along not in ("dt", "tolerance") or len(others) > 1:
        return None
    if sweep[along].dtype.kind not in "fiu" or not sweep.sizes.get("snapshot", 1):
        return None
    if others and sweep.sizes[others[0]] > MAX_PANELS:
        return None
    last = values.isel(snapshot=-1, missing_dims="ignore")
    errors = error(last, along=along).compute()
    if family := member_dim(values):  # The L2 norm of the whole family
        errors = ((errors**2).sum(family, min_count=1) ** 0.5).assign_attrs(errors.attrs)
    errors = errors.assign_attrs(field=literal(values.name))
    return errors.where(errors > 0) if (errors > 0).sum() > 1 else None
