"""What one feature costs, mostly as a ratio to the same run without it."""

import itertools
import subprocess
import sys
import tempfile
import time
from typing import Any

import numpy as np
from scipy import ndimage

from benchmarks.cases import Names, RunFile, changed, select
from benchmarks.internals import first_step, watching_share
from benchmarks.timing import header, row, simulate

REPEATS, ATTEMPTS = 3, 7
SMALL_SIDE, LARGE_SIDE = 128, 192
# getrusage would give the parent's peak, which a child inherits.
PEAK_MEMORY = """
import heqcore as heq
for run in {runs!r}:
    heq.run(run)
    print(1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
"""


def spread(values: list[float]) -> str:
    return f"{np.median(values):.2f} ({min(values):.2f} to {max(values):.2f})"


def best_in_turns(*runs: RunFile) -> tuple[np.ndarray, np.ndarray]:
    """The least ``wall_seconds`` of each run, and that over its iterations."""
    turns = [[simulate(run) for run in runs] for _ in range(REPEATS)]
    seconds = np.min([[float(result.wall_seconds) for result in turn] for turn in turns], axis=0)
    return seconds, seconds / [int(result.iterations) for result in turns[0]]


def memory(names: Names = None) -> None:
    """Peak memory for each further point.

    A new process runs 128³ and then 192³ points at the same spacing. This needs Linux.
    """
    cases = select("memory", names)
    header("Case", "Settings", f"Peak at {LARGE_SIDE}³ (GB)", "Bytes for each further point")
    for case, variants in cases:
        for label, changes in variants.items():
            boxes = [{"grid.shape": [side] * 3, "grid.length": side} for side in (SMALL_SIDE, LARGE_SIDE)]
            code = PEAK_MEMORY.format(runs=[changed(case.run, changes | box) for box in boxes])
            small, large = map(
                int, subprocess.check_output([sys.executable, "-W", "ignore", "-c", code]).split()
            )
            row(case.name, label, large / 1e9, round((large - small) / (LARGE_SIDE**3 - SMALL_SIDE**3)))


def own_model(names: Names = None) -> None:
    """A written free energy against the built-in model.

    Both take 200 fixed gauss6 steps on one thread. The ratio is the median of seven pairs, with its range.
    """
    cases = select("own-model", names)
    header("Case", "Time, over the built-in model's", "Largest difference of the fields")
    for case, model in cases:
        built_in = changed(case.run, {"time": {"scheme": "gauss6", "dt": 0.01, "t_end": 2}})
        pairs = [(simulate(built_in | {"model": model}), simulate(built_in)) for _ in range(ATTEMPTS)]
        ratios = [float(written.wall_seconds / given.wall_seconds) for written, given in pairs]
        written, given = pairs[-1]
        row(case.name, spread(ratios), float(abs(written.phi - given.phi).max()))


def startup(names: Names = None) -> None:
    """From a new process through the first step.

    It includes the imports. With the kernels in the cache, it is the median of seven, with their range.
    """
    cases = select("startup", names)
    header("Case", "With an empty kernel cache (s)", "From the cache (s)")
    for case, _ in cases:
        with tempfile.TemporaryDirectory() as cache:
            cold = first_step(case.run, cache)
            row(case.name, cold, spread([first_step(case.run, cache) for _ in range(ATTEMPTS)]))


def families(names: Names = None) -> None:
    """The cost of many order parameters.

    An iteration's time is the best of three runs on one thread, taken in turns, without compiling. The first
    step of the largest family is timed by the whole life of a new process with an empty kernel cache.
    """
    cases = select("families", names)
    header("Case", "Members", "An iteration, for each (ms)", "Over the first", "First step (s)")
    for case, counts in cases:
        runs = [changed(case.run, {"model.fields.eta.count": count}) for count in counts]
        with tempfile.TemporaryDirectory() as cache:
            began = time.perf_counter()
            first_step(runs[-1], cache)
            ready = time.perf_counter() - began
        costs = best_in_turns(*runs)[1] / counts
        for count, cost in zip(counts, costs, strict=True):
            row(case.name, count, 1e3 * cost, cost / costs[0], ready if count == counts[-1] else "")


