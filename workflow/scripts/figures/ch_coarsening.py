"""Figure 3: snapshots of a coarsening mixture."""

import xarray as xr
from figures.layouts import snapshots
from matplotlib.figure import Figure


def draw(data: xr.Dataset) -> Figure:
    figure, _ = snapshots(data, columns=3, limits=(-1, 1))
    return figure
