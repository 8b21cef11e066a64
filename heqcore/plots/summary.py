"""Choose a useful picture of a run or a sweep."""

import xarray as xr
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

from heqcore.analysis.selection import narrowed, one_run, swept_keys
from heqcore.plots.canvas import style
from heqcore.plots.choices import Choices, Names
from heqcore.plots.legends import make_room
from heqcore.plots.run_picture import run_picture
from heqcore.plots.sweep_picture import sweep_picture


def overview(
    result: xr.Dataset,
    *,
    field: Names = None,
    series: Names = None,
    cmap: str | Colormap | None = None,
    limits: tuple[float, float] | None = None,
    xscale: str | None = None,
    yscale: str | None = None,
    scale_of: xr.Dataset | None = None,
) -> Figure:
    """For a run, snapshots of its fields above its series. For a sweep, what suits its keys.

    That is errors, orders and costs over steps or grids; final values against parameters; and a mean and a
    band over seeds. ``field`` and ``series`` are one name or several; they default to the model's fields, and
    to the energy and the user's series.

    All the panels of a field have one colour map ``cmap`` and one scale: ``limits``, or that of ``scale_of``
    if ``result`` is a cut through that run. ``xscale`` is for time and ``yscale`` for the series; each is
    ``linear``, ``log`` or ``symlog``.
    """
    choices, result = Choices(field, series, cmap, limits, xscale, yscale), narrowed(result)
    with style():
        if swept_keys(result):
            figure = sweep_picture(result, choices)
        else:
            run = one_run(result, "this picture")
            figure = run_picture(run, choices, run if scale_of is None else one_run(scale_of, "a scale"))
        make_room(figure)
    return figure
