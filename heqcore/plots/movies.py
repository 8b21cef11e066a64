"""Animate the snapshots of a run."""

import contextlib
import math
import os
import subprocess
from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path

import imageio_ffmpeg
import numpy as np
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Colormap

from heqcore.analysis.selection import one_run
from heqcore.errors import InputError
from heqcore.files import NO_SPACE, file_kind, whole_file
from heqcore.plots.canvas import headline, panels, style
from heqcore.plots.choices import Choices, Names
from heqcore.plots.images import field_panel, redraw, views
from heqcore.plots.scales import shared_limits

DOTS_PER_INCH = 120
ENCODINGS = {
    # A GIF has 256 colours, which are chosen from all its frames.
    ".gif": ["-filter_complex", "split[all][frames];[all]palettegen[colours];[frames][colours]paletteuse"],
    # Most players need this pixel format, and it needs even sides.
    ".mp4": ["-vcodec", "h264", "-pix_fmt", "yuv420p", "-vf", "pad=ceil(iw/2)*2:ceil(ih/2)*2:color=white"],
}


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
        figure, grid = panels(math.ceil(len(shown) / columns), columns, size=size)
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

        _encode(frames(), canvas.get_width_height(), fps, partial)


def _encode(frames: Iterable[np.ndarray], size: tuple[int, int], fps: int, path: Path) -> None:
    """Write RGBA frames of ``size``, which is width and height. A failure is an OSError with its cause."""
    source = ["-f", "rawvideo", "-pix_fmt", "rgba", "-s", "{}x{}".format(*size), "-framerate", str(fps)]
    command = [imageio_ffmpeg.get_ffmpeg_exe(), "-loglevel", "error", *source, "-i", "pipe:"]
    ffmpeg = subprocess.Popen(
        [*command, *ENCODINGS[path.suffix], "-y", str(path)],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        restore_signals=False,  # Or else a limit on the size of files would kill it without a word.
    )
    assert ffmpeg.stdin
    try:
        with contextlib.suppress(BrokenPipeError):  # It has ended, and says why.
            for frame in frames:
                ffmpeg.stdin.write(frame.tobytes())
        complaint = ffmpeg.communicate()[1].decode(errors="replace").strip()
    except BaseException:
        ffmpeg.kill()
        ffmpeg.communicate()
        raise
    # Its status need not show a failure to write the end of the file, so its words are read first.
    for number in NO_SPACE:
        if os.strerror(number) in complaint:
            raise OSError(number, os.strerror(number))
    if ffmpeg.returncode:
        raise OSError(f"ffmpeg ended with status {ffmpeg.returncode}. {complaint}")