def terms(names: Names = None) -> None:
    """The cost of elasticity and of nonlocal terms.

    Each figure is a ratio to the same run without the term. Times are the best of three on one thread, taken
    in turns, without compiling.
    """
    cases = select("terms", names)
    header("Case", "Output", "Whole run", "An iteration")
    for case, without in cases:
        for label, output in (("the default", None), ("none", {"times": [0]})):
            run = changed(case.run, {"output": output})
            whole, iteration = best_in_turns(run, changed(run, without))
            row(case.name, label, whole[0] / whole[1], iteration[0] / iteration[1])


def limits(names: Names = None) -> None:
    """The cost of constraints and bounds.

    Each figure is a ratio to the same energy and start without them. Times are processor time on one thread,
    of the second of two runs.
    """
    cases = select("limits", names)
    header("Case", "Whole run", "Steps", "An iteration")
    for case, without in cases:
        runs = case.run, changed(case.run, without)
        for run in runs:  # This compiles.
            simulate(changed(run, {"time.t_end": run["time"]["t_end"] / 5}))
        own, free = map(simulate, runs)
        seconds, steps, iterations = (float(own[k] / free[k]) for k in ("cpu_seconds", "steps", "iterations"))
        row(case.name, seconds, steps, seconds / iterations)


def porous(run: RunFile, smoothing: float, walls: dict[str, Any] | None = None) -> RunFile:
    """The material is the upper half of smoothed noise, with pores about five times ``smoothing`` across.

    config/examples/porous.tif is such a sample, of 48³ points with a smoothing of 4.
    """
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=run["grid"]["shape"]), smoothing)
    return changed(run, {"grid.mask": noise > np.median(noise), "walls": walls})


def whole_call(run: RunFile, t_end: float) -> float:
    run = changed(run, {"time.t_end": t_end})
    began = time.perf_counter()
    assert simulate(run).status == "completed"
    return time.perf_counter() - began


def masks(names: Names = None) -> None:
    """A porous sample against the full, spectral box.

    Times are on one thread, taken in turns. They are the best of three, but a run ten times as long is timed
    once. They are of the whole call, so they include setting up the mesh and multigrid, but not compiling.
    """
    cases = select("masks", names)
    header("Sample", "To t", "Time (s)", "Ratio")
    for case, samples in cases:
        runs = {"Full box": case.run} | {name: porous(case.run, **each) for name, each in samples.items()}
        for run in runs.values():
            whole_call(run, 1e-3)  # This only compiles.
        short = case.run["time"]["t_end"]
        for t_end, repeats in ((short, REPEATS), (10 * short, 1)):
            best = np.min([[whole_call(run, t_end) for run in runs.values()] for _ in range(repeats)], axis=0)
            for name, seconds in zip(runs, best, strict=True):
                row(name, t_end, seconds, seconds / best[0])


def watches(t_end: float) -> dict[str, dict[str, Any]]:
    area, length = "integral((phi + 1)/2)", "integral(grad2(phi))"
    return {
        "Series": {"output.series": {"area": area, "peak": "largest(phi)"}},
        "Series of a gradient": {"output.series": {"length": length}},
        "Stop": {"time.stop": f"{area} < 1 or t > {0.9876 * t_end}"},
        "Stop on a gradient": {"time.stop": f"{length} > 1e9"},
        "Steady": {"time.stop": "steady"},
    }


def watching(names: Names = None) -> None:
    """The cost of a series or a stop.

    Each figure is a share of the rest of the same run, so a busy machine changes it little. The clock is the
    thread's CPU time, without compiling. The side steps that locate a stop count as its cost.
    """
    cases = select("watching", names)
    header("Method", "Steps", *watches(0))
    for (case, steppings), method in itertools.product(cases, ("spectral", "finite_volume")):
        for stepping, changes in steppings.items():
            run = changed(case.run, changes | {"grid.method": method})
            t_end, shares = run["time"]["t_end"], []
            for name, watch in watches(t_end).items():
                simulate(changed(run, watches(t_end / 100)[name] | {"time.t_end": t_end / 100}))  # To compile
                shares.append(f"{watching_share(changed(run, watch)):.1%}")
            row(method, stepping, *shares)
