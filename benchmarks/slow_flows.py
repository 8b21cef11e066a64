"""This checkout's time on four slow flows against that of version 0.1, at equal error.

    python benchmarks/slow_flows.py [FLOW ...]

An error is the RMS distance of the final field from the same version's run at a tight tolerance, over
the field's RMS fluctuation. So it is the error in time alone; "references apart" is the same distance
between the two tight runs. Version 0.1 runs at its default tolerance. This checkout, with its default
method, tightens its tolerance from 1e-2 until it is as accurate, and its time is interpolated in log-log
between the last two runs. If even the loosest run is more accurate, that run's time counts. Its
tolerance, steps, iterations and error in the table are those of its last run.

The versions take turns on one core. A time is that of the whole of ``heq.run``; imports, deriving the
equations and compiling are left out for both. The tight runs are kept in results/benchmarks, this
checkout's until its source changes.
"""

import argparse
import math
import sys

import numpy as np
from first_release import RELEASE, solve_in, source_of
from flows import FLOWS, cached, changed, distance, use_one_core
from ladder import climb, own_reference, seconds_to

# This checkout's tight runs are made again after every change, so they are the looser.
RELEASE_TIGHT, TIGHT = 1e-7, 1e-6


def compare(name: str, release: str, commit: str) -> tuple[str, float]:
    """The flow's row of the table, and the ratio of the times."""
    print(name, file=sys.stderr)
    flow = FLOWS[name]
    tight = changed(flow, time={"tolerance": RELEASE_TIGHT})
    old_reference = cached(f"release_{name}", (tight, commit), lambda: solve_in(release, tight).field)
    new_reference = own_reference(name, flow, TIGHT)
    old = solve_in(release, flow)
    target = distance(old.field, old_reference)
    rungs = climb(flow, new_reference, target)
    seconds, (tolerance, error, new) = seconds_to(rungs, target), rungs[-1]
    row = (
        f"| {name} | {old.seconds:.3g} | {f'{seconds:.3g}' if seconds < math.inf else 'not reached'} "
        f"| {old.seconds / seconds:.2f} | {tolerance:.0e} | {target:.1e}, {error:.1e} "
        f"| {old.steps}, {new.steps} | {old.iterations}, {new.iterations} "
        f"| {distance(new_reference, old_reference):.1e} |"
    )
    return row, old.seconds / seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("flows", nargs="*", default=list(FLOWS), metavar="FLOW", help=", ".join(FLOWS))
    parser.add_argument("--against", default=RELEASE, metavar="COMMIT", help="in place of version 0.1")
    arguments = parser.parse_args()
    names = arguments.flows
    if unknown := set(names) - set(FLOWS):
        parser.error(f"unknown flow {unknown.pop()}; choose from {', '.join(FLOWS)}")
    use_one_core()
    with source_of(arguments.against) as release:
        rows, ratios = zip(*(compare(name, release, arguments.against) for name in names), strict=True)
    print(
        "| Flow | Version 0.1 (s) | Now, at its error (s) | Ratio | Tolerance now | Error (0.1, now) "
        "| Steps (0.1, now) | Iterations (0.1, now) | References apart |"
    )
    print("|---" * 9 + "|", *rows, sep="\n")
    print(f"\nGeometric mean of the ratios: {np.prod(ratios) ** (1 / len(ratios)):.2f}")


if __name__ == "__main__":
    main()
