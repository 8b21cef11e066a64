"""The solver's costs, as ratios to bare transforms and to itself. Run it on a quiet machine with two cores.

python benchmarks/solver.py [step] [share] [scaling] [memory] [own] [ready]
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ducc0 import fft as ducc
from problems import PROBLEMS

import heqcore as heq
from heqcore.space import fft

EXAMPLES = Path(__file__).parents[1] / "config" / "examples"
COARSENING = PROBLEMS["coarsening"]
FIXED = {"scheme": "gauss6", "dt": 0.01}


def bare_pair(shape: tuple[int, ...]) -> float:
    """The median seconds of ducc0's forward and inverse real transform into given arrays."""
    axes, values = tuple(range(len(shape))), np.random.default_rng(0).random(shape)
    modes, times = ducc.r2c(values, axes), []
    while sum(times) < 1:
        began = time.perf_counter()
        ducc.r2c(values, axes, out=modes)
        ducc.c2r(modes, axes, shape[-1], False, 2, values, allow_overwriting_input=True)
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def coarsen(
    shape: tuple[int, ...],
    t_end: float,
    model: Any = COARSENING.model,
    threads: int = 1,
    amplitude: float = 0.001,
    **method: Any,
) -> Any:
    """The paper's coarsening, in a box that grows with the grid."""
    grid = heq.Grid(shape, [points * COARSENING.grid.spacing[0] for points in shape])
    return heq.simulate(
        model, grid, f"{amplitude}*(2*rand() - 1)", t_end=t_end, threads=threads, progress=False, **method
    )


def fastest(attempts: int, run: Callable[[], Any]) -> Any:
    return min((run() for _ in range(attempts)), key=lambda result: float(result.wall_seconds))


def step() -> None:
    result = fastest(3, lambda: coarsen((256, 256), 2, **FIXED))
    pair, steps = bare_pair((256, 256)), int(result.steps)
    print(
        f"A gauss6 step of coarsening: {float(result.wall_seconds) / steps / pair:.1f} bare pairs "
        f"of {1e3 * pair:.3f} ms; it makes {int(result.transforms) / 2 / steps:.1f}"
    )


@contextlib.contextmanager
def timing_transforms() -> Iterator[list[float]]:
    """Collects the duration of each call into the transform module."""
    durations: list[float] = []
    originals = {name: getattr(fft, name) for name in ("fourier_forward", "fourier_inverse")}

    def timed(function: Callable[..., None]) -> Callable[..., None]:
        def call(*arguments: Any) -> None:
            began = time.perf_counter()
            function(*arguments)
            durations.append(time.perf_counter() - began)

        return call

    vars(fft).update({name: timed(function) for name, function in originals.items()})
    try:
        yield durations
    finally:
        vars(fft).update(originals)


def share() -> None:
    for points in (256, 512):
        for label, t_end, method in (
            ("gauss6", 2, FIXED),
            ("adaptive", 10, {}),
            ("icn", 2, {"scheme": "icn", "dt": 0.01}),
        ):
            with timing_transforms() as durations:
                result = coarsen((points, points), t_end, times=[], **method)
            print(
                f"Transforms' share of the time, {label} at {points}²: "
                f"{sum(durations) / float(result.wall_seconds):.0%}"
            )


def scaling() -> None:
    def iteration(shape: tuple[int, ...], threads: int) -> float:
        steps = 10 if np.prod(shape) > 1e6 else 20
        result = fastest(
            2, lambda: coarsen(shape, 0.01 * steps, threads=threads, amplitude=0.5, times=[], **FIXED)
        )
        return float(result.wall_seconds / result.iterations)

    for small, large in (((256,) * 2, (1024,) * 2), ((64,) * 3, (128,) * 3)):
        seconds = {shape: iteration(shape, 1) for shape in (small, large)}
        pairs = {shape: seconds[shape] / bare_pair(shape) for shape in (small, large)}
        print(
            f"An iteration of three stages: {pairs[small]:.2f} bare pairs at {small}, "
            f"{pairs[large]:.2f} at {large}; a ratio of {pairs[large] / pairs[small]:.2f}"
        )
        print(f"Two threads at {large}: {seconds[large] / iteration(large, 2):.2f} times one")


def in_a_new_process(code: str, **variables: str) -> str:
    command = [sys.executable, "-W", "ignore", "-c", code]
    return subprocess.check_output(command, text=True, env=os.environ | variables).strip()


def memory() -> None:
    for method in ("", "tolerance=1e-6", "scheme='gauss6', dt=0.01"):
        peak = in_a_new_process(
            "import resource, heqcore as heq\n"
            "model, grid = heq.CahnHilliard(0.05, 0.1), heq.Grid((128,)*3, '2*pi')\n"
            f"heq.simulate(model, grid, '0.5*sin(x)*cos(y)*sin(2*z)', t_end=0.055, times=[], {method})\n"
            "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)"
        )
        print(f"Peak memory at 128³, {method or 'the defaults'}: {float(peak):.2f} GB")


def own() -> None:
    written = heq.GradientFlow(
        "0.05^2/2*grad2(phi) + (phi^2 - 1)^2/4", {"phi": {"conserved": True, "mobility": 0.1}}
    )
    runs = [
        [coarsen((256, 256), 2, model, **FIXED) for model in (written, COARSENING.model)] for _ in range(3)
    ]
    ours, built_in = np.min([[float(run.wall_seconds) for run in pair] for pair in runs], axis=0)
    gap = float(np.abs(runs[0][0].phi - runs[0][1].phi).max())
    print(
        f"Cahn-Hilliard as a free energy: {ours / built_in:.3f} times the built-in's time; "
        f"the fields differ by {gap:.0e}"
    )


def ready() -> None:
    for example in ("flory_huggins", "pfhub_2b"):
        code = (
            "import time; began = time.perf_counter()\n"
            "from heqcore.runs import read_document, resolve\n"
            f"spec = resolve(read_document({str(EXAMPLES / f'{example}.yaml')!r}))\n"
            "spec.integrator(1).step(spec.t_end)\n"
            "print(f'{time.perf_counter() - began:.2f}')"
        )
        with tempfile.TemporaryDirectory() as cache:
            new, again = (in_a_new_process(code, HEQCORE_CACHE=cache) for _ in range(2))
        print(f"Imports, derivation and first step of {example}: {new} s new, {again} s from the cache")


if __name__ == "__main__":
    warnings.simplefilter("ignore", heq.HeqWarning)
    parts = {part.__name__: part for part in (step, share, scaling, memory, own, ready)}
    for name in sys.argv[1:] or parts:
        parts[name]()
