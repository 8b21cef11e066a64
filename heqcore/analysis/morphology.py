"""Averages of a field over the material."""

import numpy as np
import xarray as xr

from heqcore.analysis.fields import Data, named, over_runs, select_field
from heqcore.analysis.layout import space_axes
from heqcore.analysis.phases import check_unit_phases, distinct, has_unit_wells
from heqcore.errors import InputError


def phase_fraction(
    data: Data, *, field: str | None = None, phases: tuple[float, float] | None = None, method: str = "count"
) -> xr.DataArray:
    """The share of the material in the second of two ``phases``, which are given by the field's value.

    ``count`` is the share of points nearer to the second value than to the first. ``lever`` is the
    mean of (φ − a)/(b − a), which is smooth in time, and constant for a conserved field. It needs
    only the mean, so it also takes a series such as ``result.mean_phi``.

    Without ``phases`` they are −1 and 1. Unless ``data`` is a result of a built-in model that has those,
    each run's values are held against them: other phases are an error, and a doubt is a warning.
    """
    first, second = distinct((-1.0, 1.0) if phases is None else phases)
    if method not in ("count", "lever"):
        raise InputError(f"unknown method {method!r}; use count or lever")
    values = select_field(data, field)
    if method == "count":
        share = over_runs(lambda state: np.mean((state.material - first) / (second - first) > 0.5), values)
    else:
        mean = over_runs(lambda state: state.material.mean(), values) if space_axes(values) else values
        share = (mean - first) / (second - first)
    if phases is None and not has_unit_wells(data, values):
        share = share + check_unit_phases(values, "phase_fraction", method)
    return named(share, "phase_fraction", "phase fraction")


def roughness(data: Data, *, field: str | None = None) -> xr.DataArray:
    """The root-mean-square distance of a surface from its mean height."""
    spread = over_runs(lambda state: state.material.std(), select_field(data, field))
    return named(spread, "roughness", "roughness")
