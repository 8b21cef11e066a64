"""One run: the time loop, what it records, and its result in memory or in a store."""

from heqcore.runs.api import run, simulate
from heqcore.runs.interrupts import StoppedError
from heqcore.runs.opening import open_result
from heqcore.runs.progress import progress_bar
from heqcore.runs.stored_run import run_into, run_to

__all__ = ["StoppedError", "open_result", "progress_bar", "run", "run_into", "run_to", "simulate"]
