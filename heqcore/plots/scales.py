"""The colour scale of a field, which all its panels share."""

from typing import Literal

import numpy as np
import xarray as xr

from heqcore.analysis.fields import is_uniform, work_of
from heqcore.analysis.selection import label
from heqcore.plots.choices import Choices, Limits


def colour_limits(field: xr.DataArray) -> Limits:
    """The field's range, centred on zero if it has both signs so that white is zero."""
    finite = field.where(np.isfinite(field))
    extremes = xr.Dataset({"low": finite.min(), "high": finite.max()}).compute().fillna(0)
    low, high = float(extremes["low"]), float(extremes["high"])
    if is_uniform(low, high):
        margin = max(0.5, 1e-3 * abs(high))
        return low - margin, high + margin
    if low < 0 < high and max(-low, high) < 2 * min(-low, high):
        return -max(-low, high), max(-low, high)
    return low, high


def shared_limits(run: xr.Dataset, choices: Choices) -> dict[str, Limits]:
    """The limits of each chosen field: those given, or over the whole box and all the snapshots of a run."""
    if choices.limits is not None:
        return dict.fromkeys(choices.field_names(run), choices.limits)
    fields = choices.fields(run)
    if label(run["status"]) == "diverged":
        sound = _before_blow_up(run, fields["snapshot"].values)
        fields = fields.isel(snapshot=sound) if sound.any() else fields
    return {str(name): colour_limits(values) for name, values in fields.data_vars.items()}


def _before_blow_up(run: xr.Dataset, times: np.ndarray) -> np.ndarray:
    """Whether the energy at each time is no higher than at the start, apart from the work put in.

    The last states of a run that blew up may be so large that, on their scale, all the others are blank.
    """
    if "energy" not in run or not run["energy"].ndim or not (energy := run["energy"].dropna("time")).size:
        return np.ones(len(times), bool)
    start = float(energy[0])
    if (work := work_of(run)) is not None:
        energy = energy - work
    return np.interp(times, energy["time"], energy, right=np.inf) <= start + 1e-6 * abs(start)


def overflow(values: np.ndarray, limits: Limits) -> Literal["neither", "min", "max", "both"]:
    """The ends of a colour bar that need an arrow, since values lie well beyond them."""
    slack = 0.05 * (limits[1] - limits[0])
    values = values[np.isfinite(values)]
    below, above = (values < limits[0] - slack).any(), (values > limits[1] + slack).any()
    return "both" if below and above else "min" if below else "max" if above else "neither"
