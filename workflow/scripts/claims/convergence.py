"""Claims about orders and errors in the refinement test."""

from functools import partial

import measure
import numpy as np
import xarray as xr
from claims.verdicts import (
    SIMILAR_COST,
    Claim,
    Finding,
    safe_step,
    shared_steps,
    similar_cost,
    step_text,
    steps,
)

from heqcore import analysis

ORDERS = {
    "gauss4": 4,
    "gauss6": 6,
    "lcn": 2,
    "icn": 2,
    "lbdf2": 2,
    "ibdf2": 2,
    "bdf4": 4,
    "bdf6": 6,
    "ibdf6": 6,
}
ORDER_SLACK = 0.1
ERROR_GAIN = 3


def _errors(data: xr.Dataset, scheme: str) -> xr.DataArray:
    """A scheme's errors, largest step first: infinite if diverged, and without the reference."""
    runs = data.sel(scheme=scheme, dt=steps(data, scheme))
    errors = measure.field_errors(runs, measure.reference(data))
    return errors.where(runs.status == "completed", np.inf).dropna("dt")


def _orders(errors: xr.DataArray) -> xr.DataArray:
    """Observed orders, at the finer step of each pair of errors above round-off."""
    return analysis.observed_order(errors.where(errors > measure.ROUND_OFF)).dropna("dt")


def reaches_order(data: xr.Dataset, scheme: str) -> Finding:
    errors, design = _errors(data, scheme), ORDERS[scheme]
    orders, lost = _orders(errors), int(np.isinf(errors).sum())
    if not orders.size and not lost:
        raise LookupError("fewer than two errors lie above round-off")
    measured = "orders " + ", ".join(f"{order:.2f}" for order in orders.values) if orders.size else "no order"
    if lost:
        measured += f"; {lost} of {errors.size} runs diverged"
    if not orders.size:
        return measured, False
    stable = np.isfinite(errors.where(errors.dt <= orders.dt[-1], 0)).all()
    return measured, bool(stable and abs(orders[-1] - design) <= ORDER_SLACK * design)


def reaches_order_sooner(data: xr.Dataset, plain: str, improved: str) -> Finding:
    onset = {}
    for scheme in (plain, improved):
        orders = _orders(_errors(data, scheme))
        close = abs(orders.values - 2) <= 2 * ORDER_SLACK
        onset[scheme] = safe_step(dict(zip(orders.dt.values.tolist(), close, strict=True)))
    measured = "; ".join(f"{scheme} from {step_text(dt)}" for scheme, dt in onset.items())
    return measured, onset[improved] > onset[plain]


def smaller_error(data: xr.Dataset, worse: str, better: str, gain: float) -> Finding:
    shared = shared_steps(data, worse, better)
    large, small = (_errors(data, scheme).reindex(dt=shared).values for scheme in (worse, better))
    compared = (large > measure.ROUND_OFF) & ~np.isnan(small) & ~(np.isinf(large) & np.isinf(small))
    if not compared.any():
        raise LookupError("no shared step has an error above round-off")
    with np.errstate(divide="ignore"):
        least = float(np.min(large[compared] / small[compared]))
    return f"at least {least:.3g} times smaller, over {compared.sum()} steps", least > gain


def _claims() -> list[Claim]:
    claim = partial(Claim, "ch_convergence")
    claims = [
        claim(
            f"{scheme} reaches order {order}" + (" (not the paper's scheme)" if scheme == "ibdf6" else ""),
            f"The last order between errors above {measure.ROUND_OFF:g} is within {ORDER_SLACK:.0%} "
            f"of {order}, and no smaller step diverges",
            partial(reaches_order, scheme=scheme),
        )
        for scheme, order in ORDERS.items()
    ]
    for plain, improved in (("lcn", "icn"), ("lbdf2", "ibdf2")):
        claims += [
            claim(
                f"{improved} shows order 2 at larger steps than {plain}",
                f"Its orders stay within {ORDER_SLACK:.0%} of 2 from a larger step on",
                partial(reaches_order_sooner, plain=plain, improved=improved),
            ),
            claim(
                f"{improved} has a much smaller error than {plain}",
                f"More than {ERROR_GAIN} times smaller at every shared step",
                partial(smaller_error, worse=plain, better=improved, gain=ERROR_GAIN),
            ),
            claim(
                f"{improved} costs about as much as {plain}",
                SIMILAR_COST,
                partial(similar_cost, plain=plain, improved=improved),
            ),
        ]
    return claims + [
        claim(
            f"gauss{order} is more accurate than bdf{order} at the same step",
            "A smaller error at every shared step",
            partial(smaller_error, worse=f"bdf{order}", better=f"gauss{order}", gain=1),
        )
        for order in (4, 6)
    ]


CLAIMS = _claims()
