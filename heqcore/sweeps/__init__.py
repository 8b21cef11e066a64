"""Many runs: expansion, the run store, dispatch to a pool, and collection into one Dataset."""

from heqcore.sweeps.api import Sweeps, compute, run_keys, sweep
from heqcore.sweeps.clean import remove_unused
from heqcore.sweeps.status import survey

__all__ = ["Sweeps", "compute", "remove_unused", "run_keys", "survey", "sweep"]
