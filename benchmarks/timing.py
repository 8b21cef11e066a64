"""What the studies share: a timed run, its error, the references on disk, and tables."""

import hashlib
import json
import math
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np

import heqcore as heq
from benchmarks.cases import ROOT, RunFile, changed
from heqcore.kernels import compile_seconds

FOLDER = ROOT / "results" / "benchmarks"
METHODS = {"default": {}, "finite_volume": {"grid.method": "finite_volume"}}


class Run(NamedTuple):
    field: np.ndarray
    seconds: float
    steps: int = 0
    iterations: int = 0
    compile_seconds: float = 0.0


class Point(NamedTuple):
    """A run on a ladder of tolerances or of step counts."""

    setting: float
    error: float
    seconds: float


def simulate(run: RunFile) -> Any:
    """On one thread."""
    with warnings.catch_warnings(action="ignore", category=heq.HeqWarning):
        return heq.run(run, threads=1, progress=False)


def _snapshots(run: RunFile, result: Any) -> np.ndarray:
    """Several fields lie along the axis after the time."""
    fields = [result[name].values for name in run["model"].get("fields", ["phi"])]
    return fields[0] if len(fields) == 1 else np.stack(fields, axis=1)


def initial_field(run: RunFile) -> np.ndarray:
    instant = changed(run, {"output": {"times": []}, "time.t_end": 1e-12 * run["time"]["t_end"]})
    return _snapshots(run, simulate(instant))[0]


def timed(run: RunFile) -> Run:
    """The whole of ``heq.run`` with no series, less compiling.

    The field is the last snapshot, or all of them if the run file names its own.
    """
    quiet = changed(run, {"output.times": []})
    compiled, began = compile_seconds(), time.perf_counter()
    result = simulate(quiet)
    seconds, compiled = time.perf_counter() - began, compile_seconds() - compiled
    field = _snapshots(run, result)[slice(None) if "output" in run else -1]
    return Run(field, seconds - compiled, int(result.steps), int(result.iterations), compiled)


class _OutOfPatienceError(Exception):
    pass


def _give_up(*_: Any) -> NoReturn:
    raise _OutOfPatienceError


def solve(run: RunFile, patience: float = math.inf) -> Run:
    """``timed``, less importing the solver and deriving the equations.

    The field is NaN if the run diverged, or was stopped after ``patience`` seconds.
    """
    initial = initial_field(run)
    signal.signal(signal.SIGALRM, _give_up)
    signal.setitimer(signal.ITIMER_REAL, patience if patience < math.inf else 0)
    try:
        return timed(run)
    except _OutOfPatienceError:
        return Run(np.full_like(initial, np.nan), patience)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def distance(field: np.ndarray, reference: np.ndarray) -> float:
    """The RMS difference, over the reference's RMS fluctuation about its mean."""
    return float(np.sqrt(np.mean((field - reference) ** 2)) / reference.std())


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


def cached(name: str, key: Any, compute: Callable[[], np.ndarray], masked: bool = False) -> np.ndarray:
    """A field that is kept on disk for as long as ``key``, which is all that it depends on, is the same."""
    digest = hashlib.sha256(json.dumps(key, default=np.ndarray.tolist).encode()).hexdigest()
    path = FOLDER / f"{name}_{digest[:12]}.npy"
    if not path.exists():
        note(f"Computing {path.name}")
        field = compute()
        if not (np.isfinite(field).any() if masked else np.isfinite(field).all()):
            sys.exit(f"the run for {path.name} diverged")
        FOLDER.mkdir(parents=True, exist_ok=True)
        np.save(path, field)
    return np.load(path)


def use_one_core(pin: bool = True) -> None:
    """Start this command again if its libraries may have started threads, and ``pin`` it to one core."""
    limits = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
    if not limits.items() <= os.environ.items():
        os.execve(sys.executable, sys.orig_argv, os.environ | limits)
    if pin and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])


def note(progress: str) -> None:
    print(progress, file=sys.stderr, flush=True)


def header(*columns: str) -> None:
    row(*columns)
    print("|---" * len(columns) + "|", flush=True)


def row(*cells: Any) -> None:
    """A line of a Markdown table, in which a float has three digits."""
    texts = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells]
    print(f"| {' | '.join(texts)} |", flush=True)
