"""Draw one state of a field."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from heqcore.analysis.families import member_dim, member_label
from heqcore.analysis.fields import Layout, space_axes
from heqcore.analysis.selection import label
from heqcore.errors import InputError
from heqcore.plots.canvas import literal
from heqcore.plots.grain_maps import grain_map, member_colours, member_key
from heqcore.plots.scales import Limits, colour_limits, overflow
from heqcore.space.grid import AXES, Grid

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

    A family is drawn as a map of its grains, or as a line for each member.

    ``limits`` default to this state's own range, so give the same ones to panels that will be compared.
    """
    axes, family = space_axes(field), member_dim(field)
    if len(axes) != field.ndim - bool(family) or len(axes) not in (1, 2):
        raise InputError(f"a panel shows one state on one or two axes, but this has {field.dims}")
    field = field.transpose(..., *axes).compute()
    if family:  # In a sweep, the members that only other runs have are NaN.
        field = field.dropna(family, how="all")
    ax.set(xlabel=axes[0], title=place(field) if title is None else title)
    if (state := _unpack(field)) is None:
        ax.set_axis_off()
        return ax.text(0.5, 0.5, "no values", ha="center", va="center", transform=ax.transAxes)
    values, grid = state
    name = literal(member_label(field))
    if family and colour_bar:
        member_key(ax, field[family].values, f"{'member' if len(axes) == 1 else 'largest member'} of {name}")
    if len(axes) == 1:
        lines = ax.plot(grid.coordinates()["x"], values.T)
        for line, colour in zip(lines, member_colours(field[family].values) if family else (), strict=False):
            line.set_color(tuple(colour))
        ax.set_ylabel(name)
        if limits:
            margin = 0.05 * (limits[1] - limits[0])
            ax.set_ylim(limits[0] - margin, limits[1] + margin)
        return lines[0]
    limits = limits or colour_limits(field)
    ax.set_ylabel(axes[1])
    if family:
        return _image(ax, grain_map(values, field[family].values, limits), grid)
    image = _image(ax, values.T, grid, cmap="RdBu_r", vmin=limits[0], vmax=limits[1])
    if colour_bar:
        # An inset follows the image's height whatever the box's shape.
        inset, arrows = ax.inset_axes((1.04, 0, 0.05, 1)), overflow(values, limits)
        bar = ax.figure.colorbar(image, cax=inset, label=name, extend=arrows)
        bar.ax.yaxis.set_offset_position("left")
    return image


def redraw(ax: Axes, field: xr.DataArray, limits: Limits) -> None:
    """Show another state in a panel that ``field_panel`` drew with these ``limits``."""
    family, values = member_dim(field), field.transpose(..., *space_axes(field)).values
    for image in ax.images:
        image.set_data(grain_map(values, field[family].values, limits) if family else values.T)
    for line, profile in zip(ax.lines, np.atleast_2d(values), strict=False):
        line.set_ydata(profile)
    ax.set_title(place(field))


def _unpack(field: xr.DataArray) -> tuple[np.ndarray, Grid] | None:
    """A state on its own grid, with any members first; None if it is missing or not finite."""
    layout = Layout(field)
    if not member_dim(field):
        return layout.unpack(field.values)
    members = [state for state in map(layout.unpack, field.values) if state]
    if not members or len(members) < len(field):
        return None
    return np.stack([values for values, _ in members]), members[0][1]


def _image(ax: Axes, pixels: np.ndarray, grid: Grid, **options: Any) -> AxesImage:
    sides = zip(grid.coordinates().values(), grid.spacing, strict=True)
    (left, right), (bottom, top) = ((axis[0] - h / 2, axis[-1] + h / 2) for axis, h in sides)
    to_scale = max(grid.length) <= MAX_ASPECT * min(grid.length)
    extent = (left, right, bottom, top)
    return ax.imshow(pixels, origin="lower", extent=extent, aspect="equal" if to_scale else "auto", **options)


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
