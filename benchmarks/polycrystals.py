"""Many grains in few members: the time to coarsen, false mergers, and the law of von Neumann and Mullins."""

import itertools
import time
from typing import Any

import numpy as np

import heqcore as heq
from benchmarks.cases import Names, select
from benchmarks.timing import header, row
from heqcore import analysis


def sides(numbers: np.ndarray) -> np.ndarray:
    """By its number, how many others each grain of a periodic map shares a face with."""
    pairs = np.hstack([[numbers.ravel(), np.roll(numbers, 1, axis).ravel()] for axis in range(numbers.ndim)])
    pairs = np.unique(np.sort(pairs[:, pairs[0] != pairs[1]], axis=0), axis=1)
    return np.bincount(pairs.ravel(), minlength=numbers.max() + 1)


def false_mergers(before: np.ndarray, numbers: np.ndarray, owners: np.ndarray) -> int:
    """Grains of one member that touch, and grains of half the mean size that are suddenly gone."""
    touching = set()
    for axis in range(numbers.ndim):
        meet = (numbers != (beside := np.roll(numbers, 1, axis))) & (owners == np.roll(owners, 1, axis))
        touching |= set(np.maximum(numbers, beside)[meet].tolist())
    names, sizes = np.unique(before, return_counts=True)
    return len(touching) + len(np.setdiff1d(names[sizes > sizes.mean() / 2], numbers))


def mullins_slope(states: list[tuple[float, np.ndarray, Any]]) -> float:
    """Of dA/dt against n − 6, over the grains that keep their n sides between two states."""
    excesses, rates = [], []
    for (t0, map0, found0), (t1, map1, found1) in itertools.pairwise(states):
        grains, at0, at1 = np.intersect1d(found0.grain, found1.grain, return_indices=True)
        n0, n1 = (sides(each)[grains.astype(int)] for each in (map0, map1))
        excesses.append(n0[n0 == n1] - 6)
        rates.append((found1.volume.values[at1] - found0.volume.values[at0])[n0 == n1] / (t1 - t0))
    return float(np.polyfit(np.concatenate(excesses), np.concatenate(rates), 1)[0])


def coarsen(run: dict[str, Any]) -> dict[str, Any]:
    """Until half of the grains are gone. The ``seconds`` leave out the measuring."""
    start, states, found = run["initial"]["eta"]["voronoi"], [], {"mergers": 0, "seconds": 0.0}

    def watch(state: Any) -> bool:
        began, numbers = time.perf_counter(), state.eta_grain.values.astype(int)
        if states:
            found["mergers"] += false_mergers(states[-1][1], numbers, state.eta.values.argmax(axis=0))
        found["left"] = len(np.unique(numbers))
        # The junctions of a Voronoi pattern take a while to reach 120°.
        has_settled = numbers.ndim == 2 and found["left"] < 0.8 * start
        states.append((float(state.time), numbers, analysis.domains(state) if has_settled else None))
        found["seconds"] -= time.perf_counter() - began
        return 2 * found["left"] <= start

    began = time.perf_counter()
    found["result"] = heq.run(run, callback=watch, progress=False)
    found["seconds"] += time.perf_counter() - began
    settled, law = [state for state in states if state[2]], np.pi / 3 * run["model"]["parameters"]["kappa"]
    return found | {"mullins": mullins_slope(settled) / law if settled else None}


def study(names: Names = None) -> None:
    """Coarsen a polycrystal to half its number of grains, on all cores.

    Each output is searched for false mergers. In two dimensions, a grain with n sides should grow as
    dA/dt = (π/3) κ (n − 6), and the last column has the fitted slope over that.
    """
    header("Case", "Status", "t", "Grains left", "Steps", "Seconds", "False mergers", "von Neumann-Mullins")
    for case, _ in select("polycrystals", names):
        found = coarsen(case.run)
        result, slope = found["result"], found["mullins"]
        row(
            *(
                case.title,
                result.status.item(),
                f"{float(result.stopped_at):g}",
                found["left"],
                int(result.steps),
            ),
            *(f"{found['seconds']:.0f}", found["mergers"], f"{slope:.3f}" if slope else ""),
        )
