"""The common look of figures, their labels, and saving them."""

import io
from contextlib import AbstractContextManager
from os import PathLike
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from heqcore.files import file_kind, whole_file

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


def panels(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (3.4, 2.7), **options: Any
) -> tuple[Figure, np.ndarray]:
    """A figure and a 2-D array of its axes, each of ``size`` inches. ``options`` go to ``subplots``."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    FigureCanvasAgg(figure)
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
