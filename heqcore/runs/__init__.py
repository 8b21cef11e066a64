"""One run: its file, the time loop, checkpoints, and the result in memory or in a store."""

from heqcore.runs.api import run, simulate
from heqcore.runs.document import Document, parse_settings, read_document
from heqcore.runs.durable import StoppedError, run_into
from heqcore.runs.files import BusyError, atomic_directory, disk_errors, locked
from heqcore.runs.machine import available_cores
from heqcore.runs.progress import progress_bar
from heqcore.runs.spec import RunSpec, resolve
from heqcore.runs.store import StoreState, inspect_store, open_result, remove_store
from heqcore.runs.variables import FORMAT_VERSION, long_names, package_versions
from heqcore.runs.zarr_layout import StoredRun

__all__ = [
    "FORMAT_VERSION",
    "BusyError",
    "Document",
    "RunSpec",
    "StoppedError",
    "StoreState",
    "StoredRun",
    "atomic_directory",
    "available_cores",
    "disk_errors",
    "inspect_store",
    "locked",
    "long_names",
    "open_result",
    "package_versions",
    "parse_settings",
    "progress_bar",
    "read_document",
    "remove_store",
    "resolve",
    "run",
    "run_into",
    "simulate",
]
