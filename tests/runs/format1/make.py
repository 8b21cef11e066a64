"""Write finished.zarr, and the checkpoint of interrupted.zarr after eight steps.

Once a release has written format 1, these files stay as they are: later releases must open them.
"""

import contextlib
import itertools
import shutil
from pathlib import Path
from types import SimpleNamespace

from heqcore.runs import StoppedError, read_document, resolve, run_into

folder = Path(__file__).parent
for old in folder.glob("*.zarr*"):
    shutil.rmtree(old)
spec = resolve(read_document(folder / "run.yaml"))
run_into(spec, folder / "finished.zarr")
steps = itertools.count()
with contextlib.suppress(StoppedError):
    stop = SimpleNamespace(is_set=lambda: next(steps) == 8)
    run_into(spec, folder / "interrupted.zarr", stop=stop, checkpoint_seconds=0)
for lock in folder.glob(".*.lock"):
    lock.unlink()
