"""Error against wall time for heqcore, exponax, py-pde and an adaptive ETDRK4 of our own."""

import itertools
import math
import os
import tempfile
from collections.abc import Callable
from functools import partial

import numpy as np

import heqcore as heq
from benchmarks.cases import Names, changed, select
from benchmarks.rivals.semilinear import Problem
from benchmarks.timing import FOLDER, Point, Run, cached, header, note, row, seconds_at, timed, use_one_core

LOOSE, TIGHT = 1e-3, 1e-6
# From a run within this factor, a peer's time is extended at fourth order, which is more than it attains.
NEAR_MISS = 10
# Runs of under so many seconds are repeated.
SHORT, TURNS, RUNS_IN_A_TURN = 2.5, 3, 3
TOLERANCES = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 2e-5, 1e-5, 3e-6, 1e-6)
REFERENCE_TOLERANCE = 5e-9
RIVAL = "adaptive ETDRK4"
EXPONAX = {order: f"exponax ETDRK{order}" for order in (4, 3, 2)}
STYLES = {
    "heqcore": "C0o-",
    EXPONAX[4]: "C1s-",
    EXPONAX[3]: "C2^-",
    EXPONAX[2]: "C3v-",
    "py-pde": "kD",
    RIVAL: "C4P-",
}

Measure = Callable[[str, float], Point]
"""Runs the named solver at a tolerance or a count of steps."""
Ladders = dict[str, list[Point]]


def run_heqcore(problem: Problem, tolerance: float) -> Run:
    settings = {"initial": problem.field(), "time.tolerance": tolerance, "grid.refine": False}
    run = timed(changed(problem.run, settings))
    return run._replace(field=problem.scaled(run.field))


def heqcore_ladder(measure: Measure) -> list[Point]:
    points = []
    for tolerance in TOLERANCES:
        points.append(measure("heqcore", tolerance))
        if points[-1].error <= TIGHT:
            break
    return points


def rival_ladder(measure: Measure, tolerance: float) -> list[Point]:
    points = [measure(RIVAL, tolerance)]
    while not (error := points[-1].error) < NEAR_MISS * TIGHT:
        tolerance *= max(1e-3, TIGHT / error) if error < LOOSE else 1 / 3
        points.append(measure(RIVAL, tolerance))
    return points


def exponax_ladders(measure: Measure, steps: int) -> Ladders:
    fourth = [measure(EXPONAX[4], steps)]
    while not (error := fourth[-1].error) < NEAR_MISS * TIGHT:
        # On these stiff problems its error falls with about the third power of the step.
        steps = round(steps * (min(6.0, (error / TIGHT) ** (1 / 3)) if error < LOOSE else 1.2))
        fourth.append(measure(EXPONAX[4], steps))
    ladders, best = {EXPONAX[4]: fourth}, seconds_at(fourth, LOOSE, 4)
    # A lower order can only win at the loose target, and only if it meets it for the same work.
    for order in (2, 3):
        lower = [measure(EXPONAX[order], round(best / fourth[-1].seconds * steps * 4 / order))]
        while lower[0].error < LOOSE:
            lower.insert(0, measure(EXPONAX[order], round(lower[0].setting / 1.3)))
        ladders[EXPONAX[order]] = lower
        best = min(best, seconds_at(lower, LOOSE))
    return ladders


def repeat_short_runs(ladders: Ladders, measure: Measure) -> None:
    """Give each short run the best time of several more.

    A turn has several, since the first after a pause may wait for a virtual machine to get its memory back.
    """
    places = [(solver, index) for solver in ladders for index in range(len(ladders[solver]))]
    short = [(solver, index) for solver, index in places if ladders[solver][index].seconds < SHORT]
    for _, (solver, index), _ in itertools.product(range(TURNS), short, range(RUNS_IN_A_TURN)):
        point = ladders[solver][index]
        again = measure(solver, point.setting)
        ladders[solver][index] = point._replace(seconds=min(point.seconds, again.seconds))


