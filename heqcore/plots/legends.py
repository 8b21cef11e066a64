"""Legends that cover no data, since they stand below their panels."""

import textwrap
from collections import defaultdict

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

MAX_LEGEND_ENTRIES = 16
_LETTER_INCHES = 0.058


def legend_below(ax: Axes, more: list[Artist] | None = None, title: str | None = None) -> None:
    """In place of any other. It lists the labelled artists and ``more``, unless there are too many."""
    if legend := ax.get_legend():
        legend.remove()
    handles = [*ax.get_legend_handles_labels()[0], *(more or ())]
    if not 0 < len(handles) <= MAX_LEGEND_ENTRIES:
        return
    letters = int(ax.bbox.width / ax.figure.dpi / _LETTER_INCHES)
    labels = [textwrap.fill(str(handle.get_label()), max(letters - 8, 20), max_lines=3) for handle in handles]
    drop = (ax.bbox.y0 - (ax.xaxis.get_tightbbox() or ax.bbox).y0) / ax.figure.dpi + 0.04
    ax.legend(
        handles,
        labels,
        title=title,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + ScaledTranslation(0, -drop, ax.figure.dpi_scale_trans),
        ncols=max(letters // (max(map(len, labels)) + 7), 1),
        columnspacing=1,
        borderaxespad=0,
    )


def make_room(figure: Figure) -> None:
    """Lengthen the figure by its legends, so that the panels keep their size."""
    rows: dict[float, float] = defaultdict(float)
    for ax in figure.axes:
        if (legend := ax.get_legend()) and (box := legend.get_window_extent()).y1 < ax.bbox.y0:
            row = round(ax.get_position().y0, 3)
            rows[row] = max(rows[row], box.height / figure.dpi)
    figure.set_figheight(figure.get_figheight() + sum(rows.values()))
