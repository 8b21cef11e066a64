"""Error against wall time for heqcore, exponax, py-pde and a rival of our own, on the same cores and grid.

    ./dev --group peers python benchmarks/compare.py [--cores 1] [PROBLEM ...]

Each solver climbs a ladder of its own setting, and its time at a target error is read off between
the two runs around it. The short runs of all solvers are then repeated in turns, so that they meet the same
changes of the machine's speed, and their best times count. The first call also computes the references, which
takes some minutes.
"""

import argparse
import itertools
import json
import math
import os
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rival
from flows import FOLDER
from matplotlib.ticker import LogLocator
from peers import Run, run_exponax, run_heqcore, run_py_pde
from problems import PROBLEMS

from heqcore import plots

TARGETS = (1e-3, 1e-6)
# From a run within this factor, a peer's time is extended at fourth order, which is more than it attains.
NEAR_MISS = 10
# Runs of under so many seconds are repeated.
SHORT, TURNS, RUNS_IN_A_TURN = 2.5, 3, 3
TOLERANCES = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 2e-5, 1e-5, 3e-6, 1e-6)
# Too few steps for an error of 1e-3, and too loose a tolerance of the rival's
FIRST_STEPS = {"pfhub_1a": 1400, "coarsening": 4000, "disk": 700, "crystal": 27}
FIRST_TOLERANCES = {"pfhub_1a": 3e-4, "coarsening": 3e-4, "disk": 3e-3, "crystal": 3e-2}


class Point(NamedTuple):
    solver: str
    setting: float
    error: float
    seconds: float
    compile_seconds: float


def seconds_at(points: list[Point], target: float, order: int = 0) -> float:
    """From the cheapest run beyond which all meet the target. With an ``order``, a near miss counts too."""
    if not points[-1].error <= target:
        return points[-1].seconds * (points[-1].error / target) ** (1 / order) if order else math.inf
    for index in reversed(range(1, len(points))):
        worse, better = points[index - 1 : index + 1]
        if not worse.error <= target:
            share = math.log(worse.error / target) / math.log(worse.error / better.error)
            between = worse.seconds * (better.seconds / worse.seconds) ** share
            return min(
                *(point.seconds for point in points[index:]), math.inf if math.isnan(share) else between
            )
    return min(point.seconds for point in points)


def exponax_ladder(measure: Callable[[int, int], Point], steps: int) -> list[Point]:
    """Its runs at the orders 4, 2 and 3."""
    fourth = [measure(steps, 4)]
    while not (error := fourth[-1].error) < NEAR_MISS * TARGETS[1]:
        # On these stiff problems its error falls with about the third power of the step.
        factor = min(6.0, (error / TARGETS[1]) ** (1 / 3)) if error < TARGETS[0] else 1.2
        fourth.append(measure(round(fourth[-1].setting * factor), 4))
    points, best = list(fourth), seconds_at(fourth, TARGETS[0], 4)
    # A lower order can only win at the loose target, and only if it meets it for the same work.
    for order in (2, 3):
        lower = [measure(round(best / fourth[-1].seconds * fourth[-1].setting * 4 / order), order)]
        while lower[0].error < TARGETS[0]:
            lower.insert(0, measure(round(lower[0].setting / 1.3), order))
        points += lower
        best = min(best, seconds_at(lower, TARGETS[0]))
    return points


def descend(measure: Callable[[float], Point], tolerances: Iterable[float]) -> list[Point]:
    """The runs up to the first that meets both targets."""
    points = []
    for tolerance in tolerances:
        points.append(measure(tolerance))
        if points[-1].error <= min(TARGETS):
            break
    return points


def rival_ladder(measure: Callable[[float], Point], tolerance: float) -> list[Point]:
    points = [measure(tolerance)]
    while not (error := points[-1].error) < NEAR_MISS * TARGETS[1]:
        points.append(
            measure(points[-1].setting * (max(1e-3, TARGETS[1] / error) if error < TARGETS[0] else 1 / 3))
        )
    return points


def timed_in_turns(attempts: dict[Point, Callable[[], Run]]) -> dict[Point, Point]:
    """Each point, with the best time of more runs if it is short.

    A turn has several, since the first after a pause may wait for a virtual machine to get its memory back.
    """
    best = {point: point.seconds for point in attempts}
    short = [point for point in attempts if point.seconds < SHORT]
    for _, point, _ in itertools.product(range(TURNS), short, range(RUNS_IN_A_TURN)):
        best[point] = min(best[point], attempts[point]().seconds)
    return {point: point._replace(seconds=seconds) for point, seconds in best.items()}


