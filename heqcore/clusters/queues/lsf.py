"""IBM Spectrum LSF."""

import math
import re

import dask
from dask_jobqueue.core import Job
from dask_jobqueue.lsf import LSFJob, lsf_detect_units, lsf_format_bytes_ceil

from heqcore.clusters.notices import one_line
from heqcore.clusters.queues.system import GONE, Phase, Status, System, call

_PHASES = {
    **dict.fromkeys(("PEND", "PROV", "WAIT", "PSUSP", "USUSP", "SSUSP"), Phase.WAITING),
    # UNKWN is a job on a host that has stopped answering.
    **dict.fromkeys(("RUN", "UNKWN"), Phase.RUNNING),
    **dict.fromkeys(("DONE", "EXIT", "ZOMBI"), Phase.OVER),
}
_REASONS = re.compile(
    r"(?s:(?:PENDING|SUSPENDING) REASONS:(.*?)(?:\n\s*\n|\Z))|(TERM_\w+:.*|Exited with .*?\.)"
)


class Lsf(System):
    job_class = LSFJob
    native_walltime = r"(\d+:)?\d+(/\S+)?"
    job_ids = (r"Job <(\d+)>",)

    def format_walltime(self, seconds: int) -> str:
        """``bsub -W`` takes hours and minutes."""
        minutes = math.ceil(seconds / 60)
        return f"{minutes // 60:02}:{minutes % 60:02}"

    def status(self, job_id: str) -> Status:
        answer = call("bjobs", "-noheader", "-o", "stat", job_id)
        if answer.denies_job("is not found"):
            return GONE
        if not (state := next((word for word in answer.out.split() if word in _PHASES), None)):
            return answer.not_understood()
        # The long form breaks its lines anywhere, and indents what follows by 21 spaces.
        details = call("bjobs", "-l", job_id).out.replace("\n" + " " * 21, "")
        reasons = [one_line("".join(groups)).rstrip(";")[:300] for groups in _REASONS.findall(details)]
        words = "; ".join([state, *reasons])
        impossible = state == "PEND" and "invalid or never satisfied" in words
        return Status(Phase.IMPOSSIBLE if impossible else _PHASES[state], words)

    def nodes(self) -> list[str]:
        return re.findall(r"^\S+", call("bhosts", "-w").out, re.MULTILINE)[1:]

    def needed_directives(self, job: Job) -> dict[str, str]:
        """``-M`` only limits a job's memory, so the same amount is reserved too."""
        memory = self.options.get("mem", job.worker_memory)
        if re.search(r"RESOURCE_RESERVE_PER_(TASK|SLOT) *= *[Yy]", call("bparams", "-a").out):
            memory /= self.options.get("ncpus", job.worker_cores)
        given = self.options.get("lsf_units")
        unit = given or dask.config.get("jobqueue.lsf.lsf-units") or lsf_detect_units()
        # Where a site sets no larger unit, limits are in kB and reservations in MB.
        amount = lsf_format_bytes_ceil(memory, "mb" if unit.lower().startswith("k") else unit)
        gpus = {f'-gpu "num={self.gpus}"': r"\s-gpu\b|ngpus"} if self.gpus else {}
        return {f'-R "rusage[mem={amount}]"': r"rusage\[[^\]]*mem", **gpus}
