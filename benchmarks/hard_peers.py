"""heqcore's time to reach the error of FiPy and of py-pde on two flows with a vanishing mobility.

    ./dev --group peers python benchmarks/hard_peers.py [--flows ...] [--peers ...] [--methods ...]

All solvers have one core, 128² points and the same initial array. Imports, setting up the equations and
compiling are left out for all. An error is the RMS distance of the final field from a reference, over the
field's RMS fluctuation. The reference is a converged solution of the PDE by a separate code. The peers have
second-order finite volumes, so their error cannot fall far below that of their grid, the "floor". Each
has the fastest settings that were found.

In the deep quench, second-order differences break another neck than the PDE does, so their floor is an
altogether different pattern, and to match it would prove nothing. Where the floor is that high, each
solver is instead measured against its own converged run, which forgives the peers their grid. heqcore
must then come within 0.01 of its own, however far the peer is from its own.

heqcore tightens its tolerance from 1e-2 until it meets the error, and its time is interpolated in log-log
between the last two runs; if the loosest run meets it, that run's time counts. A run is stopped after 60 s.

py-pde's explicit steps are timed on a part of the run. FiPy is stopped after 150 s, which then count as its
whole time. A peer that made only a part of the run is taken to be exact in time; the table says where.
The first call also computes the references, which takes some minutes.
"""

import argparse
import math
import sys
from typing import NamedTuple

import numpy as np
from flows import METHODS, changed, distance, initial_field, use_one_core
from hard_fipy import Settings, run_fipy
from hard_physics import PHYSICS
from hard_py_pde import euler_seconds, run_lsoda
from hard_reference import reference
from ladder import climb, own_reference, seconds_to

PEERS = ("FiPy", "py-pde")
FIPY = {
    "deep_quench": Settings(
        first_dt=5e-3, tolerance=4e-3, linear_tolerance=0.03, most_solves=15, growth=0.03, logit=True
    ),
    "surface_diffusion": Settings(first_dt=1e-3, tolerance=3e-3, linear_tolerance=0.1, most_solves=20),
}
LSODA_TOLERANCES = {"surface_diffusion": 3e-3}  # Elsewhere, py-pde is fastest with explicit steps.
EULER_SHARE = 0.05
OTHER_PATTERN, SAME_PATTERN = 0.1, 0.01
TIGHT = 1e-5
PATIENCE, FIPY_PATIENCE = 60, 150


class Entry(NamedTuple):
    peer: str
    seconds: float
    field: np.ndarray | None
    """None if only a part of the run was made."""


def run_peer(peer: str, name: str, initial: np.ndarray, converged: np.ndarray) -> Entry:
    physics = PHYSICS[name]
    if peer == "FiPy":
        run = run_fipy(physics, initial, FIPY[name], FIPY_PATIENCE)
        print(
            f"{name}, FiPy: {run.steps} steps in {run.iterations} attempts, {run.seconds:.1f} s",
            file=sys.stderr,
        )
        if np.isnan(run.field).any():
            return Entry("FiPy, BDF2, stopped before the end", run.seconds, None)
        return Entry("FiPy, BDF2", run.seconds, run.field)
    if name in LSODA_TOLERANCES:
        run = run_lsoda(physics, initial, LSODA_TOLERANCES[name])
        return Entry("py-pde, LSODA", run.seconds, run.field)
    seconds = euler_seconds(physics, converged, EULER_SHARE)
    return Entry(f"py-pde, Euler, timed on {EULER_SHARE:.0%} of the run", seconds, None)


def compare(name: str, peers: list[str], methods: list[str]) -> list[str]:
    """The flow's rows of the table."""
    initial = initial_field(PHYSICS[name].flow)
    exact, converged = reference(name, initial), reference(name, initial, order=2)
    floor = distance(converged, exact)
    in_time = floor > OTHER_PATTERN
    entries = [run_peer(peer, name, initial, converged) for peer in peers]
    errors = [
        distance(converged if entry.field is None else entry.field, converged if in_time else exact)
        for entry in entries
    ]
    targets = [SAME_PATTERN] * len(entries) if in_time else errors
    rows = []
    for method in methods:
        print(f"{name}, {method}", file=sys.stderr)
        flow = changed(PHYSICS[name].flow, initial, grid=METHODS[method])
        ours = own_reference(name, flow, TIGHT) if in_time else exact
        rungs = climb(flow, ours, min(targets), PATIENCE)
        for entry, error, target in zip(entries, errors, targets, strict=True):
            seconds = seconds_to(rungs, target)
            rung = next((rung for rung in rungs if rung.error <= target), rungs[-1])
            cells = (
                name,
                "own converged run" if in_time else "the PDE",
                entry.peer,
                "not measured" if entry.field is None else f"{error:.1e}",
                f"{floor:.1e}",
                f"{entry.seconds:.3g}",
                method,
                f"{rung.error:.1e}",
                f"{distance(rung.run.field, exact):.1e}",
                f"{seconds:.3g}" if seconds < math.inf else "not reached",
                f"{entry.seconds / seconds:.1f}" if seconds < math.inf else "a loss",
            )
            rows.append(f"| {' | '.join(cells)} |")
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for option, choices in (("--flows", PHYSICS), ("--peers", PEERS), ("--methods", METHODS)):
        parser.add_argument(option, nargs="+", choices=list(choices), default=list(choices))
    options = parser.parse_args()
    use_one_core()
    rows = [row for name in options.flows for row in compare(name, options.peers, options.methods)]
    print(
        "| Flow | Errors are from | Peer | Peer's error | Second-order floor | Peer (s) "
        "| heqcore's method | Its error | Its distance from the PDE | heqcore (s) | Ratio |"
    )
    print("|---" * 11 + "|", *rows, sep="\n")


if __name__ == "__main__":
    main()