def climb(name: str, problem: Problem) -> Ladders:
    from benchmarks.rivals import etdrk4, with_exponax

    solvers = {"heqcore": run_heqcore, RIVAL: etdrk4.solve}
    solvers |= {solver: partial(with_exponax.solve, order=order) for order, solver in EXPONAX.items()}
    key = problem.run, REFERENCE_TOLERANCE
    exact = cached(f"etdrk4_{name}", key, lambda: etdrk4.solve(problem, REFERENCE_TOLERANCE).field)

    def judge(solver: str, setting: float, run: Run) -> Point:
        error = float(np.sqrt(np.mean((run.field - exact) ** 2)))
        times = f"{run.seconds:.2f} s, compiling {run.compile_seconds:.2f} s"
        note(f"{name}, {solver} at {setting:g}: error {error:.1e}, {times}")
        return Point(setting, error, run.seconds)

    def measure(solver: str, setting: float) -> Point:
        return judge(solver, setting, solvers[solver](problem, setting))

    ladders = {"heqcore": heqcore_ladder(measure), RIVAL: rival_ladder(measure, problem.first_tolerance)}
    ladders |= exponax_ladders(measure, problem.first_steps)
    repeat_short_runs(ladders, measure)
    if problem.with_py_pde:
        from benchmarks.rivals.with_py_pde import run_cahn_hilliard

        ladders["py-pde"] = [judge("py-pde", 0, run_cahn_hilliard(problem))]
    return ladders


def peers_seconds(ladders: Ladders) -> list[tuple[str, float, float]]:
    """Each peer with an error, and its time to reach that."""
    times = []
    for target in (LOOSE, TIGHT):
        lower = [seconds_at(ladders[EXPONAX[order]], target) for order in (2, 3)]
        times.append(("exponax", target, min(seconds_at(ladders[EXPONAX[4]], target, 4), *lower)))
        times.append((RIVAL, target, seconds_at(ladders[RIVAL], target, 4)))
    return times + [("py-pde", point.error, point.seconds) for point in ladders.get("py-pde", [])]


def draw(results: dict[str, Ladders]) -> None:
    from matplotlib.ticker import LogLocator

    with heq.plots.style():
        figure, axes = heq.plots.panels(math.ceil(len(results) / 2), min(2, len(results)), size=(4.2, 3.2))
        for ax, (title, ladders) in zip(axes.flat, results.items(), strict=False):
            for solver, style in STYLES.items():
                if runs := [(p.seconds, p.error) for p in ladders.get(solver, []) if p.error < 10]:
                    ax.loglog(*np.transpose(runs), style, markersize=4, label=solver)
            for target in (LOOSE, TIGHT):
                ax.axhline(target, color="0.6", linewidth=0.7, linestyle=":")
            ax.set(title=title, xlabel="wall time (s)", ylabel="RMS error of the final field")
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
            ax.xaxis.set_major_formatter("{x:g}")
            ax.tick_params(which="minor", labelbottom=False)
        figure.legend(*axes.flat[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
        heq.plots.save(figure, FOLDER / "compare.png")


def study(names: Names = None) -> None:
    """Time to a given error, against exponax and py-pde.

    Needs `./dev --group peers`. On one core, each solver climbs a ladder of its own setting, and its time at
    a target error is read off between the two runs around it. The short runs of all solvers are then repeated
    in turns, so that they meet the same changes of the machine's speed, and their best times count. The first
    call also computes the references, which takes some minutes. It draws results/benchmarks/compare.png.
    """
    cases = select("accuracy", names)
    use_one_core()
    with tempfile.TemporaryDirectory() as cache:  # So that compiling is timed from cold, as the peers' is.
        os.environ["HEQCORE_CACHE"] = cache
        results = {case.title: climb(case.name, Problem(case.run, **settings)) for case, settings in cases}
    header("Problem", "Peer", "RMS error", "Peer (s)", "heqcore (s)", "Ratio")
    ratios: dict[str, list[float]] = {}
    for title, ladders in results.items():
        for peer, error, theirs in peers_seconds(ladders):
            ours = seconds_at(ladders["heqcore"], error)
            row(title, peer, f"{error:.0e}", theirs, ours, theirs / ours)
            ratios.setdefault(peer, []).append(theirs / ours)
    for peer, values in ratios.items():
        row("Geometric mean", peer, "", "", "", math.prod(values) ** (1 / len(values)))
    draw(results)
