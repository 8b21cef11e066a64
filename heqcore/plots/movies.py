"""Animate the snapshots of a run."""

import subprocess
from os import PathLike
from typing import Any

import imageio_ffmpeg
import matplotlib
import xarray as xr
from matplotlib.animation import FFMpegWriter
from matplotlib.artist import Artist
from matplotlib.image import AxesImage

from heqcore.analysis.selection import one_run, recorded
from heqcore.errors import HeqError, InputError
from heqcore.files import file_kind, whole_file
from heqcore.plots.canvas import panels, style
from heqcore.plots.images import colour_limits, field_panel, place, views

CODECS = {".gif": "gif", ".mp4": "h264"}
MAX_COLUMNS = 3
DOTS_PER_INCH = 120


def movie(result: xr.Dataset, path: str | PathLike[str], *, field: str | None = None, fps: int = 10) -> None:
    """Write a GIF or an MP4 with a frame for each snapshot, on one colour scale throughout."""
    codec = CODECS[file_kind(path, CODECS)]
    if not 1 <= fps <= 100:
        raise InputError(f"fps must be between 1 and 100, not {fps}")
    fields = recorded(one_run(result, "a movie"), field)
    if not fields.sizes["snapshot"]:
        raise InputError("the run has no snapshots: it asked for none, or ended before the first")
    shown = views(fields)
    limits = {name: colour_limits(values) for name, values in fields.data_vars.items()}
    columns = min(len(shown), MAX_COLUMNS)
    program: dict[Any, Any] = {
        "animation.ffmpeg_path": imageio_ffmpeg.get_ffmpeg_exe(),
        "animation.ffmpeg_args": [],
    }

    with style(), matplotlib.rc_context(program), whole_file(path) as partial:
        figure, grid = panels(-(-len(shown) // columns), columns, size=(4.4, 3.6))
        for ax in grid.flat[len(shown) :]:
            ax.remove()
        artists = [
            field_panel(ax, view.isel(snapshot=0), limits=limits[view.name])
            for ax, view in zip(grid.flat, shown, strict=False)
        ]
        # Laid out once, so that the panels hold still as the titles change.
        figure.draw_without_rendering()
        figure.set_layout_engine("none")
        writer = FFMpegWriter(fps=fps, codec=codec)
        try:
            with writer.saving(figure, partial, DOTS_PER_INCH):
                for index in range(fields.sizes["snapshot"]):
                    for ax, artist, view in zip(grid.flat, artists, shown, strict=False):
                        state = view.isel(snapshot=index)
                        _show(artist, state)
                        ax.set_title(place(state))
                    writer.grab_frame()
        except subprocess.CalledProcessError as problem:
            raise HeqError(f"ffmpeg could not write {path}: {problem.stderr}") from problem


def _show(artist: Artist, state: xr.DataArray) -> None:
    values = state.transpose(*sorted(state.dims, key=str)).values
    artist.set(**{"data": values.T} if isinstance(artist, AxesImage) else {"ydata": values})
