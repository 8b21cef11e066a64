"""Fit y = prefactor × x^exponent."""

import numpy as np
import xarray as xr

from heqcore.analysis.fields import named
from heqcore.errors import InputError


def fit_power_law(
    values: xr.DataArray,
    *,
    along: str | None = None,
    across: str | None = "seed",
    window: tuple[float, float] | None = None,
) -> xr.Dataset:
    """Fit a line to log ``values`` against the log of the coordinate ``along``, by least squares.

    ``along`` defaults to the first of snapshot, time and dt that is a dimension. Only finite,
    positive points within the closed ``window`` count.

    If ``across`` is a dimension, each of its members is fitted alone: ``exponent`` is their mean,
    ``uncertainty`` its standard error and ``samples`` their number. Otherwise ``uncertainty`` is the
    fit's own standard error and ``samples`` the number of points. That understates the uncertainty
    for one time series, whose points are not independent.
    """
    if not isinstance(values, xr.DataArray):
        raise InputError("fit_power_law takes one variable, such as result.energy")
    along = along or next((dim for dim in ("snapshot", "time", "dt") if dim in values.dims), None)
    if along is None or along not in values.coords or values[along].ndim == 0:
        raise InputError(f"set along= to the coordinate to fit against, one of {list(values.dims)}")
    if across not in (None, "seed", *values.dims):
        raise InputError(f"there is no dimension {across!r} to average across, only {list(values.dims)}")
    x = values[along]
    low, high = window or (0, np.inf)
    inside = (x > 0) & (x >= low) & (x <= high)
    if inside.sum() < 2:
        raise InputError(f"a fit needs two positive values of {along} between {low} and {high}")

    dim = along if along in values.dims else str(x.dims[-1])
    usable = inside & (values > 0) & (values < np.inf)
    log_x, log_y = (xr.ufuncs.log(side.where(usable)) for side in (x, values))
    samples = usable.sum(dim)
    centre_x, centre_y = _mean(log_x, dim), _mean(log_y, dim)
    spread = ((log_x - centre_x) ** 2).sum(dim).where(samples > 1)
    exponent = ((log_x - centre_x) * (log_y - centre_y)).sum(dim) / spread
    intercept = centre_y - exponent * centre_x
    if across and across in values.dims and across != dim:
        samples = exponent.count(across)
        members, exponent, intercept = exponent, _mean(exponent, across), _mean(intercept, across)
        variance = ((members - exponent) ** 2).sum(across) / (samples * (samples - 1)).where(samples > 1)
    else:
        residual = ((log_y - intercept - exponent * log_x) ** 2).sum(dim)
        variance = residual / (samples - 2).where(samples > 2) / spread
    return xr.Dataset(
        {
            "exponent": named(exponent, "exponent", "exponent"),
            "uncertainty": named(variance**0.5, "uncertainty", "standard error of the exponent"),
            "prefactor": named(xr.ufuncs.exp(intercept), "prefactor", "prefactor"),
            "samples": named(samples, "samples", "number of samples"),
        }
    )


def _mean(values: xr.DataArray, dim: str) -> xr.DataArray:
    """The mean of what is there, and NaN with no warning where nothing is."""
    count = values.count(dim)
    return values.sum(dim) / count.where(count > 0)
