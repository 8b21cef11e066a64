"""Series against time: the axes that a figure's panels share, and the panels of a run or of a sweep."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from heqcore.analysis.families import each_member, member_dim
from heqcore.analysis.fields import stop_times, work_of
from heqcore.analysis.selection import STARTED, label
from heqcore.errors import HeqWarning, InputError
from heqcore.plots.canvas import axis_label, literal
from heqcore.plots.grain_maps import member_colours
from heqcore.plots.legends import MAX_LEGEND_ENTRIES, legend_below
from heqcore.plots.lines import MAX_CURVES, SPREAD, curves, each_part, look, mean_and_spread
from heqcore.plots.responses import final_series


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
        legend_below(ax, list(lines))
    elif name == "energy" or len(members) > 1:
        legend_below(ax)
    elif legend := ax.get_legend():
        legend.remove()


def sweep_panel(ax: Axes, runs: xr.Dataset, name: str, hue: str, scale: str | None) -> None:
    """One series, with a curve for each of the runs along ``hue``, or a mean and a band over seeds."""
    if family := member_dim(runs[name]):
        raise InputError(f"in a sweep, choose one member of {name}, as in --select {family}=1")
    values, status = _with_stops(runs, name), runs["status"].compute()
    if "seed" in status.dims and (sound := status.isin(STARTED) & (status != "diverged")).any():
        if _prepare(ax, values.where(sound), scale):
            _bands(ax, values.where(sound), [hue] if hue != "seed" else [])
        return
    if "seed" in status.dims and hue != "seed":
        values, status = values.isel(seed=0), status.isel(seed=0)
    if not _prepare(ax, values, scale):
        return
    # Colours mean nothing without a legend.
    many = int(status.isin(STARTED).sum()) > MAX_LEGEND_ENTRIES
    plain: dict[str, Any] = {"color": "C0", "linestyle": "-", "linewidth": 0.6} if many else {}
    curves(ax, values, hue=hue, diverged=status == "diverged", **plain)
    legend_below(ax)
    if name == "energy" and (work := work_of(runs)) is not None and work.ndim == 2:
        right = ax.twinx()
        curves(right, work, hue=hue, linestyle=":", linewidth=1)
        right.set_ylabel(f"{axis_label(work)} (dotted)")
        if legend := right.get_legend():
            legend.remove()


def _with_stops(runs: xr.Dataset, name: str) -> xr.DataArray:
    """A series with its last value at the time of each run's stop, unless these are very many."""
    values = runs[name].compute()
    if not 0 < int(stop_times(runs).count()) <= 4 * MAX_CURVES:
        return values
    last = final_series(runs)
    ends = last["time"].variable
    values = values.reindex(time=np.union1d(values["time"], ends.values[np.isfinite(ends.values)]))
    return values.where(ends != values["time"].variable, last[name].variable.compute())


def _bands(ax: Axes, values: xr.DataArray, keys: list[str]) -> None:
    """A mean would jump where a run ends, so it ends there too, and the other runs go on as thin lines."""
    for count, (title, part) in enumerate(each_part(values.to_dataset(name="the series"), keys)):
        runs = part["the series"].dropna("seed", how="all").transpose("seed", "time")
        shared, style = runs.dropna("time"), look(count)
        mean, spread = mean_and_spread(shared)
        ax.plot(shared["time"], mean, label=title or f"{len(runs)} seeds", **style)
        ax.fill_between(shared["time"], mean - spread, mean + spread, color=style["color"], alpha=0.25, lw=0)
        later = runs.sel(time=slice(shared["time"].values.max(initial=-np.inf), None))
        for run in later.values[:MAX_CURVES]:
            if (found := np.isfinite(run)).sum() > 1:
                ax.plot(later["time"].values[found], run[found], linewidth=0.5, alpha=0.6, **style)
    ax.set(xlabel="time", ylabel=axis_label(values))
    legend_below(ax, title=SPREAD)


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
