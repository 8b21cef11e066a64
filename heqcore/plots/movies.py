"""Animate the snapshots of a run."""

from collections.abc import Iterator
from os import PathLike

import numpy as np
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg

from heqcore.analysis.selection import one_run, recorded
from heqcore.errors import InputError
from heqcore.files import file_kind, whole_file
from heqcore.plots.canvas import panels, style
from heqcore.plots.encoder import ENCODINGS, encode
from heqcore.plots.images import field_panel, redraw, views
from heqcore.plots.scales import shared_limits

MAX_COLUMNS = 3
DOTS_PER_INCH = 120


def movie(
    result: xr.Dataset,
    path: str | PathLike[str],
    *,
    field: str | None = None,
    fps: int = 10,
    scale_of: xr.Dataset | None = None,
) -> None:
    """Write a GIF or an MP4 with a frame for each snapshot, on one colour scale throughout.

    The scale is that of ``scale_of``, if ``result`` is a cut through that run.
    """
    file_kind(path, ENCODINGS)
    if not 1 <= fps <= 100:
        raise InputError(f"fps must be between 1 and 100, not {fps}")
    fields = recorded(one_run(result, "a movie"), field)
    if not fields.sizes["snapshot"]:
        raise InputError("the run has no snapshots: it asked for none, or ended before the first")
    shown = views(fields)
    limits = shared_limits(one_run(result if scale_of is None else scale_of, "a movie"), field)
    columns = min(len(shown), MAX_COLUMNS)

    with style(), whole_file(path) as partial:
        figure, grid = panels(-(-len(shown) // columns), columns, size=(4.4, 3.6))
        figure.set_dpi(DOTS_PER_INCH)
        canvas = FigureCanvasAgg(figure)
        for ax in grid.flat[len(shown) :]:
            ax.remove()
        for ax, view in zip(grid.flat, shown, strict=False):
            field_panel(ax, view.isel(snapshot=0), limits=limits[str(view.name)])
        # Laid out once, so that the panels hold still as the titles change.
        figure.draw_without_rendering()
        figure.set_layout_engine("none")

        def frames() -> Iterator[np.ndarray]:
            for index in range(fields.sizes["snapshot"]):
                for ax, view in zip(grid.flat, shown, strict=False):
                    redraw(ax, view.isel(snapshot=index), limits[str(view.name)])
                canvas.draw()
                yield np.asarray(canvas.buffer_rgba())

        encode(frames(), canvas.get_width_height(), fps, partial)
