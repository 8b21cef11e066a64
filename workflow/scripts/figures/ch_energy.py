"""Figure 2: the energy of a separating mixture, by scheme and step."""

import xarray as xr
from figures.layouts import SIX_SCHEMES, energy_histories, lettered, set_title
from matplotlib.figure import Figure

from heqcore import plots


def draw(data: xr.Dataset) -> Figure:
    figure, axes = plots.panels(2, 3, size=(3.6, 3.6))
    for (ax, letter), scheme in zip(lettered(axes), SIX_SCHEMES, strict=True):
        energy_histories(ax, data, scheme)
        set_title(ax, letter, scheme)
    return figure
