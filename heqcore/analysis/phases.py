"""The values of a field's two phases, and checks of those that are assumed when the user names none."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from heqcore.analysis.fields import EXPRESSION, Data, apply, over_runs, run_file, warn
from heqcore.analysis.layout import State, space_axes
from heqcore.errors import InputError

Phases = tuple[float, float]
# The built-in models whose free energy has its wells at −1 and 1.
_DOUBLE_WELLS = ("allen_cahn", "cahn_hilliard")
# How far curvature and a finite time may leave a phase from its well.
_NEAR_WELL = 0.15


def distinct(phases: Phases) -> Phases:
    first, second = phases
    if first == second:
        raise InputError(f"the two phases must differ, but both are {first}")
    return first, second


def has_unit_wells(data: Data, values: xr.DataArray) -> bool:
    """Whether ``values`` are the field of a built-in model whose phases are −1 and 1."""
    if not isinstance(data, xr.Dataset) or EXPRESSION in values.attrs:
        return False
    swept = {coordinate.attrs.get("key") for coordinate in data.coords.values()}
    built_in = run_file(data).get("model", {}).get("name") in _DOUBLE_WELLS
    return built_in and not swept & {"model", "model.name"}


def check_unit_phases(values: xr.DataArray, caller: str, method: str = "count") -> xr.DataArray:
    """Zero for each run. Computing it raises or warns if the run's phases do not look like −1 and 1."""
    is_field = bool(space_axes(values))

    def check(rows: np.ndarray) -> float:
        if (rows := _existing(rows)).size:
            low, high = rows[:, 0].min(), rows[:, 1].max()
            # The mean of two phases may be anywhere between them, so little can be said of a series.
            if is_field or low > 1e-9 or max(-low, high) > 1 + _NEAR_WELL:
                _judge(str(values.name or "the field"), low, high, bool(rows[:, 2].any()), caller, method)
        return 0.0

    return _for_each_run(check, values, [])


def check_members(values: xr.DataArray, members: str, caller: str) -> xr.DataArray:
    """Likewise for a family, whose members are taken to be 1 in their grains and 0 elsewhere."""

    def check(rows: np.ndarray) -> float:
        if not (rows := _existing(rows)).size:
            return 0.0
        low, high = rows[:, 0].min(), rows[:, 1].max()
        doubt = (
            f"{caller} takes the members of {values.name} for 1 in a grain and 0 outside, but they lie "
            f"between {low:.3g} and {high:.3g}; give those two values as phases=(a, b)"
        )
        if low < -0.5:
            raise InputError(f"{doubt}, or pass abs({values.name}) if grains have both signs")
        if low > 2 * _NEAR_WELL or abs(high - 1) > 2 * _NEAR_WELL:
            warn(doubt)
        return 0.0

    return _for_each_run(check, values, [members])


def _for_each_run(
    check: Callable[[np.ndarray], float], values: xr.DataArray, dims: list[str]
) -> xr.DataArray:
    """Call ``check`` with the summaries of all a run's states, and of all along ``dims``."""
    facts = xr.DataArray(["lowest", "highest", "separated"], dims="fact")
    if space_axes(values):
        summary = over_runs(_summarise, values, facts)
    else:
        summary = xr.concat([values, values, xr.zeros_like(values)], facts)
    times = [dim for dim in ("snapshot", "time") if dim in values.dims]
    return apply(check, [summary], [[*times, *dims, "fact"]])


def _existing(summaries: np.ndarray) -> np.ndarray:
    rows = summaries.reshape(-1, summaries.shape[-1])
    return rows[np.isfinite(rows).all(axis=1)]


def _summarise(state: State) -> np.ndarray:
    """The extremes of a state, and whether it has separated: few points are in the middle third."""
    values = state.material
    low, high = values.min(), values.max()
    below, above = (values < (2 * low + high) / 3).sum(), (values > (low + 2 * high) / 3).sum()
    return np.array([low, high, 2 * (values.size - below - above) < min(below, above)])


def _judge(name: str, low: float, high: float, separated: bool, caller: str, method: str) -> None:
    if any(max(well - low, high - well) < _NEAR_WELL for well in (-1, 1)):
        return
    at_wells = abs(low + 1) < _NEAR_WELL and abs(high - 1) < _NEAR_WELL
    # Counting needs only that zero lies between the phases, but the lever rule needs their values.
    around_zero = abs(low + high) < (high - low) / 3
    if around_zero and (method == "count" or at_wells or (not separated and high < 1 + _NEAR_WELL)):
        return
    if separated and not around_zero and high - low > _NEAR_WELL:
        raise InputError(
            f"{name} has separated into phases near {low:.3g} and {high:.3g}, but {caller} takes "
            "them for -1 and 1 unless told; give the wells of the free energy, as in "
            f"phases=({round(low, 2) + 0:g}, {round(high, 2) + 0:g})"
        )
    warn(
        f"{caller} takes the phases for -1 and 1, but {name} lies between {low:.3g} and {high:.3g}; "
        "give the wells of the free energy as phases=(a, b)"
    )
