"""This checkout's time on long runs and a large grid against that of version 0.1, at equal error.

    python benchmarks/long_runs.py [RUN ...]

An error is the RMS distance of the final fields from a tight run's, over their RMS fluctuation. Version 0.1
runs at its default tolerance. This checkout tightens its tolerance from 1e-2 until it is as accurate, and the
nearer of its last two runs is scaled to that error by their steps. Imports and compiling are left out for
both.

For their times, the two versions then take three turns on one core, so that they meet the same changes of the
machine's speed, and the best of each counts. The two slowest runs are not repeated for that. The tight runs
are kept in results/benchmarks, and take some ten minutes at first.
"""

import argparse
import itertools

import numpy as np
from first_release import BENCHMARKS, RELEASE, solve_in, source_of
from flows import RunFile, cached, changed, distance, solve, use_one_core
from ladder import climb, seconds_to
from problems import PROBLEMS

SLOW = ("pfhub_2b", "quench")
TURNS = 3
TIGHT, TIGHT_IF_SLOW = 1e-7, 3e-6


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
    """Written out, since version 0.1 has no families of fields."""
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
}


def tight_run(name: str) -> np.ndarray:
    tight = changed(RUNS[name], time={"tolerance": TIGHT_IF_SLOW if name in SLOW else TIGHT})
    return cached(f"long_{name}", tight, lambda: solve(tight).field)


def compare(name: str, release: str) -> None:
    flow, reference = RUNS[name], tight_run(name)
    old = solve_in(release, flow)
    error = distance(old.field, reference)
    rungs = climb(flow, reference, error)
    tolerance, new_error, new = min(rungs[-2:], key=lambda rung: abs(np.log(rung.error / error)))
    before, now = old.seconds, new.seconds
    if name not in SLOW:
        versions = (release, flow), (str(BENCHMARKS.parent), changed(flow, time={"tolerance": tolerance}))
        turns = [[solve_in(*version, "warm_seconds") for version in versions] for _ in range(TURNS)]
        before, now = np.min(turns, axis=0)
    by_steps = [rung._replace(run=rung.run._replace(seconds=rung.run.steps)) for rung in rungs]
    now *= seconds_to(by_steps, error) / new.steps
    print(
        f"| {name} | {before:.3g} | {now:.3g} | {before / now:.2f} | {tolerance:.0e} "
        f"| {error:.1e}, {new_error:.1e} "
        f"| {old.steps}, {new.steps} | {old.iterations}, {new.iterations} |",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("runs", nargs="*", default=list(RUNS), metavar="RUN", help=", ".join(RUNS))
    parser.add_argument("--against", default=RELEASE, metavar="COMMIT", help="in place of version 0.1")
    arguments = parser.parse_args()
    names = arguments.runs
    if unknown := set(names) - set(RUNS):
        parser.error(f"unknown run {unknown.pop()}; choose from {', '.join(RUNS)}")
    use_one_core()
    print(
        "| Run | 0.1 (s) | Now (s) | Ratio | Tolerance now | Errors | Steps | Iterations |",
        "|---" * 8 + "|",
        sep="\n",
    )
    with source_of(arguments.against) as release:
        for name in names:
            compare(name, release)


if __name__ == "__main__":
    main()
