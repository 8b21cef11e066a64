"""The panels of a sweep over steps, tolerances or grids: its errors, their orders, and their cost."""

import contextlib
from functools import partial
from itertools import islice

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from heqcore.analysis import error, observed_order
from heqcore.analysis.convergence import step_of
from heqcore.analysis.families import member_dim
from heqcore.analysis.fields import select_field, stop_times
from heqcore.analysis.selection import swept_keys
from heqcore.errors import InputError
from heqcore.plots.canvas import Panel, axis_label, literal
from heqcore.plots.images import place
from heqcore.plots.legends import legend_below
from heqcore.plots.lines import MAX_CURVES, each_part, look, plain_ticks

# The keys that refine a run, and what their axes are called
REFINING = {"dt": "Δt", "tolerance": "tolerance", "shape": "points along an axis"}


def refinement_panels(sweep: xr.Dataset, field: str) -> list[Panel]:
    """Three for each key that refines the runs, if some have errors."""
    panels: list[Panel] = []
    for key in (key for key in REFINING if key in swept_keys(sweep)):
        with contextlib.suppress(InputError):  # The runs may have nothing in common, such as a mask.
            if (errors := _errors(sweep, field, key)) is None:
                continue
            sizes = step_of(errors, key)(errors[key].values)
            x = xr.DataArray(1 / sizes if key == "shape" else sizes, dims=key, name=REFINING[key])
            against = "the finest grid" if key == "shape" else f"the next finer {REFINING[key]}"
            # Transforms are counted exactly, but only those of one spectral grid compare.
            counted = key != "shape" and not (sweep["transforms"] == 0).any() and "shape" not in sweep.dims
            cost = sweep["transforms" if counted else "wall_seconds"].compute()
            panels += [
                partial(_draw, x=x, y=errors, key=key, title=f"{field} against {against}, {place(errors)}"),
                partial(_draw, x=x, y=observed_order(errors, key), key=key, title="order", yscale="linear"),
                partial(_draw, x=cost, y=errors, key=key, title="error against cost"),
            ]
    return panels


def _draw(ax: Axes, x: xr.DataArray, y: xr.DataArray, key: str, title: str, yscale: str = "log") -> None:
    """A curve for each value of the other keys. In a legend, an order is that of the finest runs."""
    ax.set(xscale="log", xlabel=axis_label(x), ylabel=axis_label(y), title=literal(title), yscale=yscale)
    sizes = step_of(y, key)(y[key].values)
    both = xr.Dataset({"y": y, "x": x.variable}).isel({key: np.argsort(-sizes)})
    others = [str(dim) for dim in y.dims if dim != key]
    for count, (name, part) in enumerate(islice(each_part(both, others), MAX_CURVES)):
        if (found := np.isfinite(part["y"].values)).any():
            xs, ys = part["x"].values[found], part["y"].values[found]
            name = f"{name or 'finest runs'}: {ys[-1]:.1f}" if yscale == "linear" else name
            ax.plot(xs, ys, marker="o", label=name, **look(count))
    if not ax.lines:
        ax.set(xscale="linear", xticks=[], yticks=[])
        ax.text(0.5, 0.5, "an order takes three runs", ha="center", transform=ax.transAxes)
    elif yscale == "linear":
        low, high = ax.get_ylim()
        ax.set_ylim(min(low, 0), high + 0.5)
        ax.grid(axis="y", color="0.9")
    plain_ticks(ax)
    legend_below(ax)


def _errors(sweep: xr.Dataset, name: str, along: str) -> xr.DataArray | None:
    """At the last snapshot before any stop, if there are some."""
    values = select_field(sweep, name)
    if "snapshot" in values.dims:
        # Runs stop at times of their own, at which no other has a state to compare with.
        first_stop = float(stop_times(sweep).fillna(np.inf).min())
        (common,) = np.nonzero(values["snapshot"].values < first_stop * (1 - np.copysign(1e-12, first_stop)))
        if not common.size:
            return None
        values = values.isel(snapshot=common[-1])
    errors = error(values, along=along).compute()
    if family := member_dim(values):  # The L2 norm of the whole family
        errors = ((errors**2).sum(family, min_count=1) ** 0.5).assign_attrs(errors.attrs)
    return errors.where(errors > 0) if (errors > 0).any() else None
