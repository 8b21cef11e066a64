"""The file that describes a batch queue."""

import inspect
import os
import socket
from dataclasses import dataclass
from typing import Any

from heqcore.errors import InputError
from heqcore.expressions import nearest
from heqcore.runs import read_document


@dataclass(frozen=True)
class System:
    """A batch system: dask-jobqueue's class, how to ask after a job, and how to drop its own log files."""

    job_class: str
    status_command: tuple[str, ...]
    no_logs: tuple[str, ...]


_NO_LOGS = ("-o /dev/null", "-e /dev/null")
SYSTEMS = {
    "slurm": System("SLURMJob", ("squeue", "--noheader", "--format=%T", "--jobs"), _NO_LOGS),
    "pbs": System("PBSJob", ("qstat",), _NO_LOGS),
    "sge": System("SGEJob", ("qstat", "-j"), _NO_LOGS),
    "lsf": System("LSFJob", ("bjobs", "-noheader", "-o", "stat"), _NO_LOGS),
}
_OURS = ("system", "jobs", "scheduler_options")
_SCHEDULER_OPTIONS = ("host", "interface", "port")
# The command sets these, or dask-jobqueue has renamed them.
_NOT_OFFERED = {"self", "scheduler", "name", "nanny", "protocol", "security", "worker_command", "config_name"}
_NOT_OFFERED |= {"extra", "job_extra", "env_extra", "header_skip", "worker_extra_args"}
_LISTS = ("job_extra_directives", "job_script_prologue", "job_directives_skip")


@dataclass(frozen=True)
class ClusterFile:
    system: System
    job_class: Any
    jobs: int
    job_options: dict[str, Any]
    scheduler_options: dict[str, Any]


def read_cluster_file(path: str | os.PathLike[str]) -> ClusterFile:
    import dask_jobqueue

    document = read_document(path)
    options = {key: value for key, value in document.data.items() if value is not None}
    with document.locating():
        if (name := str(options.get("system", "")).lower()) not in SYSTEMS:
            raise InputError(f"expected the batch system, one of {', '.join(SYSTEMS)}", "system")
        job_class = getattr(getattr(dask_jobqueue, name), SYSTEMS[name].job_class)
        known = [*_OURS, *sorted(_keywords(job_class) | _keywords(dask_jobqueue.core.Job))]
        for key, value in options.items():
            if key not in known:
                raise InputError(f"unknown key {key!r}; {nearest(key, known)}", key)
            _check_value(key, value)
        options = {"jobs": 1, "cores": 1, **options}
        if options["cores"] % options.setdefault("processes", options["cores"]):
            raise InputError("cores must be a multiple of processes", "processes")
        if "memory" not in options:
            raise InputError("this key is required: the memory of one job, such as 4GB", "memory")
        scheduler = _scheduler_options(options.pop("scheduler_options", {}), options.get("interface"))
        job_options = {key: value for key, value in options.items() if key not in _OURS}
        try:
            job_class("tcp://scheduler", name="trial", **job_options).job_script()
        except (ValueError, TypeError, AttributeError, OSError) as error:
            raise InputError(f"dask-jobqueue cannot make a job of this: {error}") from None
    return ClusterFile(SYSTEMS[name], job_class, options["jobs"], job_options, scheduler)


def _keywords(job_class: Any) -> set[str]:
    parameters = inspect.signature(job_class.__init__).parameters.values()
    return {
        parameter.name for parameter in parameters if parameter.kind != parameter.VAR_KEYWORD
    } - _NOT_OFFERED


def _check_value(key: str, value: Any) -> None:
    from dask.utils import parse_bytes

    if key in ("jobs", "cores", "processes") and (type(value) is not int or value < 1):
        raise InputError("expected a whole number, 1 or more", key)
    if key in _LISTS and not (isinstance(value, list) and all(isinstance(line, str) for line in value)):
        raise InputError("expected a list of lines", key)
    if isinstance(value, str) and not value.isprintable():
        raise InputError("expected one line of text", key)
    if key == "memory":
        try:
            enough = parse_bytes(str(value)) >= 10**6
        except ValueError:
            enough = False
        if not enough:
            raise InputError("expected an amount with its unit, such as 4GB", key)


def _scheduler_options(given: Any, interface: str | None) -> dict[str, Any]:
    if not isinstance(given, dict):
        raise InputError("expected a mapping such as {host: login1}", "scheduler_options")
    for key in given:
        if key not in _SCHEDULER_OPTIONS:
            hint = nearest(key, _SCHEDULER_OPTIONS)
            raise InputError(f"unknown key {key!r}; {hint}", f"scheduler_options.{key}")
    if "host" in given or "interface" in given:
        return given
    # Left to itself, dask would find its address from the route to a public one, and listen on all.
    return given | ({"interface": interface} if interface else {"host": socket.gethostname()})
