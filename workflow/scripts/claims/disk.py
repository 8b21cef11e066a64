"""Claims about the rate at which the disk shrinks."""

import math
from functools import partial

import measure
import numpy as np
import xarray as xr
from claims.verdicts import Claim, Finding, percent, pick, safe_step, step_text, steps

ACCURATE = 0.02
NAMED_STEPS = {"lcn": 0.0125, "icn": 0.5, "bdf4": 0.025, "bdf6": 0.025, "gauss4": 5, "gauss6": 5}


def right_rate(data: xr.Dataset, scheme: str, dt: float) -> Finding:
    ratio = measure.rate_ratio(pick(data, scheme, dt))
    measured = f"{ratio:.4g} times the exact slope" if math.isfinite(ratio) else "diverged"
    return measured, abs(ratio - 1) <= ACCURATE


def needs_small_steps(data: xr.Dataset, scheme: str, dt: float) -> Finding:
    tried = steps(data, scheme)
    if tried[0] < 4 * dt:
        raise LookupError(f"no run of {scheme} at Δt ≥ {4 * dt:g}")
    safe = safe_step({step: right_rate(data, scheme, step)[1] for step in tried})
    return f"right {'up to' if safe else 'at'} {step_text(safe)}", dt <= safe < 4 * dt


def follows_radius_law(data: xr.Dataset) -> Finding:
    run = measure.finest(data)
    if run.status != "completed":
        return "diverged", False
    radius, exact = (
        np.sqrt(area.clip(0) / math.pi) for area in (measure.disk_area(run), measure.exact_area(run))
    )
    gap = float(abs(radius - exact).max() / exact[0])
    ends = f"R = {float(radius[-1]):.2f} against {float(exact[-1]):.2f} at t = {float(run['time'][-1]):g}"
    return f"largest gap {percent(gap)} of R₀; {ends}", gap <= ACCURATE


CLAIMS = [
    *(
        Claim(
            "ac_volume",
            f"{scheme} gives the slope −2π at Δt = {dt}",
            f"The slope fitted to the second half of the run is within {ACCURATE:.0%}",
            partial(right_rate, scheme=scheme, dt=dt),
        )
        for scheme, dt in NAMED_STEPS.items()
    ),
    *(
        Claim(
            "ac_volume",
            f"{scheme} needs a step of about 0.025",
            "The slope is right up to a step of at least 0.025 and under 0.1",
            partial(needs_small_steps, scheme=scheme, dt=0.025),
        )
        for scheme in ("bdf4", "bdf6")
    ),
    Claim(
        "ac_disk",
        "The radius follows √(R₀² − 2t)",
        f"Within {ACCURATE:.0%} of R₀ at every output time",
        follows_radius_law,
    ),
]
