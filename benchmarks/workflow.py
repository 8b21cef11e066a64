"""Run the paper's workflow from cold, and report its wall time, its use of the cores and its memory.

    python benchmarks/workflow.py quick
    python benchmarks/workflow.py paper --folder /scratch/paper

The workflow is written into a new folder, so no earlier result is used, and it is kept there. It has
its own empty cache of kernels, so compiling is included. The machine should be otherwise idle.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

SAMPLE_SECONDS = 1.0
# The cores count as all busy during a sample if, together, they idled for less than this share of it. The
# processes' own CPU time cannot tell, since it also falls when a virtual machine's host takes a core away.
IDLE = 0.1


@dataclass
class Usage:
    """What one process has used so far."""

    role: str
    cpu_seconds: float = 0
    peak_bytes: int = 0


def role_of(process: psutil.Process) -> str:
    """Only a sweep's workers are started with a name."""
    return "worker" if "--name" in process.cmdline() else "other process"


def peak_memory(process: psutil.Process) -> int:
    """The kernel's own high-water mark where there is one, since samples can miss a peak."""
    with suppress(OSError):
        for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return 1024 * int(line.split()[1])
    return process.memory_info().rss


def sample(root: psutil.Process, usages: dict[psutil.Process, Usage]) -> None:
    for process in [root, *root.children(recursive=True)]:
        with suppress(psutil.Error):
            usage = usages.setdefault(process, Usage(role_of(process)))
            times = process.cpu_times()
            usage.cpu_seconds = times.user + times.system
            usage.peak_bytes = max(usage.peak_bytes, peak_memory(process))


def idle_seconds() -> float:
    times = psutil.cpu_times()
    return times.idle + getattr(times, "iowait", 0.0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("preset")
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--folder", type=Path, help="where to run (default: a new temporary folder)")
    arguments = parser.parse_args()
    folder = arguments.folder or Path(tempfile.mkdtemp(prefix="heq-workflow-"))
    results = folder / "results" / arguments.preset
    if results.exists():
        parser.error(f"{results} exists, so the run would not be cold; choose another folder")
    subprocess.run(
        [sys.executable, "-m", "heqcore", "init", "paper", folder], check=True, stdout=subprocess.DEVNULL
    )

    options = ["--cores", str(arguments.cores), "--keep-going", "--config", f"preset={arguments.preset}"]
    usages: dict[psutil.Process, Usage] = {}
    start = before = time.monotonic()
    busy, idle_before = 0.0, idle_seconds()
    variables = os.environ | {"HEQCORE_CACHE": str(Path(folder, ".kernels").absolute())}
    workflow = psutil.Popen([sys.executable, "-m", "snakemake", *options], cwd=folder, env=variables)
    while workflow.poll() is None:
        time.sleep(SAMPLE_SECONDS)
        with suppress(psutil.NoSuchProcess):
            sample(workflow, usages)
        now, idle = time.monotonic(), idle_seconds()
        spare_cores = (psutil.cpu_count() or 1) - arguments.cores
        if (idle - idle_before) / (now - before) - spare_cores < IDLE * arguments.cores:
            busy += now - before
        before, idle_before = now, idle
    used = sum(usage.cpu_seconds for usage in usages.values())
    wall = before - start

    print(f"\n{arguments.preset} preset on {arguments.cores} cores, in {results}")
    print(f"wall time: {wall:.0f} s ({wall / 60:.1f} min)")
    print(f"CPU time: {used:.0f} s, {used / wall / arguments.cores:.0%} of the cores")
    print(f"all cores busy: {busy / wall:.0%} of the time")
    for role in ("worker", "other process"):
        peak = max((usage.peak_bytes for usage in usages.values() if usage.role == role), default=0)
        print(f"peak memory of the largest {role}: {peak / 1e6:.0f} MB")
    if workflow.returncode:
        sys.exit("Snakemake failed, so these figures are not those of a whole run")


if __name__ == "__main__":
    main()
