"""How the other files in this folder were written, by commit 1ce7640. They must never be written again."""

import contextlib
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from unittest import mock

import heqcore as heq
from heqcore.runs import StoppedError, read_document, resolve, run_into
from heqcore.schemes import Integrator

HERE = Path(__file__).resolve().parent


def interrupt(case, path, after):
    stop, steps, step = threading.Event(), itertools.count(1), Integrator.step

    def counted(integrator, t_end):
        step(integrator, t_end)
        if next(steps) == after:
            stop.set()

    with mock.patch.object(Integrator, "step", counted), contextlib.suppress(StoppedError):
        run_into(resolve(read_document(case)), path, stop=stop, checkpoint_seconds=0)


def make_stores():
    cases = read_document(HERE / "cases.yaml").data
    for name, case in cases.items():
        interrupt(case, f"interrupted/{name}.zarr", heq.run(case).steps.item() // 2)
    heq.run(cases["grains"], "grains.zarr")
    heq.sweep(shutil.copy(HERE / "sweep.yaml", "."), output="sweep.zarr")
    for lock in Path().rglob(".*.lock"):
        lock.unlink()


if __name__ == "__main__":
    assert heq.__version__ == "0.8.0" and not (HERE / "interface.json").exists()
    (HERE / "interface.json").write_bytes(subprocess.check_output([sys.executable, HERE / "../interface.py"]))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        make_stores()
        shutil.make_archive(os.fspath(HERE / "stores"), "xztar", owner="root", group="root")
