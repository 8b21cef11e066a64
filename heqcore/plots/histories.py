"""Series against time: the axes that a figure's panels share, and the panels of a run or of a sweep."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from heqcore.analysis.families import each_member, member_dim
from heqcore.analysis.fields import stop_times, work_of
from heqcore.analysis.selection import label
from heqcore.errors import HeqWarning, InputError
from heqcore.plots.canvas import axis_label, literal
from heqcore.plots.grain_maps import member_colours
from heqcore.plots.lines import MAX_LEGEND_ENTRIES, curves


def share_time(axes: Sequence[Axes], energy: xr.DataArray, scale: str | None) -> None:
    """Give the panels one time axis. With no ``scale``, it is logarithmic if that suits most of the runs."""
    for ax in axes[1:]:
        ax.sharex(axes[0])
    times = energy["time"].values
    if not (times > 0).any():
        return
    rows = energy.transpose(..., "time").values.reshape(-1, len(times))
    runs = [(times[found], row[found]) for row in rows if (found := np.isfinite(row)).sum() > 2]
    if scale is None and runs and times[0] >= 0 and np.mean([_suits_logarithm(*run) for run in runs]) >= 0.5:
        scale = "log" if times[0] > 0 else "symlog"
    if scale == "symlog":
        linear = 10 ** math.ceil(math.log10(times[times > 0].min()))
        axes[0].set_xscale("symlog", linthresh=linear, linscale=0.5)
        axes[0].set_xlim(min(0, 1.2 * times.min()), 1.2 * times.max())
    elif scale == "log":
        axes[0].set_xscale("log", nonpositive="mask")


def _suits_logarithm(times: np.ndarray, energy: np.ndarray) -> bool:
    """Whether the first twentieth of a run has most of its times, or loses most of its energy."""
    if times[1] > times[-1] / 100:
        return False
    early = np.interp(times[-1] / 20, times, energy)
    return bool(np.median(times) < times[-1] / 20 or energy[0] - early > 0.6 * (energy[0] - energy[-1]) > 0)


def run_panel(ax: Axes, run: xr.Dataset, name: str, scale: str | None) -> None:
    """One series of a run. The energy comes with the modified energy and any work."""
    values = run[name].compute()
    if not _prepare(ax, values, scale):
        return
    blew_up = xr.DataArray([label(run["status"]) == "diverged"], coords={"curve": [0]})
    members = {"free energy": values} if name == "energy" else each_member(values)
    colours = member_colours(values[family].values if (family := member_dim(values)) else np.ones(1))
    for (text, curve), colour in zip(members.items(), colours, strict=True):
        curve, marker = curve.expand_dims(curve=[0]), "o" if curve.count() == 1 else ""
        curves(
            ax, curve, hue="curve", diverged=blew_up, label=literal(text), color=tuple(colour), marker=marker
        )
    if name == "energy":
        modified = run["modified_energy"].dropna("time")
        ax.plot(modified["time"], modified, "--", color="C1", label="modified energy")
        ax.set_ylabel("energy")
    if np.isfinite(stop := float(stop_times(run))):
        ax.axvline(stop, color="0.5", linewidth=0.8, linestyle="-.", label=f"stopped at t = {label(stop)}")
    if name == "energy" and (work := work_of(run)) is not None:
        # Noise puts in far more than the energy ever holds, so the work has a scale of its own.
        right, work = ax.twinx(), work.dropna("time")
        lines = right.plot(work["time"], work, ":", color="C2", label="work (right scale)")
        right.set_ylabel(axis_label(work))
        # A legend inside the panel would avoid the curves of only one scale.
        handles = [*ax.get_legend_handles_labels()[0], *lines]
        ax.legend(handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    elif name == "energy" or 1 < len(members) <= MAX_LEGEND_ENTRIES:
        ax.legend(ncols=math.ceil(len(members) / 8))
    elif legend := ax.get_legend():
        legend.remove()


def sweep_panel(ax: Axes, runs: xr.Dataset, name: str, hue: str, scale: str | None) -> None:
    """One series, with a curve for each of the runs along ``hue``."""
    values = runs[name].compute()
    if family := member_dim(values):
        raise InputError(f"in a sweep, choose one member of {name}, as in --select {family}=1")
    if not _prepare(ax, values, scale):
        return
    curves(ax, values, hue=hue, diverged=runs["status"].compute() == "diverged")
    if name == "energy" and (work := work_of(runs)) is not None:
        right = ax.twinx()
        curves(right, work, hue=hue, linestyle=":", linewidth=1)
        right.set_ylabel(f"{axis_label(work)} (dotted)")
        if legend := right.get_legend():
            legend.remove()


def _prepare(ax: Axes, values: xr.DataArray, scale: str | None) -> bool:
    """Set the vertical scale, and tell whether there is anything to draw."""
    finite = values.values[np.isfinite(values.values)]
    if not finite.size:
        ax.set(xlabel="time", ylabel=axis_label(values), yticks=[])
        ax.text(0.5, 0.5, "no values", ha="center", va="center", transform=ax.transAxes)
    elif scale == "log" and (finite.min() < 0 or finite.max() == 0):
        message = f"{values.name} is not positive, so its scale stays linear; symlog can show it"
        warnings.warn(message, HeqWarning, stacklevel=2)
    elif scale == "log":
        ax.set_yscale("log", nonpositive="mask")
    elif scale == "symlog" and finite.any():
        sizes = np.abs(finite[finite != 0])
        ax.set_yscale("symlog", linthresh=10 ** math.ceil(math.log10(max(sizes.min(), 1e-6 * sizes.max()))))
    return bool(finite.size)
