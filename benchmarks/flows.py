"""Four flows that are slow to solve, as run files, and one timed run of such a flow.

Only heqcore's public interface is used, so that an earlier version can run them too.
"""

import hashlib
import json
import math
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

import heqcore as heq
from heqcore.kernels import compile_seconds

RunFile = dict[str, Any]

FOLDER = Path(__file__).resolve().parents[1] / "results" / "benchmarks"
# What each method adds to a run file's ``grid``.
METHODS = {"default": {}, "finite_volume": {"method": "finite_volume"}}
FLOWS: dict[str, RunFile] = {
    "contrast": {
        "model": {
            "free_energy": "(c^2 - 1)^2/4 + grad2(c)/2",
            "fields": {"c": {"conserved": True, "mobility": "10^(-1.5*c)"}},
        },
        "grid": {"shape": [64, 64], "length": 48},
        "initial": "0.05*(2*rand() - 1)",
        "time": {"t_end": 100},
    },
    "surface_diffusion": {
        "model": {
            "free_energy": "(u^2 - 1)^2/4 + 2e-4*grad2(u)",
            "fields": {"u": {"conserved": True, "mobility": "(1 - u^2)^2"}},
        },
        "grid": {"shape": [64, 64], "length": 1, "origin": -0.5},
        "initial": "tanh((0.25 - max(abs(x), abs(y)))/(sqrt(2)*0.02))",
        "time": {"t_end": 2},
    },
    "deep_quench": {
        "model": {
            "free_energy": "c*log(c) + (1 - c)*log(1 - c) + 6*c*(1 - c) + grad2(c)",
            "fields": {"c": {"conserved": True, "mobility": "c*(1 - c)"}},
        },
        "grid": {"shape": [64, 64], "length": 24},
        "initial": "0.5 + 0.02*(2*rand() - 1)",
        "time": {"t_end": 200},
    },
    "willmore": {
        "model": {
            "free_energy": "(0.04*lap(u) - (u^3 - u)/0.04)^2/0.08",
            "fields": {"u": {"mobility": 25}},
        },
        "grid": {"shape": [96, 96], "length": 2, "origin": -1},
        "initial": "tanh((0.4 - hypot(x, y))/(sqrt(2)*0.04))",
        "time": {"t_end": 0.05},
    },
}


class Run(NamedTuple):
    field: np.ndarray
    seconds: float
    steps: int
    iterations: int


def changed(flow: RunFile, initial: Any = None, **sections: dict[str, Any]) -> RunFile:
    """A copy with another ``initial``, or with other values in the named sections."""
    merged = {name: flow.get(name, {}) | values for name, values in sections.items()}
    return flow | merged | ({} if initial is None else {"initial": initial})


def _simulate(flow: RunFile) -> Any:
    with warnings.catch_warnings(action="ignore", category=heq.HeqWarning):
        return heq.run(changed(flow, output={"times": []}), threads=1, progress=False)


def _snapshots(flow: RunFile, result: Any) -> np.ndarray:
    """Several fields lie along the axis after the time."""
    fields = [result[name].values for name in flow["model"].get("fields", ["phi"])]
    return fields[0] if len(fields) == 1 else np.stack(fields, axis=1)


def _shortened(flow: RunFile, share: float) -> RunFile:
    return changed(flow | {"output": {}}, time={"t_end": share * flow["time"]["t_end"]})


def initial_field(flow: RunFile) -> np.ndarray:
    instant = _shortened(flow, 1e-12)
    return _snapshots(flow, _simulate(instant))[0]


class _OutOfPatienceError(Exception):
    pass


def _give_up(*_: Any) -> NoReturn:
    raise _OutOfPatienceError


def solve(flow: RunFile, patience: float = math.inf) -> Run:
    """The whole of ``heq.run`` on one thread, less compiling.

    The field is NaN if the run diverged, or was stopped after ``patience`` seconds.
    """
    initial = initial_field(flow)  # This also imports the solver and derives the equations.
    signal.signal(signal.SIGALRM, _give_up)
    signal.setitimer(signal.ITIMER_REAL, patience if patience < math.inf else 0)
    compiled, began = compile_seconds(), time.perf_counter()
    try:
        result = _simulate(flow)
    except _OutOfPatienceError:
        return Run(np.full_like(initial, np.nan), patience, 0, 0)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    seconds = time.perf_counter() - began - (compile_seconds() - compiled)
    # A flow that names its snapshots is judged by all of them.
    field = _snapshots(flow, result)[slice(None) if "output" in flow else -1]
    return Run(field, seconds, int(result.steps), int(result.iterations))


def distance(field: np.ndarray, reference: np.ndarray) -> float:
    """The RMS difference, over the reference's RMS fluctuation about its mean."""
    return float(np.sqrt(np.mean((field - reference) ** 2)) / reference.std())


def cached(name: str, key: Any, compute: Callable[[], np.ndarray]) -> np.ndarray:
    """A field that is kept on disk for as long as ``key``, which is all that it depends on, is the same."""
    digest = hashlib.sha256(json.dumps(key, default=np.ndarray.tolist).encode()).hexdigest()
    path = FOLDER / f"{name}_{digest[:12]}.npy"
    if not path.exists():
        print(f"Computing {path.name}", file=sys.stderr, flush=True)
        field = compute()
        if not np.isfinite(field).all():
            sys.exit(f"the run for {path.name} diverged")
        FOLDER.mkdir(parents=True, exist_ok=True)
        np.save(path, field)
    return np.load(path)


def source_digest() -> str:
    """A hash of the source of the heqcore that is imported."""
    sources = sorted(Path(heq.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def use_one_core() -> None:
    """Start this script again if its libraries may have started threads, and keep to one core."""
    limits = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
    if not limits.items() <= os.environ.items():
        os.execve(sys.executable, sys.orig_argv, os.environ | limits)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
