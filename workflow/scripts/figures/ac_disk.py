"""Figure 5: snapshots of the shrinking disk, with the exact circle."""

import math

import measure
import xarray as xr
from figures.layouts import snapshots
from matplotlib.figure import Figure
from matplotlib.patches import Circle


def draw(data: xr.Dataset) -> Figure:
    figure, axes = snapshots(data, columns=4, limits=(-1, 1))
    start, rate = float(measure.exact_area(data)[0]), measure.exact_rate(data)
    for ax, t in zip(axes, data.snapshot.values, strict=True):
        radius = math.sqrt(max(start + rate * t, 0) / math.pi)
        circle = Circle((0, 0), radius, fill=False, color="limegreen", linestyle="--", linewidth=1.2)
        ax.add_artist(circle)
    figure.legend([circle], ["exact, $R = \\sqrt{R_0^2 - 2t}$"], loc="outside lower right")
    return figure
