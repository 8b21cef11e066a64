"""Running an earlier commit, by default version 0.1, beside this checkout, in a process of its own."""

import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from flows import RunFile

BENCHMARKS = Path(__file__).resolve().parent
RELEASE = "1ef2d7b"
CALL = """
import pickle, sys, flows
sys.stdout.buffer.write(pickle.dumps(getattr(flows, sys.argv[1])(pickle.load(sys.stdin.buffer))))
"""


@contextlib.contextmanager
def source_of(commit: str) -> Iterator[str]:
    """A folder with its source."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "heqcore"], cwd=BENCHMARKS.parent)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


def solve_in(folder: str, flow: RunFile, function: str = "solve") -> Any:
    """What that function of ``flows`` gives with the heqcore in this folder."""
    variables = os.environ | {"PYTHONPATH": os.pathsep.join([folder, str(BENCHMARKS)])}
    command = [sys.executable, "-c", CALL, function]
    return pickle.loads(subprocess.check_output(command, input=pickle.dumps(flow), cwd=folder, env=variables))
