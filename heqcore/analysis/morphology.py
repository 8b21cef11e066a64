"""Averages of a field over the material."""

import numpy as np
import xarray as xr

from heqcore.analysis.fields import Data, apply, named, over_runs, run_file, select_field, warn
from heqcore.analysis.layout import State, space_axes
from heqcore.errors import InputError

# The built-in models whose free energy has its wells at −1 and 1.
_DOUBLE_WELLS = ("allen_cahn", "cahn_hilliard")
# How far curvature and a finite time may leave a phase from its well.
_NEAR_WELL = 0.15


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
    first, second = (-1.0, 1.0) if phases is None else phases
    if first == second:
        raise InputError(f"the two phases must differ, but both are {first}")
    if method not in ("count", "lever"):
        raise InputError(f"unknown method {method!r}; use count or lever")
    values = select_field(data, field)
    if method == "count":
        share = over_runs(lambda state: np.mean((state.material - first) / (second - first) > 0.5), values)
    else:
        mean = over_runs(lambda state: state.material.mean(), values) if space_axes(values) else values
        share = (mean - first) / (second - first)
    if phases is None and not _has_unit_wells(data):
        share = share + _check_unit_phases(values, method)
    return named(share, "phase_fraction", "phase fraction")


def _has_unit_wells(data: Data) -> bool:
    if not isinstance(data, xr.Dataset):
        return False
    swept = {coordinate.attrs.get("key") for coordinate in data.coords.values()}
    return run_file(data).get("model", {}).get("name") in _DOUBLE_WELLS and not swept & {
        "model",
        "model.name",
    }


def _check_unit_phases(values: xr.DataArray, method: str) -> xr.DataArray:
    """Zero for each run. Computing it raises or warns if the run's phases do not look like −1 and 1."""
    facts = xr.DataArray(["lowest", "highest", "separated"], dims="fact")
    is_field = bool(space_axes(values))
    if is_field:
        summary = over_runs(_summarise, values, facts)
    else:
        summary = xr.concat([values, values, xr.zeros_like(values)], facts)

    def check(rows: np.ndarray) -> float:
        rows = rows.reshape(-1, facts.size)
        rows = rows[np.isfinite(rows).all(axis=1)]
        if rows.size:
            low, high = rows[:, 0].min(), rows[:, 1].max()
            # The mean of two phases may be anywhere between them, so little can be said of a series.
            if is_field or low > 1e-9 or max(-low, high) > 1 + _NEAR_WELL:
                _judge(str(values.name or "the field"), low, high, rows[:, 2].any(), method)
        return 0.0

    return apply(check, [summary], [[*(dim for dim in ("snapshot", "time") if dim in values.dims), "fact"]])


def _summarise(state: State) -> np.ndarray:
    """The extremes of a state, and whether it has separated: few points are in the middle third."""
    values = state.material
    low, high = values.min(), values.max()
    below, above = (values < (2 * low + high) / 3).sum(), (values > (low + 2 * high) / 3).sum()
    return np.array([low, high, 2 * (values.size - below - above) < min(below, above)])


def _judge(name: str, low: float, high: float, separated: bool, method: str) -> None:
    if any(max(well - low, high - well) < _NEAR_WELL for well in (-1, 1)):
        return
    at_wells = abs(low + 1) < _NEAR_WELL and abs(high - 1) < _NEAR_WELL
    # Counting needs only that zero lies between the phases, but the lever rule needs their values.
    around_zero = abs(low + high) < (high - low) / 3
    if around_zero and (method == "count" or at_wells or (not separated and high < 1 + _NEAR_WELL)):
        return
    if separated and not around_zero and high - low > _NEAR_WELL:
        raise InputError(
            f"{name} has separated into phases near {low:.3g} and {high:.3g}, but phase_fraction takes "
            "them for -1 and 1 unless told; give the wells of the free energy, as in "
            f"phases=({round(low, 2) + 0:g}, {round(high, 2) + 0:g})"
        )
    warn(
        f"phase_fraction takes the phases for -1 and 1, but {name} lies between {low:.3g} and {high:.3g}; "
        "give the wells of the free energy as phases=(a, b)"
    )


def roughness(data: Data, *, field: str | None = None) -> xr.DataArray:
    """The root-mean-square distance of a surface from its mean height."""
    spread = over_runs(lambda state: state.material.std(), select_field(data, field))
    return named(spread, "roughness", "roughness")
