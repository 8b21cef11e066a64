"""One run: the time loop, what it records, and its result in memory or in a store.

What a program needs of the layers below is named here too.
"""

from heqcore.machine import available_cores
from heqcore.runfiles import Document, RunSpec, parse_settings, read_document, resolve
from heqcore.runs.api import run, simulate
from heqcore.runs.inspection import inspect_store, remove_store
from heqcore.runs.interrupts import StoppedError
from heqcore.runs.opening import open_result
from heqcore.runs.progress import progress_bar
from heqcore.runs.stored_run import run_into
from heqcore.stores import StoreState
from heqcore.stores.folders import atomic_directory
from heqcore.stores.json_layout import PackedRun
from heqcore.stores.locks import BusyError, locked
from heqcore.stores.variables import long_names
from heqcore.versions import FORMAT_VERSION, package_versions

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
