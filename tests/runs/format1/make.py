"""Write finished.zarr, and for each run file a checkpoint after eight steps.

The files that exist stay as they are: later releases must open them.
"""

import contextlib
import itertools
from pathlib import Path
from types import SimpleNamespace

from heqcore.runs import StoppedError, read_document, resolve, run_into

folder = Path(__file__).parent
if not (folder / "finished.zarr").exists():
    run_into(resolve(read_document(folder / "run.yaml")), folder / "finished.zarr")
for name, store in (("run", "interrupted"), ("gauss", "gauss"), ("adaptive", "adaptive")):
    if not (folder / f".{store}.zarr.partial").exists():
        spec, steps = resolve(read_document(folder / f"{name}.yaml")), itertools.count()
        stop = SimpleNamespace(is_set=lambda steps=steps: next(steps) == 8)
        with contextlib.suppress(StoppedError):
            run_into(spec, folder / f"{store}.zarr", stop=stop, checkpoint_seconds=0)
for lock in folder.glob(".*.lock"):
    lock.unlink()
