"""The two kinds of panel that several figures share: histories by step, and snapshots."""

import math
from collections.abc import Iterator, Sequence
from string import ascii_lowercase

import measure
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from heqcore import plots
from heqcore.plots.scales import overflow

SIX_SCHEMES = ("lcn", "icn", "bdf4", "bdf6", "gauss4", "gauss6")


def scheme_name(scheme: str) -> str:
    return scheme.capitalize() if scheme.startswith("gauss") else scheme.upper()


def step_name(dt: float) -> str:
    return f"Δt = {dt:.4g}"


def lettered(axes: np.ndarray) -> Iterator[tuple[Axes, str]]:
    return ((ax, f"({letter})") for ax, letter in zip(axes.flat, ascii_lowercase, strict=False))


def legend_below(ax: Axes) -> None:
    """There it hides no curve, wherever an unstable run goes."""
    place = {"loc": "upper center", "bbox_to_anchor": (0.45, -0.2)}
    ax.legend(**place, ncols=2, fontsize=7, columnspacing=0.8, handlelength=1.6)


def range_around(values: xr.DataArray, share: float) -> tuple[float, float]:
    """The range of ``values``, widened by this share of itself on each side."""
    low, high = float(values.min()), float(values.max())
    return low - share * (high - low), high + share * (high - low)


def histories(
    ax: Axes,
    data: xr.Dataset,
    values: xr.DataArray,
    scheme: str,
    *,
    exact: xr.DataArray,
    exact_name: str,
    limits: tuple[float, float],
) -> None:
    """Draw ``values`` for each step of a scheme over the exact curve. IBDF6 is drawn dashed beside BDF6."""
    ax.plot(exact["time"], exact, color="0.8", linewidth=4, solid_capstyle="butt", label=exact_name)
    for name in (scheme, "ibdf6") if scheme == "bdf6" else (scheme,):
        for dt in measure.steps(data, name):
            run = {"scheme": name, "dt": [dt]}
            curve = measure.on_steps(values.sel(run))
            diverged = data.status.sel(run) == "diverged"
            label = step_name(dt) if name == scheme else f"{scheme_name(name)}, {step_name(dt)}"
            plots.curves(
                ax,
                curve,
                diverged=diverged,
                limits=limits,
                label=f"{label} (diverged)" if diverged.item() else label,
                color=f"C{len(ax.get_legend_handles_labels()[0]) - 1}",
                linestyle="-" if name == scheme else "--",
                marker="o" if float(exact["time"][-1]) <= 20 * dt else "",
                markersize=2.5,
            )
    ax.set(xlabel="time $t$", xlim=(0, float(exact["time"][-1])), ylim=limits)
    legend_below(ax)


def energy_histories(ax: Axes, data: xr.Dataset, scheme: str, framed_from: int = 0) -> None:
    """``framed_from`` is the first output that the vertical range must hold."""
    exact = measure.reference(data)
    name = f"ref. {scheme_name(exact.scheme.item())}, {step_name(exact.dt.item())}"
    limits = range_around(exact.energy[framed_from:], 0.2)
    histories(ax, data, data.energy, scheme, exact=exact.energy, exact_name=name, limits=limits)
    ax.set_ylabel("free energy $F$")


def set_title(ax: Axes, letter: str, scheme: str) -> None:
    extra = ", and IBDF6 (not in the paper)" if scheme == "bdf6" else ""
    ax.set_title(f"{letter} {scheme_name(scheme)}{extra}", pad=9)  # clear of the crosses on the top edge


def snapshots(
    data: xr.Dataset, columns: int, limits: tuple[float, float] | None = None
) -> tuple[Figure, Sequence[Axes]]:
    """A panel for each snapshot of the finest run, under one colour bar."""
    run = measure.finest(data)
    states = run.phi
    count = states.sizes["snapshot"]
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure, axes = plots.panels(rows, columns, sharex=True, sharey=True)
    figure.set_size_inches(2.45 * columns + 1.3, 2.55 * rows + 0.5)
    limits = limits or (float(states.min()), float(states.max()))
    for ax, state in zip(axes.flat, states, strict=False):
        plots.field_panel(ax, state, limits=limits, colour_bar=False)
        ax.label_outer()
    for ax in axes.flat[count:]:
        ax.remove()
    used = list(axes.flat[:count])
    images = [image for ax in used for image in ax.images]
    if images:
        shape = {"shrink": 0.85, "aspect": 15 * rows, "pad": 0.02, "extend": overflow(states.values, limits)}
        figure.colorbar(images[0], ax=used, label="$\\phi$", **shape)
    if run.status != "completed":
        figure.supxlabel(run.message.item(), color="firebrick", fontsize=8, wrap=True)
    return figure, used
