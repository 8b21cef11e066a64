"""PBS Professional, OpenPBS and Torque."""

import math
import re

from dask_jobqueue.core import Job
from dask_jobqueue.pbs import PBSJob

from heqcore.clusters.queues.system import GONE, Phase, Status, System, call, shell_directive

_STATES = {
    "Q": (Phase.WAITING, "queued"),
    "H": (Phase.WAITING, "held"),
    "W": (Phase.WAITING, "waiting"),
    "T": (Phase.WAITING, "in transit"),
    "M": (Phase.WAITING, "moved"),
    "S": (Phase.WAITING, "suspended"),
    "U": (Phase.WAITING, "suspended"),
    "R": (Phase.RUNNING, "running"),
    "E": (Phase.RUNNING, "exiting"),
    "C": (Phase.OVER, "completed"),
    "F": (Phase.OVER, "finished"),
}


class Pbs(System):
    job_class = PBSJob
    native_walltime = r"\d+(:\d+){0,3}(\.\d+)?"
    # The server is part of the name, which takes every command there.
    job_ids = (r"^(\d+(?:\[\])?[.@]\S+) *$",)

    def status(self, job_id: str) -> Status:
        answer = call("qstat", "-f", job_id)
        if answer.denies_job("(?i)unknown job|job has finished"):
            return GONE
        # A long value goes on in lines that begin with a tab.
        lines = re.findall(r"^\s*(\w+) = (.*)", answer.out.replace("\n\t", ""), re.MULTILINE)
        attributes = {name.lower(): value.strip() for name, value in lines}
        # A site's wrapper may print qstat's table whatever it is asked, and that cuts the server's name.
        number = re.split(r"\D", job_id)[0]
        row = re.search(rf"^{number}\b.* ([A-Z]) ", answer.out, re.MULTILINE)
        if (state := attributes.get("job_state", row[1] if row else "")) not in _STATES:
            return answer.not_understood()
        phase, name = _STATES[state]
        details = [f"{state} ({name})", attributes.get("comment"), attributes.get("sched_hint")]
        if "exit_status" in attributes:
            details.append(f"exit status {attributes['exit_status']}")
        words = "; ".join(filter(None, details))
        if state == "H" and "too many failed attempts" in words:
            phase = Phase.OVER
        elif state == "Q" and "can never run" in words.lower():
            phase = Phase.IMPOSSIBLE
        return Status(phase, words)

    def nodes(self) -> list[str]:
        return re.findall(r"^\S+", call("pbsnodes", "-a").out, re.MULTILINE)

    def needed_directives(self, job: Job) -> dict[str, str]:
        return shell_directive(job)

    def complete_options(self) -> None:
        job = self.job()
        select = re.search(rf"select=1:ncpus={job.worker_cores}:\S+", job.job_header)
        if select and "resource_spec" not in self.options:
            if _is_torque():  # It has no `select`.
                memory, gpus = math.ceil(job.worker_memory / 2**20), f":gpus={self.gpus}" if self.gpus else ""
                self.options["resource_spec"] = f"nodes=1:ppn={job.worker_cores}{gpus},mem={memory}mb"
            elif self.gpus:
                self.options["resource_spec"] = f"{select[0]}:ngpus={self.gpus}"
        super().complete_options()


def _is_torque() -> bool:
    """The others print ``pbs_version = ...``."""
    return bool(re.search(r"(?i)\bversion:", call("qstat", "--version").words))
