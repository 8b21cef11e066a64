"""Draw one state of a field."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.image import AxesImage
from matplotlib.patches import Rectangle

from heqcore.analysis.families import member_dim, member_label
from heqcore.analysis.fields import grains_of
from heqcore.analysis.layout import Layout, State, space_axes
from heqcore.analysis.selection import label
from heqcore.errors import InputError
from heqcore.plots.canvas import literal
from heqcore.plots.choices import Limits, colour_map
from heqcore.plots.grain_maps import grain_map, member_colours, member_key
from heqcore.plots.scales import colour_limits, overflow
from heqcore.plots.solid import draw_box, sight
from heqcore.space.grid import AXES, Grid

# A box longer than this is stretched, since it would be a sliver to scale.
MAX_ASPECT = 5
NOT_FINITE = (1, 0, 1, 1)
# Hatching cannot be taken for a value, whatever the colour map.
NO_MATERIAL: dict[str, Any] = {
    "facecolor": "0.72",
    "edgecolor": "0.55",
    "hatch": "/////",
    "linewidth": 0,
    "zorder": -1,
}


def field_panel(
    ax: Axes,
    field: xr.DataArray,
    *,
    limits: tuple[float, float] | None = None,
    cmap: str | Colormap | None = None,
    colour_bar: bool = True,
    title: str | None = None,
) -> Artist:
    """Draw a state as a line, an image or a solid, by its number of axes.

    Red is high and blue is low, unless ``cmap`` says otherwise. A family is drawn as a map of its grains,
    or as a line for each member. Grains have the colours of their members, or of their numbers if those are a
    coordinate, as after ``result.set_coords("eta_grain")``. The outside of a mask is hatched, or in three
    dimensions empty.

    ``limits`` default to this state's own range, so give the same ones to panels that will be compared.
    """
    axes, family = space_axes(field), member_dim(field)
    if not axes or len(axes) != field.ndim - bool(family):
        raise InputError(f"a panel shows one state on the axes x, y and z, but this has {field.dims}")
    field = field.transpose(..., *axes).compute()
    if family:  # In a sweep, the members that only other runs have are NaN.
        field = field.dropna(family, how="all")
    ax.set(xlabel=axes[0], title=place(field) if title is None else title)
    if (state := Layout(field).unpack(field.values)) is None:
        ax.set_axis_off()
        return ax.text(0.5, 0.5, "no values", ha="center", va="center", transform=ax.transAxes)
    ax.set_title(ax.get_title() + _undefined_note(state))
    name = literal(member_label(field))
    members = field[family].values if family else None
    grains = _grains(field)
    if members is not None and colour_bar and (grains is None or len(axes) == 1):
        member_key(ax, members, f"{'member' if len(axes) == 1 else 'largest member'} of {name}")
    if len(axes) == 1:
        ax.set_ylabel(name)
        return _lines(ax, state, members, limits)
    limits = limits or colour_limits(field)
    ax.set_ylabel(axes[1])
    image = _image(ax, state, cmap=colour_map(cmap), vmin=limits[0], vmax=limits[1])
    _paint(image, state, members, limits, grains)
    if colour_bar and not family:
        # An inset follows the image's height whatever the box's shape.
        inset, arrows = ax.inset_axes((1.04, 0, 0.05, 1)), overflow(state.values, limits)
        bar = ax.figure.colorbar(image, cax=inset, label=name, extend=arrows)
        bar.ax.yaxis.set_offset_position("left")
    return image


def redraw(ax: Axes, field: xr.DataArray, limits: Limits) -> None:
    """Show another state in a panel that ``field_panel`` drew with these ``limits``."""
    family, values = member_dim(field), field.transpose(..., *space_axes(field)).values
    if state := Layout(field).unpack(values):
        if ax.images:
            _paint(ax.images[0], state, field[family].values if family else None, limits, _grains(field))
        else:
            for line, profile in zip(ax.lines, np.atleast_2d(state.values), strict=False):
                line.set_ydata(profile)
    ax.set_title(place(field) + (_undefined_note(state) if state else ""))


def _grains(field: xr.DataArray) -> np.ndarray | None:
    """The numbers that a family has as a coordinate, on its run's own points."""
    found = grains_of(field, field)
    state = None if found is None else Layout(field).unpack(found.transpose(*space_axes(field)).values)
    return None if state is None else state.values


def _undefined_note(state: State) -> str:
    return " (magenta: not finite)" if state.grid.ndim > 1 and np.isinf(state.values).any() else ""


