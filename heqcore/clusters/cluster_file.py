"""The file that describes a batch queue."""

import inspect
import os
from typing import Any, NamedTuple

from dask.utils import parse_bytes
from dask_jobqueue.core import Job

from heqcore.clusters.queues.lsf import Lsf
from heqcore.clusters.queues.pbs import Pbs
from heqcore.clusters.queues.sge import Sge
from heqcore.clusters.queues.slurm import Slurm
from heqcore.clusters.queues.system import System
from heqcore.errors import InputError
from heqcore.expressions import nearest
from heqcore.runfiles import read_document
from heqcore.urls import refuse_url

_SYSTEMS: dict[str, type[System]] = {"slurm": Slurm, "pbs": Pbs, "sge": Sge, "lsf": Lsf}
_OURS = ("system", "jobs", "gpus", "scheduler_options")
_SCHEDULER_OPTIONS = ("host", "interface", "port")
# The command sets these, or dask-jobqueue has renamed them.
_NOT_OFFERED = {"self", "scheduler", "name", "nanny", "protocol", "security", "worker_command", "config_name"}
_NOT_OFFERED |= {"extra", "job_extra", "env_extra", "header_skip", "worker_extra_args"}
_LISTS = ("job_extra_directives", "job_script_prologue", "job_directives_skip")


class ClusterFile(NamedTuple):
    system: System
    most_jobs: int
    scheduler_options: dict[str, Any]


def read_cluster_file(path: str | os.PathLike[str]) -> ClusterFile:
    document = read_document(path)
    options = {key: value for key, value in document.data.items() if value is not None}
    with document.locating():
        if not (kind := _SYSTEMS.get(str(options.get("system", "")).lower())):
            raise InputError(f"expected the batch system, one of {', '.join(_SYSTEMS)}", "system")
        keywords = {*inspect.getfullargspec(kind.job_class).args, *inspect.getfullargspec(Job).args}
        known = [*_OURS, *kind.own_keys, *sorted(keywords - _NOT_OFFERED)]
        for key, value in options.items():
            if key not in known:
                raise InputError(f"unknown key {key!r}; {nearest(key, known)}", key)
            _check_value(key, value)
        gpus = options.get("gpus", 0)
        cores = options.setdefault("cores", gpus or 1)
        if gpus and options.setdefault("processes", gpus) != gpus:
            raise InputError("a job has one worker on each of its gpus, so leave this out", "processes")
        if gpus and cores < gpus:
            raise InputError("each of the gpus needs a core for its worker", "cores")
        if not gpus and cores % options.setdefault("processes", cores):
            raise InputError("cores must be a multiple of processes", "processes")
        if "memory" not in options:
            raise InputError("this key is required: the memory of one job, such as 4GB", "memory")
        system = kind({key: value for key, value in options.items() if key not in _OURS}, gpus)
        scheduler = _scheduler_options(options.get("scheduler_options", {}), options.get("interface"))
        try:
            system.job().job_script()
        except (ValueError, TypeError, AttributeError, LookupError, OSError) as error:
            raise InputError(f"dask-jobqueue cannot make a job of this: {error}") from None
    return ClusterFile(system, options.get("jobs", 1), scheduler)


def _check_value(key: str, value: Any) -> None:
    if key in ("jobs", "gpus", "cores", "processes") and (type(value) is not int or value < 1):
        raise InputError("expected a whole number, 1 or more", key)
    if key in _LISTS and not (isinstance(value, list) and all(isinstance(line, str) for line in value)):
        raise InputError("expected a list of lines", key)
    if isinstance(value, str) and not value.isprintable():
        raise InputError("expected one line of text", key)
    if key in ("log_directory", "local_directory"):
        refuse_url(str(value))
    if key == "parallel_environment" and not (isinstance(value, str) and len(value.split()) == 1):
        raise InputError("expected a name alone, such as smp; the slots come from cores", key)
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
    if interface and "host" not in given:
        return {"interface": interface} | given
    return given
