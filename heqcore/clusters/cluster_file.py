"""The file that describes a batch queue."""

import inspect
import os
from dataclasses import dataclass
from typing import Any

from heqcore.clusters.queues import SYSTEMS, System
from heqcore.errors import InputError
from heqcore.expressions import nearest
from heqcore.files import refuse_url
from heqcore.runfiles import read_document

_OURS = ("system", "jobs", "scheduler_options")
_SCHEDULER_OPTIONS = ("host", "interface", "port")
# The command sets these, or dask-jobqueue has renamed them.
_NOT_OFFERED = {"self", "scheduler", "name", "nanny", "protocol", "security", "worker_command", "config_name"}
_NOT_OFFERED |= {"extra", "job_extra", "env_extra", "header_skip", "worker_extra_args"}
_LISTS = ("job_extra_directives", "job_script_prologue", "job_directives_skip")
_ANY_ADDRESS = "tcp://scheduler"


@dataclass(frozen=True)
class ClusterFile:
    system: System
    job_class: Any
    jobs: int
    job_options: dict[str, Any]
    scheduler_options: dict[str, Any]

    def job(self, scheduler: str, name: str, options: dict[str, Any]) -> Any:
        """dask-jobqueue's job for ``options``, such as ``job_options``."""
        keywords = {key: value for key, value in options.items() if key not in self.system.own_keys}
        return self.job_class(scheduler, name=name, **keywords)

    def completed_options(self) -> dict[str, Any]:
        """``job_options`` with what else the system needs. This asks the queue about its set-up."""
        return self.system.complete(self.job(_ANY_ADDRESS, "trial", self.job_options), self.job_options)


def read_cluster_file(path: str | os.PathLike[str]) -> ClusterFile:
    import dask_jobqueue

    document = read_document(path)
    options = {key: value for key, value in document.data.items() if value is not None}
    with document.locating():
        if (name := str(options.get("system", "")).lower()) not in SYSTEMS:
            raise InputError(f"expected the batch system, one of {', '.join(SYSTEMS)}", "system")
        system = SYSTEMS[name]
        job_class = getattr(getattr(dask_jobqueue, name), system.job_class)
        known = [*_OURS, *system.own_keys, *sorted(_keywords(job_class) | _keywords(dask_jobqueue.core.Job))]
        for key, value in options.items():
            if key not in known:
                raise InputError(f"unknown key {key!r}; {nearest(key, known)}", key)
            _check_value(key, value)
        options = {"jobs": 1, "cores": 1, **options}
        if options["cores"] % options.setdefault("processes", options["cores"]):
            raise InputError("cores must be a multiple of processes", "processes")
        if "memory" not in options:
            raise InputError("this key is required: the memory of one job, such as 4GB", "memory")
        if "walltime" in options:
            options["walltime"] = system.walltime(options["walltime"])
        scheduler = _scheduler_options(options.pop("scheduler_options", {}), options.get("interface"))
        job_options = {key: value for key, value in options.items() if key not in _OURS}
        file = ClusterFile(system, job_class, options["jobs"], job_options, scheduler)
        try:
            file.job(_ANY_ADDRESS, "trial", job_options).job_script()
        except (ValueError, TypeError, AttributeError, LookupError, OSError) as error:
            raise InputError(f"dask-jobqueue cannot make a job of this: {error}") from None
    return file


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