def _lines(ax: Axes, state: State, members: np.ndarray | None, limits: Limits | None) -> Artist:
    points, (h,) = state.grid.coordinates()["x"], state.grid.spacing
    # A point with no neighbour in the material makes no line.
    alone = state.inside & (np.convolve(np.pad(state.inside, 1), [1, 0, 1], "valid") == 0)
    lines = ax.plot(points, state.values.T, **({"marker": ".", "markevery": alone} if alone.any() else {}))
    for line, colour in zip(lines, () if members is None else member_colours(members), strict=False):
        line.set_color(tuple(colour))
    if state.masked and not ax.patches:
        edges = points[0] + h * (np.flatnonzero(np.diff(~state.inside, prepend=False, append=False)) - 0.5)
        for left, right in edges.reshape(-1, 2):
            ax.axvspan(left, right, **NO_MATERIAL)
        ax.set_xlim(_sides(state.grid)[0])
    if limits:
        margin = 0.05 * (limits[1] - limits[0])
        ax.set_ylim(limits[0] - margin, limits[1] + margin)
    return lines[0]


def _image(ax: Axes, state: State, **options: Any) -> AxesImage:
    """An image in its place, with no pixels yet."""
    grid, blank = state.grid, np.zeros((1, 1))
    if grid.ndim == 3:
        draw_box(ax, state)
        return ax.imshow(blank, origin="lower", extent=sight(state).extent, **options)
    (left, right), (bottom, top) = _sides(grid)
    if state.masked:
        ax.add_patch(Rectangle((left, bottom), right - left, top - bottom, **NO_MATERIAL))
    to_scale = max(grid.length) <= MAX_ASPECT * min(grid.length)
    extent = (left, right, bottom, top)
    return ax.imshow(blank, origin="lower", extent=extent, aspect="equal" if to_scale else "auto", **options)


def _paint(
    image: AxesImage, state: State, members: np.ndarray | None, limits: Limits, grains: np.ndarray | None
) -> None:
    """Give an image the pixels of a state. They are clear outside the material."""
    values = (
        state.values if members is None else np.nan_to_num(grain_map(state.values, members, limits, grains))
    )
    if state.grid.ndim == 3:
        view = sight(state)
        seen = view.sample(values[..., None] if members is None else values)
        image.set_data(view.image(_colours(image, seen[:, 0]) if members is None else seen))
    elif np.isinf(values).any():
        image.set_data(_colours(image, values.T))
    elif members is not None and state.masked:
        image.set_data(np.dstack([values, state.inside]).swapaxes(0, 1))
    else:
        image.set_data(values.swapaxes(0, 1))


def _colours(image: AxesImage, values: np.ndarray) -> np.ndarray:
    return np.where(np.isinf(values)[..., None], NOT_FINITE, image.to_rgba(values))


def _sides(grid: Grid) -> list[Limits]:
    axes = zip(grid.coordinates().values(), grid.spacing, strict=True)
    return [(points[0] - h / 2, points[-1] + h / 2) for points, h in axes]


def place(field: xr.DataArray) -> str:
    """When and where a state was cut from its run, as in ``t = 2, z = 0.5``."""
    fixed = {key: value for key, value in field.coords.items() if not value.ndim}
    when = [f"t = {label(fixed['snapshot'])}"] if "snapshot" in fixed else []
    return ", ".join(when + [f"{axis} = {float(fixed[axis]):.3g}" for axis in AXES if axis in fixed])


def views(fields: xr.Dataset) -> list[xr.DataArray]:
    """What to show of a run, each over the snapshots.

    A 3-D field is cut through its centre: by all three planes if it is the only field, else across z.
    With a mask it is shown as a solid, and cut across z unless there are over two fields.
    """
    shown = list(fields.data_vars.values())
    if not space_axes(fields):
        raise InputError("a picture needs at least one of the axes x, y and z")
    if len(space_axes(fields)) < 3:
        return shown
    inside = shown[0].isel({dim: 0 for dim in shown[0].dims if dim not in AXES}).notnull().compute()
    if inside.all():
        normals = "zyx" if len(shown) == 1 else "z"
        return [field.isel({axis: field.sizes[axis] // 2}) for field in shown for axis in normals]
    # The plane nearest the centre, among those that hold a fair share of material
    amounts = inside.sum(["x", "y"]).values
    plane = min(np.flatnonzero(2 * amounts >= amounts.max()), key=lambda at: abs(at - len(amounts) // 2))
    return [view for field in shown for view in (field, field.isel(z=plane))[: 1 if len(shown) > 2 else 2]]
