"""The two measurements that the public interface cannot make. They follow heqcore's internal names."""

import contextlib
import json
import os
import pkgutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks.cases import RunFile
from benchmarks.timing import simulate
from heqcore.kernels import compile_seconds

FIRST_STEP = """
import sys, time
began = time.perf_counter()
from heqcore.runfiles import read_document, resolve
spec = resolve(read_document(sys.argv[1]))
spec.integrator(1).step(spec.t_end)
print(time.perf_counter() - began)
"""
TIME_LOOP = "heqcore.runs.loop.Run.advance"
STOPS, SERIES = "heqcore.runs.stop.Stop.check", "heqcore.schemes.Integrator._measure"


def first_step(run: RunFile, cache: str) -> float:
    """The seconds from a new process's first import to the end of its first step, with this kernel cache."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "run.yaml")
        file.write_text(json.dumps(run))
        command = [sys.executable, "-W", "ignore", "-c", FIRST_STEP, file]
        return float(subprocess.check_output(command, env=os.environ | {"HEQCORE_CACHE": cache}))


class Clock:
    """Adds up this thread's CPU time within some functions, counting calls within each other once."""

    def __init__(self) -> None:
        self.seconds, self._running = 0.0, False

    @contextlib.contextmanager
    def on(self, name: str) -> Iterator[None]:
        function = pkgutil.resolve_name(name)

        def clocked(*arguments: Any) -> Any:
            if self._running:
                return function(*arguments)
            self._running, began = True, time.thread_time()
            try:
                return function(*arguments)
            finally:
                self._running, self.seconds = False, self.seconds + time.thread_time() - began

        with mock.patch(name, clocked):
            yield


def watching_share(run: RunFile) -> float:
    """The time in series and stops, over the rest of the time loop less compiling."""
    whole, watching, compiled = Clock(), Clock(), compile_seconds()
    with whole.on(TIME_LOOP), watching.on(STOPS), watching.on(SERIES):
        simulate(run)
    return watching.seconds / (whole.seconds - watching.seconds - (compile_seconds() - compiled))
