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

SIX_SCHEMES = ("lcn", "icn", "bdf4", "bdf6", "gauss4", "gauss6")


def scheme_name(scheme: str) -> str:
    return scheme.capitalize() if scheme.startswith("gauss") else scheme.upper()


def step_name(dt: float) -> str:
    return f"Δt = {dt:.4g}"


def lettered(axes: np.ndarray) -> Iterator[tuple[Axes, str]]:
    return ((ax, f"({letter})") for ax, letter in zip(axes.flat, ascii_lowercase, strict=False))


def histories(
    ax: Axes,
    data: xr.Dataset,
    values: xr.DataArray,
    scheme: str,
    *,
    exact: xr.DataArray,
    exact_name: str,
    headroom: float = 0.15,
) -> None:
    """Draw ``values`` for each step of a scheme over the exact curve, which sets the vertical range.

    IBDF6 is drawn dashed beside BDF6. ``headroom`` is the room above and below the exact curve, as a
    share of its range.
    """
    margin = headroom * float(exact.max() - exact.min())
    limits = (float(exact.min()) - margin, float(exact.max()) + margin)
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
                marker="o" if curve.count() <= 21 else "",
                markersize=2.5,
            )
    ax.set(xlabel="time $t$", xlim=(0, float(exact["time"][-1])), ylim=limits)
    # Below the panel, a legend hides no curve wherever an unstable run goes.
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.45, -0.2),
        ncols=2,
        fontsize=7,
        columnspacing=0.8,
        handlelength=1.6,
    )


def energy_histories(ax: Axes, data: xr.Dataset, scheme: str) -> None:
    exact = measure.reference(data)
    name = f"{scheme_name(exact.scheme.item())}, {step_name(exact.dt.item())}"
    histories(ax, data, data.energy, scheme, exact=exact.energy, exact_name=name)
    ax.set_ylabel("free energy $F$")


def panel_title(letter: str, scheme: str) -> str:
    return f"{letter} {scheme_name(scheme)}" + (", and IBDF6 (not in the paper)" if scheme == "bdf6" else "")


def snapshots(
    data: xr.Dataset, columns: int, limits: tuple[float, float] | None = None
) -> tuple[Figure, Sequence[Axes]]:
    """A panel for each snapshot of the finest run, under one colour bar."""
    run = measure.finest(data)
    states = run.phi.load()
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
        figure.colorbar(images[0], ax=used, label="$\\phi$", shrink=0.85, aspect=15 * rows, pad=0.02)
    if run.status != "completed":
        figure.supxlabel(run.message.item(), color="firebrick", fontsize=8, wrap=True)
    return figure, used
