"""Many runs: expansion, the run store, dispatch to a pool, and collection into one Dataset."""

from heqcore.sweeps.api import compute, run_keys, sweep
from heqcore.sweeps.inputs import input_files
from heqcore.sweeps.records import run_file

__all__ = ["compute", "input_files", "run_file", "run_keys", "sweep"]
