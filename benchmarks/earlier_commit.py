"""Running an earlier commit beside this checkout, each in a process of its own."""

import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from flows import Run, RunFile

BENCHMARKS = Path(__file__).resolve().parent
SERVE = """
import pickle, sys, flows
while sys.stdin.buffer.peek():
    pickle.dump(flows.solve(pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
    sys.stdout.flush()
"""


@contextlib.contextmanager
def source_of(commit: str) -> Iterator[str]:
    """A folder with its source."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "heqcore"], cwd=BENCHMARKS.parent)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


@contextlib.contextmanager
def solver_in(folder: str) -> Iterator[Callable[[RunFile], Run]]:
    """``flows.solve``, with the heqcore in this folder."""
    variables = os.environ | {"PYTHONPATH": os.pathsep.join([folder, str(BENCHMARKS)])}
    command, pipe = [sys.executable, "-c", SERVE], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, cwd=folder, env=variables) as process:

        def solve(flow: RunFile) -> Run:
            pickle.dump(flow, process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)

        yield solve
