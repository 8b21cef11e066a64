"""Whole commands, watched from outside: a sweep, and the paper's workflow."""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import psutil
import typer

import heqcore as heq
from benchmarks.cases import Names, RunFile, changed, select
from benchmarks.timing import header, row, simulate

HEQ = [sys.executable, "-m", "heqcore"]
# The cores count as all busy during a sample if, together, they idled for less than this share of it. The
# processes' own CPU time cannot tell, since it also falls when a virtual machine's host takes a core away.
IDLE = 0.1


class Sweep(NamedTuple):
    seconds: float
    seconds_a_run: float
    """The mean of the runs' own ``wall_seconds``."""
    driver_bytes: int


def run_sweep(run: RunFile, sweep: dict[str, Any], workers: int, scratch: str) -> Sweep:
    folder = Path(tempfile.mkdtemp(dir=scratch))
    file, output = folder / "sweep.json", folder / "out.zarr"
    file.write_text(json.dumps(run | {"sweep": sweep}))
    command = [*HEQ, "sweep", file, "-o", output, "--workers", str(workers), "--no-progress"]
    began, peak = time.perf_counter(), 0
    driver = psutil.Popen(command, stdout=subprocess.DEVNULL)
    while driver.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, driver.memory_info().rss)
        time.sleep(0.2)
    seconds = time.perf_counter() - began
    if driver.returncode or not ((result := heq.open_result(output)).status == "completed").all():
        sys.exit("the sweep did not complete")
    return Sweep(seconds, float(result.wall_seconds.mean()), peak)


def lengthened(run: RunFile, seconds: float) -> RunFile:
    """On 128² points, with as many of its fixed steps as take about so long."""
    dt = run["time"]["dt"]
    trial = changed(run, {"grid.shape": [128, 128], "time.t_end": 500 * dt})
    steps = max(round(500 * seconds / float(simulate(trial).wall_seconds)), 1)
    return changed(trial, {"time.t_end": steps * dt})


def sweeps(names: Names = None) -> None:
    """A sweep's overhead, and a second worker's gain.

    Every time is of the whole command, with start-up and collection, in an empty folder. The overhead of a
    run is the command's time less the runs' own wall_seconds, on one worker, so that none of it is hidden by
    computing in parallel. It needs two cores.
    """
    cases = select("sweeps", names)
    header("Runs", "Swept", "Workers", "Time (s)", "A run (s)", "Overhead a run (ms)", "Driver's memory (MB)")
    # Removed only at the end, since deleting one sweep would slow the disk for the next.
    with tempfile.TemporaryDirectory() as scratch:

        def measure(run: RunFile, key: str, values: list[Any], workers: int = 1) -> float:
            seconds, each, peak = run_sweep(run, {key: values}, workers, scratch)
            overhead = f"{1000 * (seconds / len(values) - each):.1f}" if workers == 1 else ""
            row(len(values), key, workers, f"{seconds:.1f}", each, overhead, round(peak / 1e6))
            return seconds

        for case, sizes in cases:
            for count in sizes["seeds"]:
                measure(case.run, "seed", list(range(count)))
            measure(case.run, "model.epsilon", [0.1 + n / 10_000 for n in range(sizes["epsilons"])])
            long, seeds = lengthened(case.run, sizes["long_seconds"]), list(range(sizes["long_runs"]))
            one, two = (measure(long, "seed", seeds, workers) for workers in (1, 2))
            print(f"\nTwo workers are {one / two:.2f} times as fast as one.")


def small_runs(names: Names = None) -> None:
    """What many small runs cost in processor time and in files, and how quickly their result is read.

    The overhead of a run is the processor time of the command and its one worker, start-up and collection
    included, less the runs' own cpu_seconds.
    """
    header(
        "Case",
        "Runs",
        "Overhead a run (ms)",
        "Files",
        "Run store (MB)",
        "Output (MB)",
        "Open (s)",
        "Final values (s)",
    )
    for case, sizes in select("small-runs", names):
        for count in sizes["seeds"]:
            with tempfile.TemporaryDirectory() as scratch:
                before = os.times()
                run_sweep(case.run, {"seed": {"range": [count]}}, 1, scratch)
                used = sum(os.times()[2:4]) - sum(before[2:4])
                (output,) = Path(scratch).glob("*/out.zarr")
                began = time.process_time()
                result = heq.open_result(output)
                opened = time.process_time()
                last = heq.analysis.final(result).load()
                seconds = f"{opened - began:.2f}", f"{time.process_time() - opened:.2f}"
                overhead = f"{1000 * (used - float(last.cpu_seconds.sum())) / count:.1f}"
                stores = [list(folder.rglob("*")) for folder in (output.with_suffix(".runs"), output)]
                megabytes = [
                    f"{sum(file.stat().st_size for file in files if file.is_file()) / 1e6:.1f}"
                    for files in stores
                ]
                row(case.name, count, overhead, sum(map(len, stores)), *megabytes, *seconds)


def peak_memory(process: psutil.Process) -> int:
    """The kernel's own high-water mark where there is one, since samples can miss a peak."""
    with suppress(OSError):
        for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return 1024 * int(line.split()[1])
    return process.memory_info().rss


def largest_worker(root: psutil.Process) -> int:
    peak = 0
    with suppress(psutil.NoSuchProcess):
        for process in root.children(recursive=True):
            with suppress(psutil.Error):
                if "--name" in process.cmdline():  # Only a sweep's workers are started with a name.
                    peak = max(peak, peak_memory(process))
    return peak


def idle_seconds() -> float:
    times = psutil.cpu_times()
    return times.idle + getattr(times, "iowait", 0.0)


def workflow(
    preset: Annotated[str, typer.Argument(help="quick or paper.")] = "quick", cores: int = 2
) -> None:
    """The paper's workflow, from cold.

    It is written into a new temporary folder, so no earlier result is used, and it is kept there. It has its
    own empty cache of kernels, so compiling is included.
    """
    folder = tempfile.mkdtemp(prefix="heq-workflow-")
    subprocess.run([*HEQ, "init", "paper", folder], check=True, stdout=subprocess.DEVNULL)
    options = ["--cores", str(cores), "--keep-going", "--config", f"preset={preset}"]
    variables = os.environ | {"HEQCORE_CACHE": str(Path(folder, ".kernels"))}
    spare_cores = (psutil.cpu_count() or 1) - cores
    start = before = time.monotonic()
    busy, peak, idle_before = 0.0, 0, idle_seconds()
    snakemake = psutil.Popen([sys.executable, "-m", "snakemake", *options], cwd=folder, env=variables)
    while snakemake.poll() is None:
        time.sleep(1)
        peak = max(peak, largest_worker(snakemake))
        now, idle = time.monotonic(), idle_seconds()
        if (idle - idle_before) / (now - before) - spare_cores < IDLE * cores:
            busy += now - before
        before, idle_before = now, idle
    wall = before - start
    header("Preset", "Wall time (s)", f"All {cores} cores busy", "Largest worker (MB)", "Folder")
    row(preset, round(wall), f"{busy / wall:.0%}", round(peak / 1e6), folder)
    if snakemake.returncode:
        sys.exit("Snakemake failed, so these figures are not those of a whole run")
