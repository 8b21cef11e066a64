"""Claims about energy curves: the separating mixture, the crystal and the thin film."""

from collections.abc import Callable
from functools import partial

import measure
import xarray as xr
from claims.verdicts import (
    SIMILAR_COST,
    Claim,
    Finding,
    percent,
    pick,
    safe_step,
    similar_cost,
    step_text,
    steps,
)

ACCURATE = 0.02
ERRATIC = 0.1
MUCH_LARGER = 4
# A rise counts as one if it exceeds this share of the initial energy.
RISE = 1e-10
IS_ACCURATE = f"energy error at most {ACCURATE:.0%}"


def _error(data: xr.Dataset, scheme: str, dt: float, name: str = "energy") -> float:
    return measure.energy_error(pick(data, scheme, dt), measure.reference(data), name)


def _accurate_step(data: xr.Dataset, scheme: str) -> float:
    """The step up to which a scheme is accurate. The reference cannot vouch for itself."""
    exact = measure.reference(data)
    others = [dt for dt in steps(data, scheme) if (scheme, dt) != (exact.scheme.item(), exact.dt.item())]
    return safe_step({dt: _error(data, scheme, dt) <= ACCURATE for dt in others})


def accurate_at(data: xr.Dataset, scheme: str, dt: float) -> Finding:
    error, modified = (_error(data, scheme, dt, name) for name in ("energy", "modified_energy"))
    return f"error {percent(error)} (modified energy: {percent(modified)})", error <= ACCURATE


def accurate_below(data: xr.Dataset, scheme: str, limit: float) -> Finding:
    errors = {dt: _error(data, scheme, dt) for dt in steps(data, scheme) if dt < limit}
    if not errors:
        raise LookupError(f"no run of {scheme} below Δt = {limit:g}")
    measured = ", ".join(f"{percent(error)} at {step_text(dt)}" for dt, error in errors.items())
    return measured, max(errors.values()) <= ACCURATE


def accurate_when_small(data: xr.Dataset, scheme: str) -> Finding:
    smallest, safe = steps(data, scheme)[-1], _accurate_step(data, scheme)
    measured = f"{percent(_error(data, scheme, smallest))} at {step_text(smallest)}"
    return measured + (f"; accurate up to {step_text(safe)}" if safe else ""), safe > 0


def rises_when_large(data: xr.Dataset, scheme: str) -> Finding:
    run = pick(data, scheme, steps(data, scheme)[0])
    rise = float(run.max_energy_rise)
    measured = f"largest rise in one step {rise:.2g} at {step_text(run.dt.item())}, {run.status.item()}"
    return measured, rise > RISE * abs(float(run.energy[0]))


def erratic_when_large(data: xr.Dataset, scheme: str) -> Finding:
    run = pick(data, scheme, steps(data, scheme)[0])
    error, rise = _error(data, scheme, run.dt.item()), float(run.max_modified_energy_rise)
    measured = f"error {percent(error)} at {step_text(run.dt.item())}, largest modified rise {rise:.2g}"
    return measured, error > ERRATIC and rise <= RISE * abs(float(run.energy[0]))


def takes_larger_steps(data: xr.Dataset, scheme: str, rival: str) -> Finding:
    ours, theirs = _accurate_step(data, scheme), _accurate_step(data, rival)
    if theirs:
        measured, holds = f"{rival} up to {step_text(theirs)}", ours >= MUCH_LARGER * theirs
    else:
        # All that is known then is that the rival needs less than its smallest step.
        smallest = steps(data, rival)[-1]
        if 0 < ours < MUCH_LARGER * smallest:
            raise LookupError(f"{rival} is accurate at no step tried, and none is small enough to decide")
        measured, holds = f"{rival} not even at {step_text(smallest)}", ours > 0
    return f"{scheme} is accurate {'up to' if ours else 'at'} {step_text(ours)}, {measured}", holds


