"""Averages of a field over the box."""

import numpy as np
import xarray as xr

from heqcore.analysis.fields import Data, named, over_runs, select_field, space_axes
from heqcore.errors import InputError


def phase_fraction(
    data: Data, *, field: str | None = None, phases: tuple[float, float] = (-1.0, 1.0), method: str = "count"
) -> xr.DataArray:
    """The share of the box in the second of two ``phases``, which are given by the field's value.

    ``count`` is the share of points nearer to the second value than to the first. ``lever`` is the
    mean of (φ − a)/(b − a), which is smooth in time, and constant for a conserved field. It needs
    only the mean, so it also takes a series such as ``result.mean_phi``.
    """
    first, second = phases
    if first == second:
        raise InputError(f"the two phases must differ, but both are {first}")
    if method not in ("count", "lever"):
        raise InputError(f"unknown method {method!r}; use count or lever")
    values = select_field(data, field)
    if method == "count":
        share = over_runs(lambda state, _: np.mean((state - first) / (second - first) > 0.5), values)
    else:
        mean = over_runs(lambda state, _: state.mean(), values) if space_axes(values) else values
        share = (mean - first) / (second - first)
    return named(share, "phase_fraction", "phase fraction")


def roughness(data: Data, *, field: str | None = None) -> xr.DataArray:
    """The root-mean-square distance of a surface from its mean height."""
    return named(over_runs(lambda state, _: state.std(), select_field(data, field)), "roughness", "roughness")
