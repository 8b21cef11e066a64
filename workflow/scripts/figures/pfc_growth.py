"""Figure 6: snapshots of a growing crystal."""

import xarray as xr
from figures.layouts import snapshots
from matplotlib.figure import Figure


def draw(data: xr.Dataset) -> Figure:
    figure, _ = snapshots(data, columns=3)
    return figure
