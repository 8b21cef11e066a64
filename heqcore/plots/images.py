"""Draw one state of a field."""

import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from heqcore.analysis.fields import Layout, space_axes
from heqcore.analysis.selection import label
from heqcore.errors import InputError
from heqcore.plots.canvas import literal
from heqcore.plots.scales import colour_limits, overflow
from heqcore.space.grid import AXES

# A box longer than this is stretched, since it would be a sliver to scale.
MAX_ASPECT = 5


def field_panel(
    ax: Axes,
    field: xr.DataArray,
    *,
    limits: tuple[float, float] | None = None,
    colour_bar: bool = True,
    title: str | None = None,
) -> Artist:
    """Draw a 2-D state as an image, with red high and blue low, or a 1-D state as a line.

    ``limits`` default to this state's own range, so give the same ones to panels that will be compared.
    """
    axes = space_axes(field)
    if len(axes) != field.ndim or field.ndim not in (1, 2):
        raise InputError(f"a panel shows one state on one or two axes, but this has {field.dims}")
    field = field.transpose(*axes).compute()
    ax.set(xlabel=axes[0], title=place(field) if title is None else title)
    state = Layout(field).unpack(field.values)
    if state is None:
        ax.set_axis_off()
        return ax.text(0.5, 0.5, "no values", ha="center", va="center", transform=ax.transAxes)
    values, grid = state
    points = list(grid.coordinates().values())
    if field.ndim == 1:
        (line,) = ax.plot(points[0], values)
        ax.set_ylabel(literal(field.name))
        if limits:
            margin = 0.05 * (limits[1] - limits[0])
            ax.set_ylim(limits[0] - margin, limits[1] + margin)
        return line
    low, high = limits or colour_limits(field)
    (left, right), (bottom, top) = (
        (axis[0] - h / 2, axis[-1] + h / 2) for axis, h in zip(points, grid.spacing, strict=True)
    )
    image = ax.imshow(
        values.T,
        origin="lower",
        extent=(left, right, bottom, top),
        cmap="RdBu_r",
        vmin=low,
        vmax=high,
        aspect="equal" if max(grid.length) <= MAX_ASPECT * min(grid.length) else "auto",
    )
    ax.set_ylabel(axes[1])
    if colour_bar:
        # An inset follows the image's height whatever the box's shape.
        inset, arrows = ax.inset_axes((1.04, 0, 0.05, 1)), overflow(values, (low, high))
        bar = ax.figure.colorbar(image, cax=inset, label=literal(field.name), extend=arrows)
        bar.ax.yaxis.set_offset_position("left")
    return image


def place(field: xr.DataArray) -> str:
    """When and where a state was cut from its run, as in ``t = 2, z = 0.5``."""
    names = {"snapshot": "t", **{axis: axis for axis in AXES}}
    fixed = [key for key in names if key in field.coords and not field[key].ndim]
    return ", ".join(
        f"{names[key]} = {label(field[key]) if key == 'snapshot' else format(float(field[key]), '.3g')}"
        for key in fixed
    )


def views(fields: xr.Dataset) -> list[xr.DataArray]:
    """What to show of a run, each on one or two axes over the snapshots.

    A 3-D field is cut through its centre: by all three planes if it is the only field, else across z.
    """
    shown = list(fields.data_vars.values())
    if not space_axes(fields):
        raise InputError("a picture needs at least one of the axes x, y and z")
    if len(space_axes(fields)) < 3:
        return shown
    normals = "zyx" if len(shown) == 1 else "z"
    return [field.isel({axis: field.sizes[axis] // 2}) for field in shown for axis in normals]
