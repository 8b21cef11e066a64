"""Figure 7: the thin film's energy by scheme and step, with a row for each initial state."""

import measure
import xarray as xr
from figures.layouts import energy_histories, lettered, panel_title
from matplotlib.figure import Figure

from heqcore import plots

SCHEMES = ("lcn", "icn", "bdf6", "gauss4")


def draw(data: xr.Dataset) -> Figure:
    states = measure.initial_states(data)
    figure, axes = plots.panels(len(states), len(SCHEMES), size=(3.5, 3.5))
    panels = lettered(axes)
    for state, runs in states.items():
        formula = state.replace("*", " ").replace(" x", "x").replace(" y", "y")
        for scheme in SCHEMES:
            ax, letter = next(panels)
            energy_histories(ax, runs, scheme)
            ax.set_title(panel_title(letter, scheme))
            ax.text(
                0.97, 0.97, f"$\\phi_0$ = {formula}", transform=ax.transAxes, ha="right", va="top", size=7
            )
    return figure