def compare(name: str, cores: int) -> dict:
    problem, exact = PROBLEMS[name], rival.reference(name)
    attempts: dict[Point, Callable[[], Run]] = {}

    def point(solver: str, setting: float, attempt: Callable[[], Run]) -> Point:
        run = attempt()
        error = float(np.sqrt(np.mean((run.u - exact) ** 2)))
        attempts[found := Point(solver, setting, error, run.seconds, run.compile_seconds)] = attempt
        print(
            f"{name:11}{solver:10}{setting:<12.6g}error {error:8.1e}"
            f"{found.seconds:8.2f} s, compiling {found.compile_seconds:.2f} s",
            flush=True,
        )
        return found

    points = descend(lambda tol: point("heqcore", tol, lambda: run_heqcore(problem, tol, cores)), TOLERANCES)
    points += rival_ladder(
        lambda tol: point("rival", tol, lambda: Run(*rival.solve(problem, tol, problem.stabiliser)[:2], 0.0)),
        FIRST_TOLERANCES[name],
    )
    points += exponax_ladder(
        lambda steps, order: point(f"ETDRK{order}", steps, lambda: run_exponax(problem, steps, order)),
        FIRST_STEPS[name],
    )
    points = list(map(timed_in_turns(attempts).__getitem__, points))

    def seconds(solver: str, target: float, order: int = 0) -> float:
        return seconds_at([each for each in points if each.solver == solver], target, order)

    cases = []
    for target in TARGETS:
        best = min(seconds("ETDRK4", target, 4), seconds("ETDRK3", target), seconds("ETDRK2", target))
        cases.append(("exponax", target, best, seconds("heqcore", target)))
        cases.append(("rival", target, seconds("rival", target, 4), seconds("heqcore", target)))
    if name == "pfhub_1a":
        points.append(explicit := point("py-pde", 0, lambda: run_py_pde(problem)))
        cases.append(("py-pde", explicit.error, explicit.seconds, seconds("heqcore", explicit.error)))
    return {"points": points, "cases": cases}


def draw(results: dict[str, dict], path: Path) -> None:
    styles = {"heqcore": "C0o-", "ETDRK4": "C1s-", "ETDRK3": "C2^-", "ETDRK2": "C3v-", "py-pde": "kD"}
    styles["rival"] = "C4P-"
    with plots.style():
        figure, axes = plots.panels(math.ceil(len(results) / 2), min(2, len(results)), size=(4.2, 3.2))
        for ax, (name, result) in zip(axes.flat, results.items(), strict=False):
            for solver, style in styles.items():
                if runs := [
                    (p.seconds, p.error) for p in result["points"] if p.solver == solver and p.error < 10
                ]:
                    label = f"exponax {solver}" if solver.startswith("ETD") else solver
                    label = "adaptive ETDRK4" if solver == "rival" else label
                    ax.loglog(*np.transpose(runs), style, markersize=4, label=label)
            for target in TARGETS:
                ax.axhline(target, color="0.6", linewidth=0.7, linestyle=":")
            ax.set(title=PROBLEMS[name].title, xlabel="wall time (s)", ylabel="RMS error of the final field")
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
            ax.xaxis.set_major_formatter("{x:g}")
            ax.tick_params(which="minor", labelbottom=False)
        figure.legend(*axes.flat[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
        plots.save(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "problems", nargs="*", default=list(PROBLEMS), metavar="PROBLEM", help=", ".join(PROBLEMS)
    )
    parser.add_argument("--cores", type=int, default=1)
    options = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: options.cores])

    cache = tempfile.TemporaryDirectory()  # So that compiling is timed from cold, as the peers' is.
    os.environ["HEQCORE_CACHE"] = cache.name
    results = {name: compare(name, options.cores) for name in options.problems}
    (FOLDER / "compare.json").write_text(json.dumps(results))
    draw(results, FOLDER / "compare.png")
    print("\n| Problem | Peer | RMS error | Peer (s) | heqcore (s) | Ratio |\n|---|---|---|---|---|---|")
    ratios = []
    for name, result in results.items():
        for peer, error, theirs, ours in result["cases"]:
            print(
                f"| {PROBLEMS[name].title} | {peer} | {error:.0e} "
                f"| {theirs:.3g} | {ours:.3g} | {theirs / ours:.1f} |"
            )
            ratios += [theirs / ours] * (peer == "exponax")
    print(
        f"\nGeometric mean against exponax: {np.exp(np.mean(np.log(ratios))):.1f}; least: {min(ratios):.1f}"
    )
    print(f"Figure: {FOLDER / 'compare.png'}")


if __name__ == "__main__":
    main()
