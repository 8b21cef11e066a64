"""Figure 4: the area of the shrinking disk, by scheme and step."""

import measure
import xarray as xr
from figures.layouts import SIX_SCHEMES, histories, lettered, panel_title
from matplotlib.figure import Figure

from heqcore import plots


def draw(data: xr.Dataset) -> Figure:
    area, exact = measure.disk_area(data), measure.exact_area(data)
    figure, axes = plots.panels(2, 3, size=(3.6, 3.6))
    for (ax, letter), scheme in zip(lettered(axes), SIX_SCHEMES, strict=True):
        histories(
            ax, data, area, scheme, exact=exact, exact_name="exact, $\\pi R_0^2 - 2\\pi t$", headroom=0.3
        )
        ax.set(title=panel_title(letter, scheme), ylabel="disk area $V$")
    return figure
