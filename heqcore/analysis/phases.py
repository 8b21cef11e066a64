"""The values of a field's two phases, and checks of those that are assumed when the user names none."""

import numpy as np
import xarray as xr

from heqcore.analysis.fields import Data, apply, over_runs, run_file, warn
from heqcore.analysis.layout import State, space_axes
from heqcore.errors import InputError
from heqcore.stores.variables import EXPRESSION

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


def _has_unit_wells(data: Data, values: xr.DataArray) -> bool:
    """Whether ``values`` are the field of a built-in model whose phases are −1 and 1."""
    if not isinstance(data, xr.Dataset) or EXPRESSION in values.attrs:
        return False
    swept = {coordinate.attrs.get("key") for coordinate in data.coords.values()}
    built_in = run_file(data).get("model", {}).get("name") in _DOUBLE_WELLS
    return built_in and not swept & {"model", "model.name"}


def check_assumed_phases(
    data: Data, values: xr.DataArray, caller: str, method: str = "count", family: str | None = None
) -> xr.DataArray:
    """Zero for each run. Computing it raises or warns if the run's phases do not look like −1 and 1.

    The members along the dimension ``family`` are judged together, and their phases should be 0 and 1.
    """
    if _has_unit_wells(data, values):
        return xr.DataArray(0.0)
    name, is_field = str(values.name or "the field"), bool(space_axes(values))

    def check(summaries: np.ndarray) -> float:
        rows = summaries[np.isfinite(summaries).all(axis=-1)]
        if not rows.size:
            return 0.0
        low, high, separated = rows[:, 0].min(), rows[:, 1].max(), bool(rows[:, 2].any())
        if family:
            _judge_members(name, low, high, caller)
        # The mean of two phases may be anywhere between them, so little can be said of a series.
        elif is_field or low > 1e-9 or max(-low, high) > 1 + _NEAR_WELL:
            _judge(name, low, high, separated, caller, method)
        return 0.0

    facts = xr.DataArray(["lowest", "highest", "separated"], dims="fact")
    if is_field:
        summary = over_runs(_summarise, values, facts)
    else:
        summary = xr.concat([values, values, xr.zeros_like(values)], facts)
    together = [dim for dim in ("snapshot", "time", family) if dim and dim in values.dims]
    return apply(check, [summary], [[*together, "fact"]])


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


def _judge_members(name: str, low: float, high: float, caller: str) -> None:
    doubt = (
        f"{caller} takes the members of {name} for 1 in a grain and 0 outside, but they lie "
        f"between {low:.3g} and {high:.3g}; give those two values as phases=(a, b)"
    )
    if low < -0.5:
        raise InputError(f"{doubt}, or pass abs({name}) if grains have both signs")
    if low > 2 * _NEAR_WELL or abs(high - 1) > 2 * _NEAR_WELL:
        warn(doubt)