def beats_at_larger_step(data: xr.Dataset, scheme: str, rival: str) -> Finding:
    best, fine = min((_error(data, rival, dt), dt) for dt in steps(data, rival))
    larger = {dt: _error(data, scheme, dt) for dt in steps(data, scheme) if dt >= 2 * fine}
    if not larger:
        raise LookupError(f"no run of {scheme} at Δt ≥ {2 * fine:g}")
    better = [dt for dt, error in larger.items() if error <= min(best, ERRATIC)]
    dt = max(better) if better else min(larger)
    measured = (
        f"{scheme} {percent(larger[dt])} at {step_text(dt)}, {rival} {percent(best)} at {step_text(fine)}"
    )
    return measured, bool(better)


def dissipates(data: xr.Dataset) -> Finding:
    run = measure.finest(data)
    rise, leak = float(run.max_energy_rise), float(abs(run.mean_phi - run.mean_phi[0]).max())
    measured = f"{run.status.item()}; largest rise {rise:.2g}; the mean moves by {leak:.2g}"
    return measured, bool(run.status == "completed" and rise <= RISE * abs(run.energy[0]) and leak <= 1e-10)


def from_each_state(check: Callable[[xr.Dataset], Finding], data: xr.Dataset) -> Finding:
    findings = [check(runs) for runs in measure.initial_states(data).values()]
    measured = ". ".join(f"Row {row}: {text}" for row, (text, _) in enumerate(findings, 1))
    return measured, all(holds for _, holds in findings)


def _mixture() -> list[Claim]:
    claim = partial(Claim, "ch_energy")
    claims = [
        claim(
            "lcn gives the right energy for Δt < 0.0125",
            f"At every such step, {IS_ACCURATE}",
            partial(accurate_below, scheme="lcn", limit=0.0125),
        ),
        *(
            claim(
                f"{scheme} is accurate at Δt = {dt}",
                IS_ACCURATE.capitalize(),
                partial(accurate_at, scheme=scheme, dt=dt),
            )
            for scheme, dt in (("icn", 0.1), ("gauss4", 0.2), ("gauss6", 0.2))
        ),
        claim(
            "icn's predictor adds little time",
            SIMILAR_COST,
            partial(similar_cost, plain="lcn", improved="icn"),
        ),
    ]
    for order in (4, 6):
        claims += [
            claim(
                f"bdf{order} is accurate at a small enough step",
                f"At the smallest step, {IS_ACCURATE}",
                partial(accurate_when_small, scheme=f"bdf{order}"),
            ),
            claim(
                f"bdf{order} breaks the energy law at a large step",
                "At the largest step, the energy rises beyond round-off",
                partial(rises_when_large, scheme=f"bdf{order}"),
            ),
            claim(
                f"gauss{order} allows much larger steps than bdf{order}",
                f"An {IS_ACCURATE} up to a step at least {MUCH_LARGER} times as large",
                partial(takes_larger_steps, scheme=f"gauss{order}", rival=f"bdf{order}"),
            ),
        ]
    return claims


def _long_runs() -> list[Claim]:
    return [
        Claim(
            figure,
            f"The long {what} run is sound (the paper judges it by eye)",
            "It completes, the energy never rises beyond round-off, and the mean stays within 1e-10",
            dissipates,
        )
        for figure, what in (("ch_coarsening", "coarsening"), ("pfc_growth", "crystal"))
    ]


def _thin_film() -> list[Claim]:
    claim = partial(Claim, "mbe_energy")
    return [
        claim(
            "lcn is stable but wrong at a large step",
            f"At the largest step, from each initial state, an energy error over {ERRATIC:.0%} "
            "while the modified energy never rises",
            partial(from_each_state, partial(erratic_when_large, scheme="lcn")),
        ),
        *(
            claim(
                f"{scheme} allows larger steps than {rival}",
                f"From each initial state, an energy error under {ERRATIC:.0%} and under {rival}'s best, "
                "at a step at least twice as large",
                partial(from_each_state, partial(beats_at_larger_step, scheme=scheme, rival=rival)),
            )
            for scheme in ("icn", "gauss4")
            for rival in ("lcn", "bdf6")
        ),
        claim(
            "icn's predictor adds little time",
            SIMILAR_COST,
            partial(from_each_state, partial(similar_cost, plain="lcn", improved="icn")),
        ),
    ]


CLAIMS = _mixture() + _long_runs() + _thin_film()
