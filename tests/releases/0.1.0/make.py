"""How the other files in this folder were written, by commit 1ef2d7b. They must never be written again."""

import contextlib
import itertools
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import xarray as xr

import heqcore as heq
from heqcore.runs import StoppedError, read_document, resolve, run_into
from heqcore.sweeps import Sweeps, choose_pool, compute

os.chdir(Path(__file__).parent)
assert not Path("interface.json").exists()
Path("interface.json").write_bytes(subprocess.check_output([sys.executable, "../interface.py"]))


def interrupt(spec, path, after, **options):
    steps = itertools.count()
    stop = SimpleNamespace(is_set=lambda: next(steps) == after)
    with contextlib.suppress(StoppedError):
        run_into(spec, path, stop=stop, checkpoint_seconds=0, **options)


heq.run("run.yaml", "run.zarr")
heq.sweep("sweep.yaml", output="sweep.zarr")

stopped = Sweeps(["sweep.yaml"], Path("stopped.zarr"), None, choose_pool())
stopped.store.create()
stopped.store.register(stopped.plans[0], stopped.output, pending=True)
for key, run in stopped.runs.items():
    interrupt(run.spec, stopped.store.path(key), 8, packed=True)

frozen = read_document("frozen.yaml").override({"sweep": None})
run_into(resolve(frozen), "frozen_run.zarr")
interrupt(resolve(frozen.override({"time.max_dt": 0.1})), "frozen_stopped.zarr", 3)
heq.sweep("frozen.yaml", output="frozen.zarr")
xr.DataArray(np.tile([0.1, 0.2, 0.3, 0.4], (4, 1)), dims=("ny", "nx"), name="phi").to_netcdf(
    "turned.nc", engine="scipy"
)
compute(["faults.yaml"], "frozen.runs")

for lock in Path().rglob(".*.lock"):
    lock.unlink()
