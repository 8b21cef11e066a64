"""The solver's costs, as ratios to bare transforms and to itself. Run it on a quiet machine with two cores.

python benchmarks/solver.py [step] [share] [scaling] [memory] [own] [ready]
"""

import contextlib
import functools
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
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


def bare_pair(shape: tuple[int, ...], threads: int = 1) -> float:
    """The median seconds of ducc0's forward and inverse real transform into given arrays."""
    axes, values = tuple(range(len(shape))), np.random.default_rng(0).random(shape)
    modes, times = ducc.r2c(values, axes), []
    while sum(times) < 1:
        began = time.perf_counter()
        ducc.r2c(values, axes, out=modes, nthreads=threads)
        ducc.c2r(modes, axes, shape[-1], False, 2, values, threads, allow_overwriting_input=True)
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


def spread(attempt: Callable[[], float], attempts: int = 7) -> str:
    """The median and the range. An attempt times both sides of its ratio, as a machine's speed wanders."""
    ratios = [attempt() for _ in range(attempts)]
    return f"{np.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def step() -> None:
    def in_pairs() -> float:
        before, result = bare_pair((256, 256)), coarsen((256, 256), 2, **FIXED)
        return float(result.wall_seconds / result.steps) / np.mean([before, bare_pair((256, 256))])

    result = coarsen((256, 256), 2, **FIXED)
    made = float(result.transforms / 2 / result.steps)
    print(f"A gauss6 step of coarsening makes {made:.1f} pairs, and in bare pairs costs {spread(in_pairs)}")


@contextlib.contextmanager
def timing_transforms() -> Iterator[list[float]]:
    """Collects the duration of each call into the transform module."""
    durations: list[float] = []
    original = fft.bind

    def timed(transform: Callable[[], None]) -> None:
        began = time.perf_counter()
        transform()
        durations.append(time.perf_counter() - began)

    fft.bind = lambda *arguments: [functools.partial(timed, each) for each in original(*arguments)]
    try:
        yield durations
    finally:
        fft.bind = original


def share() -> None:
    def report(label: str, run: Callable[..., Any]) -> None:
        def attempt() -> float:
            with timing_transforms() as durations:
                result = run(times=[])
            return sum(durations) / float(result.wall_seconds)

        print(f"Transforms' share of the time, {label}: {spread(attempt, 3)}")

    for points in (256, 512):
        for label, t_end, method in (
            ("adaptive", 10, {}),
            ("gauss6", 2, FIXED),
            ("icn", 2, {"scheme": "icn", "dt": 0.01}),
        ):
            report(f"{label} at {points}²", partial(coarsen, (points, points), t_end, **method))
    for problem in PROBLEMS.values():
        given = problem.model, problem.grid, problem.initial
        report(problem.title, partial(heq.simulate, *given, t_end=problem.t_end, threads=1, progress=False))


def scaling() -> None:
    def iteration(shape: tuple[int, ...], threads: int = 1) -> float:
        t_end = 0.1 if np.prod(shape) > 1e6 else 0.2
        result = coarsen(shape, t_end, threads=threads, amplitude=0.5, times=[], **FIXED)
        return float(result.wall_seconds / result.iterations)

    def growth(small: tuple[int, ...], large: tuple[int, ...]) -> float:
        return (iteration(large) / bare_pair(large)) / (iteration(small) / bare_pair(small))

    def gain(shape: tuple[int, ...]) -> float:
        return iteration(shape) / iteration(shape, 2)

    def bare_gain(shape: tuple[int, ...]) -> float:
        return bare_pair(shape) / bare_pair(shape, 2)

    for small, large in (((256,) * 2, (1024,) * 2), ((64,) * 3, (128,) * 3)):
        ratio = spread(partial(growth, small, large), 3)
        print(f"An iteration's growth over a bare pair's, from {small} to {large}: {ratio}")
        print(f"Two threads against one at {large}: {spread(partial(gain, large))}")
        print(f"The same for a bare pair on ducc0's own threads: {spread(partial(bare_gain, large), 3)}")


def in_a_new_process(code: str, **variables: str) -> str:
    command = [sys.executable, "-W", "ignore", "-c", code]
    return subprocess.check_output(command, text=True, env=os.environ | variables).strip()


def memory() -> None:
    """With interfaces that the grid just resolves, and with wider ones that coarse grids hold."""
    for epsilon, method in ((1, ""), (3, ""), (1, "tolerance=1e-6"), (1, "scheme='gauss6', dt=5")):
        sizes = in_a_new_process(
            "import heqcore as heq\n"
            "def peak(n):\n"
            f"    model, grid = heq.CahnHilliard({epsilon}, {epsilon**2}), heq.Grid((n,)*3, n)\n"
            "    initial = '0.7*sin(pi*x/16)*cos(pi*y/16) + 0.3*sin(pi*z/8)'\n"
            f"    heq.simulate(model, grid, initial, t_end=60, {method})\n"
            # getrusage would give this process's peak, which a child inherits.
            "    return 1024*int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])\n"
            "print(peak(128), peak(192))"
        )
        small, large = map(float, sizes.split())
        print(
            f"Peak memory at 192³, ε = {epsilon}, {method or 'the defaults'}: {large / 1e9:.2f} GB, "
            f"or {(large - small) / (192**3 - 128**3):.0f} bytes for each point beyond those of 128³"
        )


def own() -> None:
    written = heq.GradientFlow(
        "0.05^2/2*grad2(phi) + (phi^2 - 1)^2/4", {"phi": {"conserved": True, "mobility": 0.1}}
    )

    def both() -> list[Any]:
        return [coarsen((256, 256), 2, model, **FIXED) for model in (written, COARSENING.model)]

    ratio = spread(lambda: np.divide(*(float(run.wall_seconds) for run in both())))
    gap = np.abs(np.subtract(*(run.phi.values for run in both()))).max()
    print(f"Cahn-Hilliard as a free energy, in the built-in's time: {ratio}; the fields differ by {gap:.0e}")


def ready() -> None:
    for example in ("flory_huggins", "pfhub_2b"):
        code = (
            "import time; began = time.perf_counter()\n"
            "from heqcore.runfiles import read_document, resolve\n"
            f"spec = resolve(read_document({str(EXAMPLES / f'{example}.yaml')!r}))\n"
            "spec.integrator(1).step(spec.t_end)\n"
            "print(f'{time.perf_counter() - began:.2f}')"
        )
        with tempfile.TemporaryDirectory() as cache:
            new = in_a_new_process(code, HEQCORE_CACHE=cache)
            again = spread(lambda code=code, cache=cache: float(in_a_new_process(code, HEQCORE_CACHE=cache)))
        print(f"Seconds for the imports, derivation and first step of {example}: {new} new, {again} cached")


if __name__ == "__main__":
    warnings.simplefilter("ignore", heq.HeqWarning)
    parts = {part.__name__: part for part in (step, share, scaling, memory, own, ready)}
    for name in sys.argv[1:] or parts:
        parts[name]()
