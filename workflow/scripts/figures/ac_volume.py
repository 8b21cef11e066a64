"""Figure 4: the area of the shrinking disk, by scheme and step."""

import measure
import xarray as xr
from figures.layouts import SIX_SCHEMES, histories, lettered, range_around, set_title
from matplotlib.figure import Figure

from heqcore import plots

EXACT = "exact, $\\pi R_0^2 - 2\\pi t$"


def draw(data: xr.Dataset) -> Figure:
    area, exact = measure.disk_area(data), measure.exact_area(data)
    figure, axes = plots.panels(2, 3, size=(3.6, 3.6))
    for (ax, letter), scheme in zip(lettered(axes), SIX_SCHEMES, strict=True):
        histories(ax, data, area, scheme, exact=exact, exact_name=EXACT, limits=range_around(exact, 0.3))
        ax.set_ylabel("disk area $V$")
        set_title(ax, letter, scheme)
    return figure
