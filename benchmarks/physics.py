"""What families, equilibrium fields and nonlocal terms cost. Each figure is from one core.

./dev python benchmarks/physics.py
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import heqcore as heq
from heqcore.runfiles import read_document, resolve

EXAMPLES = Path(__file__).parents[1] / "config" / "examples"
REPEATS = 3
WELLS = "sum(i, eta[i]^4/4 - eta[i]^2/2 + grad2(eta[i]))"
GRAINS = {
    "by its sums": WELLS + " + 0.75*(sum(i, eta[i]^2)^2 - sum(i, eta[i]^4))",
    "pair by pair": WELLS + " + 1.5*sum(i, sum(j, (j > i)*eta[i]^2*eta[j]^2))",
}


def grains(energy: str, count: int) -> dict:
    return {
        "model": {"free_energy": energy, "fields": {"eta": {"count": count}}},
        "grid": {"shape": [128, 128], "length": 160},
        "initial": {"voronoi": 100},
        "time": {"t_end": 1},
        "output": {"times": [0, 1]},
    }


def seconds_to_first_step(run_file: dict) -> float:
    """In a new process with no compiled kernels, from its start to the end of the first step."""
    script = (
        "from heqcore.runfiles import read_document, resolve;"
        f"resolve(read_document({run_file!r})).integrator(1).step(1.0)"
    )
    with tempfile.TemporaryDirectory() as cache:
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", script], check=True, env=os.environ | {"HEQCORE_CACHE": cache})
        return time.perf_counter() - start


def best_times(*run_files: dict) -> list[tuple[float, int]]:
    """The least time of each run and its iterations. The runs take turns, and compiling is not counted."""
    results = [[heq.run(each, threads=1) for each in run_files] for _ in range(REPEATS)]
    return [
        (min(float(run.wall_seconds) for run in runs), int(runs[0].iterations))
        for runs in zip(*results, strict=True)
    ]


def families() -> None:
    counts = (12, 24, 50, 100)
    for name, energy in GRAINS.items():
        ready = seconds_to_first_step(grains(energy, 100))
        print(f"100 order parameters, {name}: first step after {ready:.1f} s")
        timings = best_times(*(grains(energy, count) for count in counts))
        costs = np.array([seconds / iterations for seconds, iterations in timings]) / counts
        print(
            f"  each of {counts}, an iteration: {costs[0] * 1e3:.2f} ms times {(costs / costs[0]).round(2)}"
        )


def compare(name: str, example: str, shared: dict, without: dict) -> None:
    for output, label in ((None, "the default output"), ({"times": [0]}, "no output")):
        document = read_document(EXAMPLES / f"{example}.yaml").override(shared | {"output": output})
        run_files = (resolve(each).run_file() for each in (document, document.override(without)))
        (seconds, iterations), (plain, plain_iterations) = best_times(*run_files)
        each = seconds / iterations / (plain / plain_iterations)
        print(
            f"{name}, with {label}: {seconds / plain:.2f} times the run without it, {each:.2f} an iteration"
        )


def elasticity() -> None:
    rigid = {"model.fields.ux": None, "model.fields.uy": None, "model.definitions": None}
    well = {"model.free_energy": "eta^2*(1 - eta)^2 + grad2(eta)"}
    quench = {
        "grid.shape": [256, 256],
        "grid.length": 256,
        "initial": "0.5 + 0.02*randn()",
        "time.t_end": 300,
    }
    quench["model.parameters.misfit"] = 0.01
    compare(
        "Elasticity, equal moduli", "precipitate", quench | {"model.parameters.softening": 0}, rigid | well
    )
    compare("Elasticity, moduli 20% apart", "precipitate", quench, rigid | well)


def nonlocal_term() -> None:
    quench = {"grid.shape": [256, 256], "grid.length": 200, "time.t_end": 300}
    compare("invlap", "diblock", quench, {"model.free_energy": "(u^2 - 1)^2/4 + grad2(u)/2"})


if __name__ == "__main__":
    for part in (families, elasticity, nonlocal_term):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
