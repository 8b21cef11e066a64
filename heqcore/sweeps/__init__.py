"""Many runs: expansion, the run store, dask, and collection into one Dataset."""

from heqcore.sweeps.api import Sweeps, choose_pool, compute, run_keys, sweep
from heqcore.sweeps.upkeep import remove_unused, survey

__all__ = ["Sweeps", "choose_pool", "compute", "remove_unused", "run_keys", "survey", "sweep"]
