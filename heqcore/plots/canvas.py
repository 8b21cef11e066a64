"""The common look of figures, their labels, and saving them."""

import io
import math
import textwrap
from collections.abc import Callable
from contextlib import AbstractContextManager
from os import PathLike
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from heqcore.analysis.selection import label, partial_note, warnings_note
from heqcore.errors import TOO_COARSE
from heqcore.files import file_kind, whole_file

# What draws one panel
Panel = Callable[[Axes], None]

PICTURE_KINDS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".tif", ".tiff", ".webp")
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
SETTINGS: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.titlesize": 9,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.use_mathtext": True,
    "figure.constrained_layout.wspace": 0.05,
    "figure.titlesize": 10,
    "font.size": 9,
    "legend.fontsize": 7.5,
    "legend.title_fontsize": 7.5,
    "legend.framealpha": 0.85,
    "legend.edgecolor": "none",
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "pdf.fonttype": 42,
    "savefig.dpi": 200,
    "text.usetex": False,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
}


def style() -> AbstractContextManager[None]:
    """The settings to draw and save under: ``with style(): ...``."""
    return matplotlib.rc_context(SETTINGS)


class Picture(Figure):
    """A figure that a notebook shows even if pyplot, which would teach it how, was never used."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        with style():
            self.savefig(picture, format="png", dpi=100)
        return picture.getvalue()


def _picture(width: float, height: float) -> Picture:
    figure = Picture(figsize=(width, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


class Block(NamedTuple):
    """Panels in rows, each at least of ``size`` inches."""

    panels: int
    columns: int
    size: tuple[float, float]

    @classmethod
    def filled(cls, panels: int, most_columns: int, size: tuple[float, float]) -> "Block":
        """In as few rows as will do, with few places left empty."""
        return cls(panels, math.ceil(panels / math.ceil(panels / most_columns)) if panels else 1, size)

    @property
    def rows(self) -> int:
        return math.ceil(self.panels / self.columns)


def stacked(blocks: list[Block]) -> tuple[Figure, list[list[Axes]]]:
    """A figure with the blocks one above the other, each across its whole width, and the axes of each."""
    used = [block for block in blocks if block.panels]
    heights = [block.rows * block.size[1] for block in used]
    figure = _picture(max(6.4, *(block.columns * block.size[0] for block in used)), sum(heights))
    places = iter(figure.add_gridspec(len(used), 1, height_ratios=heights))
    axes: list[list[Axes]] = [[] for _ in blocks]
    for block, own in zip(blocks, axes, strict=True):
        if block.panels:
            grid = next(places).subgridspec(block.rows, block.columns)
            own.extend(figure.add_subplot(grid[index]) for index in range(block.panels))
    return figure, axes


def headline(figure: Figure, result: xr.Dataset, notes: list[str]) -> None:
    """Above the panels, say if the result is partial, and what else a reader must know."""
    if partial := partial_note(result):
        # Of an unfinished sweep there may be only one run to show, and no legend names it.
        fixed = [
            f"{name} = {label(key)}"
            for name, key in result.coords.items()
            if "key" in key.attrs and not key.ndim
        ]
        notes = [f"Partial result: {partial}" + (f" (shown: {', '.join(fixed)})" if fixed else ""), *notes]
    if TOO_COARSE in (warning := warnings_note(result)):
        notes = [*notes, f"{warning[0].upper()}{warning[1:]}."]
    if lines := [textwrap.fill(note, int(13 * figure.get_figwidth())) for note in notes]:
        figure.suptitle(literal("\n".join(lines)), color="firebrick")


def panels(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (3.4, 2.7), **options: Any
) -> tuple[Figure, np.ndarray]:
    """A figure and a 2-D array of its axes, each of ``size`` inches. ``options`` go to ``subplots``."""
    figure = _picture(size[0] * columns, size[1] * rows)
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def save(figure: Figure, path: str | PathLike[str]) -> None:
    """Write the figure in the format that the extension names, whole or not at all."""
    kind = file_kind(path, PICTURE_KINDS)
    with style(), whole_file(path) as partial:
        # Some encoders that write a file themselves lose the cause of a failure, or the failure itself.
        picture = io.BytesIO()
        figure.savefig(picture, format=kind.removeprefix("."))
        partial.write_bytes(picture.getbuffer())


def literal(text: object) -> str:
    """Text that matplotlib shows as it is, without reading mathematics between dollar signs."""
    return str(text).replace("$", r"\$")


def axis_label(values: xr.DataArray) -> str:
    return literal(values.attrs.get("long_name", values.name or ""))
