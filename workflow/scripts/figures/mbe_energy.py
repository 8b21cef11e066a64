"""Figure 7: the thin film's energy by scheme and step, with a row for each initial state."""

import measure
import xarray as xr
from figures.layouts import energy_histories, lettered, set_title
from matplotlib.figure import Figure

from heqcore import plots

SCHEMES = ("lcn", "icn", "bdf6", "gauss4")


def draw(data: xr.Dataset) -> Figure:
    states = measure.initial_states(data)
    figure, axes = plots.panels(len(states), len(SCHEMES), size=(3.5, 3.5))
    panels = lettered(axes)
    for state, runs in states.items():
        formula = state.replace("*", " ").replace(" x", "x").replace(" y", "y")
        note = f"$\\phi_0$ = {formula}\n$F(0)$ = {float(runs.energy.isel(time=0).max()):.2f}"
        for scheme in SCHEMES:
            ax, letter = next(panels)
            # Half of the energy is gone by the first output; the schemes differ in what follows.
            energy_histories(ax, runs, scheme, framed_from=1)
            set_title(ax, letter, scheme)
            ax.text(0.98, 0.98, note, transform=ax.transAxes, ha="right", va="top", size=7)
    return figure
