"""Quantities that both the figures and the claims take from the datasets."""

import json
import math
from pathlib import Path

import numpy as np
import xarray as xr

from heqcore import InputError, analysis
from heqcore.runs import open_result

# Smaller errors are set by round-off and the solver's tolerance, not by the step.
ROUND_OFF = 1e-12


def load(path: str | Path) -> xr.Dataset:
    """A dataset in memory, checked for damage."""
    try:
        return open_result(path).load()
    except InputError as error:
        raise InputError(f"{error} In this workflow, delete {path} and run snakemake again.") from None


def run_file(data: xr.Dataset) -> dict:
    """The settings that the runs of a sweep share."""
    return json.loads(data.attrs["run_file"])


def steps(data: xr.Dataset, scheme: str) -> list[float]:
    """The steps at which a scheme was run, largest first."""
    if scheme not in data.scheme:
        return []
    status = data.status.sel(scheme=scheme)
    return sorted(status.dt.values[(status != "not_run").values].tolist(), reverse=True)


def finest(data: xr.Dataset) -> xr.Dataset:
    """The run with the smallest step, in a sweep over steps alone."""
    return data.sel(dt=data.dt.min())


def reference(data: xr.Dataset) -> xr.Dataset:
    """The run that stands in for the exact solution: the completed Gauss run with the smallest step."""
    candidates = [
        (dt, -int(scheme.removeprefix("gauss")), scheme)
        for scheme in data.scheme.values
        if scheme.startswith("gauss")
        for dt in steps(data, scheme)
        if data.status.sel(scheme=scheme, dt=dt) == "completed"
    ]
    if not candidates:
        raise LookupError("no Gauss run completed, so there is no reference")
    dt, _, scheme = min(candidates)
    return data.sel(scheme=scheme, dt=dt)


def field_errors(data: xr.Dataset, exact: xr.Dataset) -> xr.DataArray:
    """The L² error of the last state by scheme and step. NaN for the reference and for diverged runs."""
    with np.errstate(over="ignore", invalid="ignore"):
        errors = analysis.error(data, exact).isel(snapshot=-1, drop=True).compute()
    is_reference = (data.scheme == exact.scheme.item()) & (data.dt == exact.dt.item())
    return errors.where(~is_reference & np.isfinite(errors))


def on_steps(values: xr.DataArray) -> xr.DataArray:
    """Blank the times between a run's steps, so that the scheme is judged and not its interpolant."""
    count = values["time"] / values["dt"]
    return values.where(abs(count - count.round()) < 1e-6)


def energy_error(run: xr.Dataset, exact: xr.Dataset, name: str = "energy") -> float:
    """The largest gap from the reference's energy, as a share of that energy's whole fall."""
    if run.status != "completed":
        return math.inf
    gaps = abs(on_steps(run[name]) - exact.energy.values)
    return float(gaps.max() / (exact.energy.max() - exact.energy.min()))


def initial_states(data: xr.Dataset) -> dict[str, xr.Dataset]:
    """A sweep over schemes, steps and initial states, split by the initial state's expression."""
    (dimension,) = set(data.status.dims) - {"scheme", "dt"}
    return {state: data.sel({dimension: state}, drop=True) for state in data[dimension].values}


def disk_area(data: xr.Dataset) -> xr.DataArray:
    """The integral of (φ + 1)/2."""
    box = math.prod(run_file(data)["grid"]["length"])
    share = analysis.phase_fraction(data.mean_phi, phases=(-1, 1), method="lever")
    return (box * share).assign_attrs(long_name="disk area")


def exact_rate(data: xr.Dataset) -> float:
    """The slope of the area under motion by mean curvature: −2π in the paper's units."""
    model = run_file(data)["model"]
    return -2 * math.pi * model["mobility"] * model["epsilon"] ** 2


def exact_area(data: xr.Dataset) -> xr.DataArray:
    """π R₀² − 2π t, for an initial radius that is a whole number of grid cells."""
    cell = float(data.x[1] - data.x[0])
    radius = cell * round(math.sqrt(float(disk_area(data).isel(time=0).max()) / math.pi) / cell)
    return math.pi * radius**2 + exact_rate(data) * data["time"]


def rate_ratio(run: xr.Dataset) -> float:
    """The area's slope over the exact one, fitted to the second half, when the interface has formed."""
    if run.status != "completed":
        return math.inf
    area = on_steps(disk_area(run)).sel(time=slice(float(run["time"][-1]) / 2, None)).dropna("time")
    if area.size < 2:
        raise LookupError("too few outputs fall on steps to fit a slope")
    return float(np.polyfit(area["time"], area, 1)[0] / exact_rate(run))
