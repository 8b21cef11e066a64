"""One run: its file, the time loop, checkpoints, and the result in memory or in a store."""

from heqcore.runs.api import run, simulate
from heqcore.runs.document import Document, parse_settings, read_document
from heqcore.runs.durable import StoppedError, run_into
from heqcore.runs.files import BusyError, atomic_directory, locked
from heqcore.runs.machine import available_cores
from heqcore.runs.packed import PackedRun
from heqcore.runs.progress import progress_bar
from heqcore.runs.spec import RunSpec, resolve
from heqcore.runs.store import StoreState, inspect_store, open_result, remove_store
from heqcore.runs.variables import FORMAT_VERSION, long_names, package_versions

__all__ = [
    "FORMAT_VERSION",
    "BusyError",
    "Document",
    "PackedRun",
    "RunSpec",
    "StoppedError",
    "StoreState",
    "atomic_directory",
    "available_cores",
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
