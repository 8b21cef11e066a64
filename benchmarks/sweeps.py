"""What a sweep costs beyond its runs, and what a second worker gains.

    python benchmarks/sweeps.py [--sizes 1000 10000] [--runs 16] [--seconds 5]

Every figure is for the whole command, with start-up and collection, in an empty folder. The overhead of a
run is the command's time less the runs' own ``wall_seconds``, on one worker, so that none of it is hidden
by computing in parallel. Run it on a quiet machine with at least two cores.
"""

import argparse
import contextlib
import json
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import psutil
import xarray as xr

import heqcore as heq

MOST_OVERHEAD_MS, MOST_DRIVER_MB, LEAST_SPEED_UP = 100, 1000, 1.8
# Removed only at the end, since deleting one sweep would slow the disk for the next.
SCRATCH = tempfile.TemporaryDirectory()


@dataclass
class Measurement:
    seconds: float
    solver_seconds: float
    driver_mb: float


def problem(points: int, steps: int) -> dict:
    return {
        "model": {"name": "allen_cahn", "epsilon": 0.1},
        "grid": {"shape": [points, points], "length": "2*pi"},
        "initial": {"phi": "0.1*sin(x)*cos(y) + 1e-6*rand()"},
        "time": {"scheme": "icn", "dt": 0.001, "t_end": steps / 1000},
    }


def measure(run_file: dict, sweep: dict, workers: int) -> Measurement:
    folder = Path(tempfile.mkdtemp(dir=SCRATCH.name))
    file, output = folder / "sweep.json", folder / "out.zarr"
    file.write_text(json.dumps({**run_file, "sweep": sweep}))
    command = [sys.executable, "-m", "heqcore", "sweep", file, "-o", output, "--workers", str(workers)]
    began, peak = time.perf_counter(), 0
    driver = psutil.Popen([*command, "--no-progress"], stdout=subprocess.DEVNULL)
    while driver.poll() is None:
        with contextlib.suppress(psutil.NoSuchProcess):
            peak = max(peak, driver.memory_info().rss)
        time.sleep(0.2)
    seconds = time.perf_counter() - began
    result = xr.open_zarr(output)
    if driver.returncode or not (result.status == "completed").all():
        sys.exit("the sweep did not complete")
    return Measurement(seconds, float(result.wall_seconds.sum()), peak / 1e6)


def row(what: str, value: str, target: str = "", met: bool | None = None) -> None:
    print(f"| {what} | {value} | {target} | {'' if met is None else 'yes' if met else 'NO'} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--sizes", type=int, nargs="*", default=[1000, 10000], help="numbers of tiny runs")
    parser.add_argument("--runs", type=int, default=16, help="runs for the speed-up")
    parser.add_argument("--seconds", type=float, default=5, help="length of each of those")
    options = parser.parse_args()

    print("| Measure | Value | Target | Met |\n|---|---|---|---|")
    first = None
    for size in options.sizes:
        tiny = measure(problem(8, 2), {"seed": list(range(size))}, workers=1)
        overhead = 1000 * (tiny.seconds - tiny.solver_seconds) / size
        limit = min(first or MOST_OVERHEAD_MS, MOST_OVERHEAD_MS)
        first = first or overhead
        row(f"Overhead a run, {size:,} runs", f"{overhead:.1f} ms", f"≤ {limit:.1f} ms", overhead <= limit)
        memory = tiny.driver_mb
        row(
            f"Driver memory, {size:,} runs",
            f"{memory:.0f} MB",
            f"< {MOST_DRIVER_MB} MB",
            memory < MOST_DRIVER_MB,
        )

    for size in options.sizes[:1]:
        models = measure(problem(8, 2), {"model.epsilon": [0.1 + n / 10_000 for n in range(size)]}, workers=1)
        overhead = 1000 * (models.seconds - models.solver_seconds) / size
        limit = MOST_OVERHEAD_MS
        row(f"Overhead a run, {size:,} values of ε", f"{overhead:.1f} ms", f"≤ {limit} ms", overhead <= limit)

    trial = float(heq.run(problem(128, 500), threads=1, progress=False).wall_seconds)
    run_file = problem(128, max(round(500 * options.seconds / trial), 1))
    one, two = (measure(run_file, {"seed": list(range(options.runs))}, workers) for workers in (1, 2))
    for label, measured in (("One worker", one), ("Two workers", two)):
        each = measured.solver_seconds / options.runs
        row(f"{label}, {options.runs} runs of {each:.1f} s", f"{measured.seconds:.1f} s")
    gain = one.seconds / two.seconds
    row("Two workers against one", f"{gain:.2f}×", f"≥ {LEAST_SPEED_UP}×", gain >= LEAST_SPEED_UP)


if __name__ == "__main__":
    main()
