"""The estimate of the error in space, against converged runs."""

import math
import time
import timeit
from collections import defaultdict
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple
from unittest import mock

import numpy as np
import typer

import heqcore as heq
from benchmarks.cases import Names, RunFile, changed, select
from benchmarks.space_flows import draw
from benchmarks.timing import cached, header, row, simulate, use_one_core
from heqcore.schemes.refining import Judge
from heqcore.space.resampling import resample

TOLERANCE, JUDGING_SEED = 0.05, 4
# Points in a unit of length for a converged run: spectral, and of finite volumes where it must have those
SPECTRAL_DENSITY, VOLUMES_DENSITY = 3.0, 6.0
# A staircase is of first order, and at the density above still 2% off.
MASK_DENSITY = 16.0


class Verdict(NamedTuple):
    as_given: float
    """The error with `refine` off."""
    by_default: float
    """NaN if the run did not complete."""
    refined: bool
    estimate: float
    """With `refine` off."""


def ends(flow: RunFile, result: Any) -> np.ndarray:
    """Each field's first and last snapshot."""
    return np.array([result[name].values[[0, -1]] for name in flow["model"]["fields"]])


def converged(flow: RunFile) -> np.ndarray:
    """From the start's formula on a much finer grid, at the points of the flow's own."""
    grid = heq.Grid(**flow["grid"])
    if "walls" in flow or grid.mask:  # An odd number of cells in each, so that the middle one has its centre
        density = MASK_DENSITY if grid.mask else VOLUMES_DENSITY
        factor = max(3, math.ceil(density * max(grid.spacing)) | 1)
        fine = changed(flow, {"grid.shape": [factor * points for points in grid.shape], "grid.refine": False})
        return ends(flow, simulate(fine))[(..., *[slice(factor // 2, None, factor)] * grid.ndim)]
    shape = [2 * math.ceil(SPECTRAL_DENSITY * (3 - grid.ndim) * length / 2) for length in grid.length]
    fine = changed(flow, {"grid.shape": shape, "grid.method": "spectral", "grid.refine": False})
    return resample(ends(flow, simulate(fine)), heq.Grid(**fine["grid"]), grid, keep_short_waves=True)


def error(flow: RunFile, result: Any) -> float:
    """The worst field's mean distance from the converged run, over that run's mean motion."""
    if result.status != "completed":
        return math.nan
    reference = cached(
        "space",
        (flow, flow["grid"].get("mask") and MASK_DENSITY),
        lambda: np.nan_to_num(converged(flow), nan=0.0),
    )
    pairs = zip(ends(flow, result), reference, strict=True)
    return max(float(np.nansum(abs(own[1] - last)) / abs(last - first).sum()) for own, (first, last) in pairs)


def judge(flow: RunFile) -> Verdict:
    flow = changed(flow, {"output.times": []})
    as_given, by_default = simulate(changed(flow, {"grid.refine": False})), simulate(flow)
    refined = by_default.computed_on.item() != as_given.computed_on.item()
    return Verdict(error(flow, as_given), error(flow, by_default), refined, float(as_given.space_error))


def study(
    seed: Annotated[
        int, typer.Option(help="The thresholds were set on the runs of seeds 0 to 3.")
    ] = JUDGING_SEED,
    runs: int = 200,
) -> None:
    """Draw runs of ten kinds, from far too coarse to ample, and compare each with a converged one.

    An error is the mean distance from the converged run at the end, over the mean distance that this has
    moved. A run is wrong if that is over twice the tolerance of 0.05, and good if it is within a fifth.
    """
    by_kind = defaultdict(list)
    for index in range(runs):
        kind, flow = draw(seed, index)
        by_kind[kind].append(judge(flow))
    header(
        *("Kind", "Runs", "Wrong as given", "Of those, warned", "Wrong by default", "Largest error"),
        *("Not completed", "Good as given", "Of those, refined"),
    )
    for kind, verdicts in [*by_kind.items(), ("All", [each for own in by_kind.values() for each in own])]:
        as_given, by_default, refined, estimates = np.array(verdicts).T
        wrong, good = as_given > 2 * TOLERANCE, as_given < TOLERANCE / 5
        row(
            *(kind, len(verdicts), wrong.sum(), (estimates[wrong] > TOLERANCE).sum()),
            *((by_default > 2 * TOLERANCE).sum(), f"{np.nanmax(by_default):.3f}", np.isnan(by_default).sum()),
            *(good.sum(), int(refined[good].sum())),
        )


def _seconds(flow: RunFile) -> float:
    """Of the whole call, at the best of three."""
    return min(timeit.repeat(lambda: simulate(flow), number=1, repeat=3))


def best_by_hand(flow: RunFile) -> RunFile:
    """On the coarsest grid that meets the tolerance, of a ladder with steps of about a fifth."""
    for density in np.geomspace(0.4, 8, 17):
        shape = [round(density * length) for length in flow["grid"]["length"]]
        if (
            error(own := changed(flow, {"grid.shape": shape, "grid.refine": False}), simulate(own))
            < TOLERANCE
        ):
            break
    return own


def cost(names: Names = None, runs: int = 10) -> None:
    """What the estimate of the error in space costs, and what it costs to leave out the shape.

    The first is the share of a default run's time that goes to the estimate and its trials. The second is the
    time of a random flow with no shape, over that on the coarsest grid whose error meets the tolerance.
    """
    use_one_core()
    header("Problem", "Time (s)", "Share of the estimate", "space_error")
    for case, _ in select("space-cost", names):
        simulate(case.run)
        with mock.patch.object(Judge, "__call__", _clocked(Judge.__call__, spent := [0.0])):
            began = time.perf_counter()
            result = simulate(case.run)
            seconds = time.perf_counter() - began
        row(case.title, seconds, f"{spent[0] / seconds:.1%}", float(result.space_error))
    header("Kind", "By hand", "Chosen", "Computed on", "Its error", "Time by hand (s)", "Ratio")
    for kind, flow in (draw(JUDGING_SEED, index) for index in range(runs)):
        by_hand, free = best_by_hand(flow), changed(flow, {"grid.shape": None})
        result = simulate(free)
        shape, seconds = heq.run_file(result)["grid"]["shape"], _seconds(by_hand)
        found = result.computed_on.item(), error(changed(flow, {"grid.shape": shape}), result)
        row(kind, by_hand["grid"]["shape"], shape, *found, seconds, _seconds(free) / seconds)


def _clocked(function: Callable[..., None], spent: list[float]) -> Callable[..., None]:
    def clocked(*arguments: Any) -> None:
        spent[0] -= time.perf_counter()
        try:
            function(*arguments)
        finally:
            spent[0] += time.perf_counter()

    return clocked
