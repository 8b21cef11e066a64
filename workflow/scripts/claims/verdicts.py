"""What a claim is, and the pieces that the examples' checks share."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import measure
import xarray as xr

# What was measured, in words, and whether that meets the criterion.
Finding = tuple[str, bool]


@dataclass(frozen=True)
class Claim:
    """A statement about one figure's dataset. ``check`` raises LookupError if it lacks a run."""

    figure: str
    statement: str
    criterion: str
    check: Callable[[xr.Dataset], Finding]

    def judge(self, data: xr.Dataset) -> tuple[str, str]:
        """The measurement and the verdict: yes, no or not measured."""
        try:
            measured, holds = self.check(data)
        except LookupError as absence:
            return str(absence), "not measured"
        return measured, "yes" if holds else "no"


def steps(data: xr.Dataset, scheme: str) -> list[float]:
    """The steps at which a scheme was run, largest first. There is at least one."""
    found = measure.steps(data, scheme)
    if not found:
        raise LookupError(f"no run of {scheme}")
    return found


def pick(data: xr.Dataset, scheme: str, dt: float) -> xr.Dataset:
    if dt not in steps(data, scheme):
        raise LookupError(f"no run of {scheme} at Δt = {dt:g}")
    return data.sel(scheme=scheme, dt=dt)


def shared_steps(data: xr.Dataset, one: str, other: str) -> list[float]:
    shared = [dt for dt in steps(data, one) if dt in steps(data, other)]
    if not shared:
        raise LookupError(f"{one} and {other} share no step")
    return shared


def safe_step(passed: dict[float, bool]) -> float:
    """The largest step that passes together with all smaller ones, or 0 if the smallest fails."""
    largest = 0.0
    for dt in sorted(passed):
        if not passed[dt]:
            break
        largest = dt
    return largest


def step_text(dt: float) -> str:
    return f"Δt = {dt:.4g}" if dt else "no step tried"


def percent(share: float) -> str:
    if not math.isfinite(share):
        return "diverged"
    if share >= 10:
        return "over 1000%"
    return f"{100 * share:.2g}%" if share < 0.1 else f"{100 * share:.0f}%"


def similar_cost(data: xr.Dataset, plain: str, improved: str) -> Finding:
    shared = [
        dt
        for dt in shared_steps(data, plain, improved)
        if (data.status.sel(scheme=[plain, improved], dt=dt) == "completed").all()
    ]
    if not shared:
        raise LookupError(f"{plain} and {improved} completed at no common step")
    totals = data[["wall_seconds", "transforms"]].sel(dt=shared).sum("dt")
    ratio = totals.sel(scheme=improved) / totals.sel(scheme=plain)
    seconds, transforms = float(ratio.wall_seconds), float(ratio.transforms)
    return f"{seconds:.2f} times the seconds, {transforms:.2f} times the transforms", seconds <= 2


SIMILAR_COST = "At most twice the seconds, summed over the steps that both completed"
