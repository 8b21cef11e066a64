"""Figure 1: the error against the step, by family of schemes."""

import measure
import numpy as np
import xarray as xr
from figures.layouts import legend_below, lettered, scheme_name
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from heqcore import plots

# Each panel's schemes, and for each order the scheme under which its slope guide is drawn.
PANELS = {
    "Gauss collocation": (["gauss4", "gauss6"], {4: "gauss4", 6: "gauss6"}),
    "Crank-Nicolson": (["lcn", "icn"], {2: "icn"}),
    "BDF2": (["lbdf2", "ibdf2"], {2: "ibdf2"}),
    "High-order BDF": (["bdf4", "bdf6", "ibdf6"], {4: "bdf4", 6: "ibdf6"}),
}
# The field is of size one, so a larger error says only that the run blew up. Crosses are drawn here.
BLOWN_UP = 1.0


def draw(data: xr.Dataset) -> Figure:
    errors = measure.field_errors(data, measure.reference(data)).sortby("dt")
    blown = (data.status == "diverged") | (errors > BLOWN_UP)
    errors = errors.where((errors > 0) & ~blown)
    figure, axes = plots.panels(2, 2, size=(3.7, 3.5))
    for (ax, letter), (title, (schemes, guides)) in zip(lettered(axes), PANELS.items(), strict=True):
        ax.set(yscale="log", title=f"{letter} {title}")
        ax.set_xscale("log", base=2)
        for index, scheme in enumerate(schemes):
            if scheme in errors.scheme:
                _errors(ax, errors.sel(scheme=[scheme]), blown.sel(scheme=scheme), index)
        for order, scheme in guides.items():
            if scheme in errors.scheme:
                _guide(ax, errors.sel(scheme=scheme), order)
        low, high = ax.get_ylim()
        if low < measure.ROUND_OFF:
            ax.axhspan(low, measure.ROUND_OFF, color="0.93", zorder=0, label="round-off")
            ax.set_ylim(low, high)
        ax.set(xlabel="time step $\\Delta t$", ylabel=f"$L^2$ error at $t = {float(data.snapshot[-1]):g}$")
        ax.xaxis.set_major_formatter(lambda dt, _: f"1/{1 / dt:g}" if dt < 1 else f"{dt:g}")
        ax.tick_params(which="minor", labelleft=False)
        if ax.lines:
            legend_below(ax)
    return figure


def _errors(ax: Axes, errors: xr.DataArray, blown: xr.DataArray, index: int) -> None:
    scheme = errors.scheme.item()
    name = scheme_name(scheme) + (" (not in the paper)" if scheme == "ibdf6" else "")
    colour = f"C{index}"
    plots.curves(ax, errors, hue="scheme", marker="os^"[index], color=colour, label=name)
    if blown.any():
        steps = blown.dt.values[blown.values]
        label = f"{scheme_name(scheme)} blew up"
        ax.plot(steps, np.full(steps.size, BLOWN_UP), "x", color=colour, mew=2, ms=7, label=label)


def _guide(ax: Axes, errors: xr.DataArray, order: int) -> None:
    """Draw the slope just under the finest steps that are above round-off."""
    shown = errors[errors > measure.ROUND_OFF][:3]
    if shown.size > 1:
        dt = shown.dt.values
        start = float(np.min(shown.values * (dt[0] / dt) ** order)) / (1 + order / 2)
        plots.slope_guide(ax, order, x=(dt[0], dt[-1]), y=start)
