"""Animate the snapshots of a run."""

import math
from collections.abc import Iterator
from os import PathLike

import numpy as np
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Colormap

from heqcore.analysis.selection import one_run
from heqcore.errors import InputError
from heqcore.files import file_kind, whole_file
from heqcore.plots.canvas import headline, panels, style
from heqcore.plots.choices import Choices, Names
from heqcore.plots.encoder import ENCODINGS, encode
from heqcore.plots.images import field_panel, redraw, views
from heqcore.plots.scales import shared_limits

DOTS_PER_INCH = 120


def movie(
    result: xr.Dataset,
    path: str | PathLike[str],
    *,
    field: Names = None,
    fps: int = 10,
    cmap: str | Colormap | None = None,
    limits: tuple[float, float] | None = None,
    scale_of: xr.Dataset | None = None,
) -> None:
    """Write a GIF or an MP4 with a frame for each snapshot, on one colour scale throughout.

    The scale is ``limits``, or that of ``scale_of``, if ``result`` is a cut through that run.
    """
    file_kind(path, ENCODINGS)
    if not 1 <= fps <= 100:
        raise InputError(f"fps must be between 1 and 100, not {fps}")
    choices, run = Choices(field, cmap=cmap, limits=limits), one_run(result, "a movie")
    fields = choices.fields(run)
    if not fields.sizes["snapshot"]:
        raise InputError("the run has no snapshots: it asked for none, or did not get as far as the first")
    shown = views(fields)
    scales = shared_limits(run if scale_of is None else one_run(scale_of, "a movie"), choices)
    columns = len(shown) if len(shown) <= 3 else math.ceil(math.sqrt(len(shown)))
    size = (4.4, 3.6) if columns <= 3 else (3.5, 2.6)

    with style(), whole_file(path) as partial:
        figure, grid = panels(-(-len(shown) // columns), columns, size=size)
        figure.set_dpi(DOTS_PER_INCH)
        canvas = FigureCanvasAgg(figure)
        for ax in grid.flat[len(shown) :]:
            ax.remove()
        for ax, view in zip(grid.flat, shown, strict=False):
            field_panel(ax, view.isel(snapshot=0), limits=scales[str(view.name)], cmap=cmap)
        headline(figure, run, [])
        # Laid out once, so that the panels hold still as the titles change.
        figure.draw_without_rendering()
        figure.set_layout_engine("none")

        def frames() -> Iterator[np.ndarray]:
            for index in range(fields.sizes["snapshot"]):
                for ax, view in zip(grid.flat, shown, strict=False):
                    redraw(ax, view.isel(snapshot=index), scales[str(view.name)])
                canvas.draw()
                yield np.asarray(canvas.buffer_rgba())

        encode(frames(), canvas.get_width_height(), fps, partial)
