"""What a user may choose about a picture, checked against the result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import matplotlib
import xarray as xr
from matplotlib.colors import Colormap

from heqcore.analysis.fields import grains_of, model_fields, select_field
from heqcore.analysis.selection import recorded
from heqcore.errors import InputError
from heqcore.expressions import nearest
from heqcore.stores.variables import EXPRESSION

Names = str | Sequence[str] | None
Limits = tuple[float, float]
SCALES = ("linear", "log", "symlog")


@dataclass(frozen=True)
class Choices:
    """The keywords of ``overview`` and ``movie``."""

    field: Names = None
    series: Names = None
    cmap: str | Colormap | None = None
    limits: Limits | None = None
    xscale: str | None = None
    yscale: str | None = None

    def __post_init__(self) -> None:
        colour_map(self.cmap)
        if self.limits is not None and not (
            len(self.limits) == 2 and -math.inf < self.limits[0] < self.limits[1] < math.inf
        ):
            raise InputError(f"limits are two finite numbers, the lower first, not {self.limits}")
        for scale in {self.xscale, self.yscale} - {None, *SCALES}:
            raise InputError(f"unknown scale {scale!r}; use {', '.join(SCALES)}")

    def field_names(self, result: xr.Dataset) -> list[str]:
        """The chosen fields, or else the model's own."""
        return [str(select_field(result, name).name) for name in _listed(self.field)] or model_fields(result)

    def fields(self, run: xr.Dataset) -> xr.Dataset:
        """Those fields of one run, at the snapshots and the points that it has. A family has its grains."""
        names = self.field_names(run)
        maps = [str(each.name) for name in names if (each := grains_of(run, run[name])) is not None]
        chosen = run.assign({name: select_field(run, name).variable for name in names})
        return recorded(chosen, list(dict.fromkeys(names + maps))).set_coords(set(maps) - set(names))

    def series_names(self, result: xr.Dataset) -> list[str]:
        """The chosen series, or else the energy and the user's own."""
        known = [str(name) for name, values in result.data_vars.items() if "time" in values.dims]
        for name in _listed(self.series):
            if name not in known:
                raise InputError(f"the result has no series {name!r}; it has {', '.join(known)}")
        return _listed(self.series) or [
            "energy",
            *(name for name in known if EXPRESSION in result[name].attrs),
        ]


def colour_map(cmap: str | Colormap | None) -> Colormap:
    """Red is high and blue low, unless another is given. It is clear where there is no value."""
    if isinstance(cmap, str) and cmap not in matplotlib.colormaps:
        raise InputError(
            f"matplotlib has no colour map {cmap!r}; {nearest(cmap, list(matplotlib.colormaps))}"
        )
    return matplotlib.colormaps.get_cmap("RdBu_r" if cmap is None else cmap).with_extremes(bad=(0, 0, 0, 0))


def _listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(dict.fromkeys(names or ()))
