"""This checkout's time and error against those of an earlier commit, at the same tolerances.

    python benchmarks/long_runs.py COMMIT [RUN ...]

An error is the RMS distance of the final fields from a tight run's, over their RMS fluctuation. The two
versions take turns on one core, so that they meet the same changes of the machine's speed, and the best of
each counts. Imports and compiling are left out for both. The tight runs are kept in results/benchmarks, and
take some ten minutes at first.
"""

import argparse
import itertools
from collections.abc import Callable

import numpy as np
from earlier_commit import BENCHMARKS, solver_in, source_of
from flows import FLOWS, Run, RunFile, cached, changed, distance, solve, use_one_core
from problems import PROBLEMS

SLOW = ("pfhub_2b", "quench")
# Turns go on from the first number up to the second, while each version has had under so many seconds.
FEWEST_TURNS, MOST_TURNS, SECONDS = 2, 15, 8.0
TIGHT, TIGHT_IF_SLOW = 1e-7, 3e-6
# The problems on which solvers are compared have the first and the last as well.
TOLERANCES = (1e-2, 1e-4, 2e-5)


def _run_file(name: str) -> RunFile:
    problem = PROBLEMS[name]
    return {
        "model": problem.model.to_spec(),
        "grid": problem.grid.to_spec(),
        "initial": problem.initial,
        "time": {"t_end": problem.t_end},
    }


def _mixture(shape: list[int], initial: str, t_end: float) -> RunFile:
    model = {"name": "cahn_hilliard", "epsilon": 1, "mobility": 1}
    return {
        "model": model,
        "grid": {"shape": shape, "length": shape},
        "initial": initial,
        "time": {"t_end": t_end},
    }


def _pfhub_2b() -> RunFile:
    """Written out, so that any commit can run it."""
    etas = [f"eta{i}" for i in range(1, 5)]
    h = " + ".join(f"{eta}^3*(6*{eta}^2 - 15*{eta} + 10)" for eta in etas)
    terms = [f"2*(c - 0.3)^2*(1 - ({h})) + 2*(0.7 - c)^2*({h}) + 1.5*grad2(c)"]
    terms += [f"{eta}^2*(1 - {eta})^2 + 1.5*grad2({eta})" for eta in etas]
    terms += [f"10*{first}^2*{second}^2" for first, second in itertools.combinations(etas, 2)]
    initial = {"c": PROBLEMS["pfhub_1a"].initial.replace("0.01*(", "0.05*(")}
    for i, eta in enumerate(etas, 1):
        initial[eta] = (
            f"0.1*(cos(0.01*{i}*x - 4)*cos((0.007 + 0.01*{i})*y)"
            f" + cos((0.11 + 0.01*{i})*x)*cos((0.11 + 0.01*{i})*y)"
            f" + 1.5*(cos((0.046 + 0.001*{i})*x + (0.0405 + 0.001*{i})*y)"
            f" * cos((0.031 + 0.001*{i})*x - (0.004 + 0.001*{i})*y))^2)^2"
        )
    fields = {name: {"conserved": name == "c", "mobility": 5} for name in initial}
    return {
        "model": {"free_energy": " + ".join(terms), "fields": fields},
        "grid": {"shape": [200, 200], "length": 200, "boundary": "no_flux"},
        "initial": initial,
        "time": {"t_end": 1000},
    }


RUNS: dict[str, RunFile] = {
    **{name: _run_file(name) for name in PROBLEMS},
    "pfhub_1a_long": changed(_run_file("pfhub_1a"), time={"t_end": 1e6}),
    # At rest only the place of one drop is left to be wrong, so the way there is judged too.
    "pfhub_1a_way": changed(
        _run_file("pfhub_1a"), time={"t_end": 1e6}, output={"snapshots": [1e4, 1e5, 1e6]}
    ),
    "droplets": _mixture([256, 256], "-0.4 + 0.1*(2*rand() - 1)", 5000),
    "pfhub_2b": _pfhub_2b(),
    "quench": _mixture([128, 128, 128], "0.05*(2*rand() - 1)", 100),
    **FLOWS,
}


def tight_run(name: str) -> np.ndarray:
    tight = changed(RUNS[name], time={"tolerance": TIGHT_IF_SLOW if name in SLOW else TIGHT})
    return cached(f"long_{name}", tight, lambda: solve(tight).field)


def compare(name: str, tolerance: float, *solvers: Callable[[RunFile], Run]) -> None:
    flow, reference = changed(RUNS[name], time={"tolerance": tolerance}), tight_run(name)
    turns: list[list[Run]] = []
    while len(turns) < FEWEST_TURNS or (
        len(turns) < MOST_TURNS and len(turns) * turns[-1][0].seconds < SECONDS
    ):
        turns.append([solver(flow) for solver in solvers])
    old, new = (min(runs, key=lambda run: run.seconds) for runs in zip(*turns, strict=True))
    print(
        f"| {name} | {tolerance:.0e} | {old.seconds:.3g} | {new.seconds:.3g} "
        f"| {new.seconds / old.seconds:.2f} "
        f"| {distance(old.field, reference):.1e}, {distance(new.field, reference):.1e} "
        f"| {old.steps}, {new.steps} | {old.iterations}, {new.iterations} |",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("commit")
    parser.add_argument("runs", nargs="*", default=list(RUNS), metavar="RUN", help=", ".join(RUNS))
    arguments = parser.parse_args()
    if unknown := set(arguments.runs) - set(RUNS):
        parser.error(f"unknown run {unknown.pop()}; choose from {', '.join(RUNS)}")
    use_one_core()
    print("| Run | Tolerance | Before (s) | Now (s) | Ratio | Errors | Steps | Iterations |")
    print("|---" * 8 + "|")
    with source_of(arguments.commit) as folder:
        for name in arguments.runs:
            with solver_in(folder) as before, solver_in(str(BENCHMARKS.parent)) as now:
                for tolerance in TOLERANCES if name in PROBLEMS else TOLERANCES[1:2]:
                    compare(name, tolerance, before, now)


if __name__ == "__main__":
    main()
