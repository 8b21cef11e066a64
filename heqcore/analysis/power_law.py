"""Fit y = prefactor × x^exponent."""

import numpy as np
import xarray as xr

from heqcore.analysis.fields import apply, named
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
    fit's own standard error and ``samples`` the number of points. Where neighbouring points stray from
    the line together, as in a time series, they count as fewer.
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
        variance = apply(_scatter, [log_y - intercept - exponent * log_x], [[dim]]) / spread
    return xr.Dataset(
        {
            "exponent": named(exponent, "exponent", "exponent"),
            "uncertainty": named(variance**0.5, "uncertainty", "standard error of the exponent"),
            "prefactor": named(xr.ufuncs.exp(intercept), "prefactor", "prefactor"),
            "samples": named(samples, "samples", "number of samples"),
        }
    )


def _scatter(residuals: np.ndarray) -> float:
    """The sum of squares for each degree of freedom, of which correlated residuals have fewer.

    If each is correlated with the next by ρ, n of them are worth n (1 − ρ)/(1 + ρ) independent ones.
    """
    residuals = residuals[~np.isnan(residuals)]
    count, squares = len(residuals), residuals @ residuals
    if count < 3:
        return np.nan
    # Independent residuals pass this bound by chance in under 5% of fits.
    if (products := residuals[1:] @ residuals[:-1]) <= 1.645 / np.sqrt(count) * squares:
        return squares / (count - 2)
    correlation = products / squares
    return squares / max(count * (1 - correlation) / (1 + correlation) - 2, 1)


def _mean(values: xr.DataArray, dim: str) -> xr.DataArray:
    """The mean of what is there, and NaN with no warning where nothing is."""
    count = values.count(dim)
    return values.sum(dim) / count.where(count > 0)
