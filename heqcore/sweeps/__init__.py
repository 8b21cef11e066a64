"""Many runs: expansion, the run store, dispatch to a pool, and collection into one Dataset."""

from heqcore.sweeps.api import compute, run_keys, sweep
from heqcore.sweeps.records import run_file

__all__ = ["compute", "run_file", "run_keys", "sweep"]
