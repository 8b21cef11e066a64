"""This checkout beside an earlier commit, each in a process of its own."""

import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from benchmarks.cases import ROOT, Case, Names, RunFile, changed, select
from benchmarks.timing import Run, cached, distance, header, row, solve, use_one_core

# Turns go on from the first number up to the second, while each version has had under so many seconds.
FEWEST_TURNS, MOST_TURNS, SECONDS = 2, 15, 8.0
# For a case that gives no `tolerances` or `tight` of its own
TOLERANCE, TIGHT = 1e-4, 1e-7
SERVE = """
import pickle, sys
from benchmarks.timing import solve
while sys.stdin.buffer.peek():
    pickle.dump(solve(pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
    sys.stdout.flush()
"""

Solver = Callable[[RunFile], Run]


@contextlib.contextmanager
def source_of(commit: str) -> Iterator[Path]:
    """A folder with its heqcore."""
    archive = subprocess.run(["git", "archive", commit, "heqcore"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise typer.BadParameter(archive.stderr.decode().strip(), param_hint="--against")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder)


@contextlib.contextmanager
def solver_in(folder: Path) -> Iterator[Solver]:
    """``solve``, with the heqcore in this folder."""
    variables = os.environ | {"PYTHONPATH": f"{folder}{os.pathsep}{ROOT}"}
    command, pipe = [sys.executable, "-c", SERVE], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, cwd=folder, env=variables) as process:

        def solve_there(run: RunFile) -> Run:
            pickle.dump(run, process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)

        yield solve_there


def tight_run(case: Case) -> np.ndarray:
    tight = changed(case.run, {"time.tolerance": case.studies["commit"].get("tight", TIGHT)})
    return cached(f"long_{case.name}", tight, lambda: solve(tight).field)


def best_in_turns(run: RunFile, *solvers: Solver) -> list[Run]:
    turns: list[list[Run]] = []
    while len(turns) < FEWEST_TURNS or (
        len(turns) < MOST_TURNS and len(turns) * turns[-1][0].seconds < SECONDS
    ):
        turns.append([solver(run) for solver in solvers])
    return [min(runs, key=lambda each: each.seconds) for runs in zip(*turns, strict=True)]


def study(
    names: Names = None,
    against: Annotated[str, typer.Option(metavar="COMMIT", help="The earlier version.")] = "HEAD",
    errors: Annotated[bool, typer.Option(help="Without errors, no tight runs are needed.")] = True,
) -> None:
    """Time this checkout beside an earlier commit.

    Both have the same tolerances. They take turns on one core, so that they meet the same changes of the
    machine's speed, and the best of each counts. Imports and compiling are left out for both.

    An error is the RMS distance of the final fields from a tight run's, over their RMS fluctuation. The tight
    runs take ten minutes or more at first. A cell with two figures has the earlier commit's first.
    """
    cases = select("commit", names)
    use_one_core()
    with source_of(against) as folder:
        header("Case", "Tolerance", "Before (s)", "Now (s)", "Ratio", "Errors", "Steps", "Iterations")
        for case, settings in cases:
            reference = tight_run(case) if errors else None
            with solver_in(folder) as before, solver_in(ROOT) as now:
                for tolerance in settings.get("tolerances", [TOLERANCE]):
                    old, new = best_in_turns(changed(case.run, {"time.tolerance": tolerance}), before, now)
                    gaps = [f"{distance(run.field, reference):.1e}" for run in (old, new)] if errors else []
                    row(
                        case.name,
                        f"{tolerance:.0e}",
                        old.seconds,
                        new.seconds,
                        f"{new.seconds / old.seconds:.2f}",
                        ", ".join(gaps),
                        f"{old.steps}, {new.steps}",
                        f"{old.iterations}, {new.iterations}",
                    )
