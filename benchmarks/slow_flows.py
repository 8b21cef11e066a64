"""heqcore against FiPy and py-pde, on flows with a vanishing mobility."""

import hashlib
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import heqcore as heq
from benchmarks.cases import Case, Names, RunFile, changed, select
from benchmarks.timing import (
    METHODS,
    Point,
    cached,
    distance,
    header,
    initial_field,
    note,
    row,
    seconds_at,
    solve,
    use_one_core,
)

POINTS = 128
TOLERANCES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5)
EULER_SHARE = 0.05
OTHER_PATTERN, SAME_PATTERN = 0.1, 0.01
PATIENCE, FIPY_PATIENCE = 60, 150


class Entry(NamedTuple):
    peer: str
    seconds: float
    field: np.ndarray
    """The converged field of its grid, if it made only a part of the run."""


def run_peers(
    physics: Any, settings: dict[str, Any], initial: np.ndarray, converged: np.ndarray
) -> list[Entry]:
    from benchmarks.rivals import with_fipy, with_py_pde

    run = with_fipy.solve(physics, initial, with_fipy.Settings(**settings["fipy"]), FIPY_PATIENCE)
    if np.isnan(run.field).any():
        fipy = Entry("FiPy, BDF2, stopped before the end", run.seconds, converged)
    else:
        fipy = Entry("FiPy, BDF2", run.seconds, run.field)
    if "lsoda_tolerance" in settings:
        run = with_py_pde.run_lsoda(physics, initial, settings["lsoda_tolerance"])
        return [fipy, Entry("py-pde, LSODA", run.seconds, run.field)]
    seconds = with_py_pde.euler_seconds(physics, converged, EULER_SHARE)
    return [fipy, Entry(f"py-pde, Euler, timed on {EULER_SHARE:.0%} of the run", seconds, converged)]


def own_reference(name: str, run: RunFile) -> np.ndarray:
    """This checkout's final field at the tightest tolerance, kept until its source changes."""
    sources = sorted(Path(heq.__file__).parent.rglob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    tight = changed(run, {"time.tolerance": TOLERANCES[-1]})
    return cached(f"tight_{name}", (tight, digest), lambda: solve(tight).field)


def climb(run: RunFile, reference: np.ndarray, target: float) -> tuple[list[Point], np.ndarray]:
    """The runs up to the first that meets ``target`` or is stopped, and the field of the last."""
    points = []
    for tolerance in TOLERANCES:
        last = solve(changed(run, {"time.tolerance": tolerance}), PATIENCE)
        points.append(Point(tolerance, distance(last.field, reference), last.seconds))
        note(f"  tolerance {tolerance:.0e}: error {points[-1].error:.2e}, {last.seconds:.2f} s")
        if points[-1].error <= target or last.seconds >= PATIENCE:
            break
    return points, last.field


def compare(case: Case, settings: dict[str, Any]) -> None:
    from benchmarks.rivals.chebyshev import reference
    from benchmarks.rivals.degenerate import Physics

    run = changed(case.run, {"grid.shape": [POINTS, POINTS]})
    physics, initial = Physics(run, **settings["physics"]), initial_field(run)
    exact, converged = reference(case.name, physics, initial), reference(case.name, physics, initial, order=2)
    floor = distance(converged, exact)
    other_pattern = floor > OTHER_PATTERN
    entries = run_peers(physics, settings, initial, converged)
    errors = [distance(entry.field, converged if other_pattern else exact) for entry in entries]
    targets = [SAME_PATTERN] * len(entries) if other_pattern else errors

    basis = "each solver's own converged run" if other_pattern else "the PDE"
    print(f"\n{case.name}: errors are from {basis}, and the second-order floor is {floor:.1e}\n")
    header("Peer", "Its error", "Its time (s)", "Method", "Error", "Last from the PDE", "Time (s)", "Ratio")
    for method, changes in METHODS.items():
        ours = changed(run, changes | {"initial": initial, "grid.refine": False})
        points, field = climb(ours, own_reference(case.name, ours) if other_pattern else exact, min(targets))
        for entry, error, target in zip(entries, errors, targets, strict=True):
            first = next(
                (index for index, point in enumerate(points) if point.error <= target), len(points) - 1
            )
            seconds = seconds_at(points[: first + 1], target)
            ratio = entry.seconds / seconds if seconds < math.inf else "not reached"
            row(
                entry.peer,
                error,
                entry.seconds,
                method,
                points[first].error,
                distance(field, exact),
                seconds,
                ratio,
            )


def study(names: Names = None) -> None:
    """Time to the error of FiPy and of py-pde.

    Needs `./dev --group peers`. All solvers have one core, 128² points and the same initial array. Imports,
    setting up the equations and compiling are left out for all. An error is the RMS distance of the final
    field from a reference, over the field's RMS fluctuation. The reference is a converged solution of the PDE
    by a separate code. The peers have second-order finite volumes, so their error cannot fall far below that
    of their grid, the "floor". Each has the fastest settings that were found.

    In the deep quench, second-order differences break another neck than the PDE does, so their floor is an
    altogether different pattern, and to match it would prove nothing. Where the floor is that high, each
    solver is instead measured against its own converged run, which forgives the peers their grid. heqcore
    must then come within 0.01 of its own, however far the peer is from its own.

    heqcore tightens its tolerance from 1e-2 until it meets the error, and its time is interpolated in log-log
    between the last two runs; if the loosest run meets it, that run's time counts. A run is stopped after
    60 s.

    py-pde's explicit steps are timed on a part of the run. FiPy is stopped after 150 s, which then count as
    its whole time. A peer that made only a part of the run is taken to be exact in time; the table says
    where. The first call also computes the references, which takes some minutes.
    """
    cases = select("slow-flows", names)
    use_one_core()
    for case, settings in cases:
        compare(case, settings)
