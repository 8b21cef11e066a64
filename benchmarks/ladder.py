"""heqcore's time to reach a given error, from runs at ever tighter tolerances."""

import math
import sys
from typing import NamedTuple

import numpy as np
from compare import seconds_at
from flows import Run, RunFile, cached, changed, distance, solve, source_digest

TOLERANCES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5)


class Rung(NamedTuple):
    tolerance: float
    error: float
    run: Run

    @property
    def seconds(self) -> float:
        return self.run.seconds


def own_reference(name: str, flow: RunFile, tolerance: float) -> np.ndarray:
    """This checkout's final field at a tight tolerance, kept until its source changes."""
    tight = changed(flow, time={"tolerance": tolerance})
    return cached(f"tight_{name}", (tight, source_digest()), lambda: solve(tight).field)


def climb(flow: RunFile, reference: np.ndarray, target: float, patience: float = math.inf) -> list[Rung]:
    """The runs up to the first that meets ``target``, or that is stopped after ``patience`` seconds."""
    rungs = []
    for tolerance in TOLERANCES:
        run = solve(changed(flow, time={"tolerance": tolerance}), patience)
        rungs.append(Rung(tolerance, error := distance(run.field, reference), run))
        print(f"  tolerance {tolerance:.0e}: error {error:.2e}, {run.seconds:.2f} s", file=sys.stderr)
        if error <= target or run.seconds >= patience:
            break
    return rungs


def seconds_to(rungs: list[Rung], target: float) -> float:
    """Interpolated in log-log between the first run that meets ``target`` and the one before it.

    It is the loosest run's time if that meets the target, and infinite if no run does.
    """
    first = next((index for index, rung in enumerate(rungs) if rung.error <= target), len(rungs))
    return seconds_at(rungs[: first + 1], target)
