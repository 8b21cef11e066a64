"""This checkout's time on the four problems, over that of an earlier commit. Run it on a quiet machine.

python benchmarks/baseline.py COMMIT [PAIRS]

The two versions run at once on one core, and each counts its own processor time. So they meet the same
changes of the machine's speed, which would otherwise drown a difference of a few percent.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from problems import PROBLEMS

ROOT = Path(__file__).resolve().parents[1]
# Each version has a process of its own, which runs the problems that it is sent.
SERVER = """
import os, sys, time, heqcore as heq
os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
from problems import PROBLEMS
for name in sys.stdin:
    problem, began = PROBLEMS[name.strip()], time.process_time()
    result = heq.simulate(problem.model, problem.grid, problem.initial, t_end=problem.t_end, threads=1)
    print(time.process_time() - began, int(result.transforms), flush=True)
"""


def serve(folder: Path | str) -> subprocess.Popen[str]:
    return subprocess.Popen(
        [sys.executable, "-c", SERVER],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(ROOT / "benchmarks")},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def run(name: str, *servers: subprocess.Popen[str]) -> np.ndarray:
    """The seconds and the transforms of one run on each server."""
    for server in servers:
        print(name, file=server.stdin, flush=True)
    return np.array([server.stdout.readline().split() for server in servers], float)


def compare(earlier: str, name: str, pairs: int) -> None:
    ratios = []
    # Where a process's arrays lie changes its speed, so both start again every few pairs.
    while len(ratios) < pairs:
        with serve(ROOT) as new, serve(earlier) as old:
            run(name, new, old)  # Compiling is left out.
            ratios += [np.divide(*run(name, new, old)) for _ in range(2)]
    low, median, high = np.percentile(ratios, [25, 50, 75], axis=0)
    print(
        f"{PROBLEMS[name].title}: time {median[0]:.3f} (quartiles {low[0]:.3f} and {high[0]:.3f}), "
        f"transforms {median[1]:.3f}",
        flush=True,
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", sys.argv[1], "heqcore"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for name in PROBLEMS:
            compare(folder, name, int(sys.argv[2]) if sys.argv[2:] else 12)
