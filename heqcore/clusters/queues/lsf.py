"""IBM Spectrum LSF."""

import math
import re
from typing import Any

from heqcore.clusters.notices import one_line
from heqcore.clusters.queues.system import JobId, Phase, Status, System, call, with_directives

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
    job_class = "LSFJob"
    native_walltime = r"(\d+:)?\d+(/\S+)?"
    job_ids = (r"Job <(\d+)>",)

    def format_walltime(self, seconds: int) -> str:
        """``bsub -W`` takes hours and minutes."""
        minutes = math.ceil(seconds / 60)
        return f"{minutes // 60:02}:{minutes % 60:02}"

    def status(self, job_id: JobId) -> Status:
        answer = call("bjobs", "-noheader", "-o", "stat", job_id.name)
        if "is not found" in answer.words or (answer.code, answer.words) == (0, ""):
            return Status(Phase.OVER, "no longer in the queue")
        if not (state := next((word for word in answer.out.split() if word in _PHASES), None)):
            return answer.not_understood()
        # The long form breaks its lines anywhere, and indents what follows by 21 spaces.
        details = call("bjobs", "-l", job_id.name).out.replace("\n" + " " * 21, "")
        reasons = [one_line("".join(groups)).rstrip(";")[:300] for groups in _REASONS.findall(details)]
        words = "; ".join([state, *reasons])
        impossible = state == "PEND" and "invalid or never satisfied" in words
        return Status(Phase.IMPOSSIBLE if impossible else _PHASES[state], words)

    def nodes(self) -> list[str]:
        return re.findall(r"^\S+", call("bhosts", "-w").out, re.MULTILINE)[1:]

    def complete(self, job: Any, options: dict[str, Any]) -> dict[str, Any]:
        """``-M`` only limits a job's memory, so the same amount is reserved too."""
        import dask
        from dask_jobqueue.lsf import lsf_detect_units, lsf_format_bytes_ceil

        memory = options.get("mem", job.worker_memory)
        if re.search(r"RESOURCE_RESERVE_PER_(TASK|SLOT) *= *[Yy]", call("bparams", "-a").out):
            memory /= options.get("ncpus", job.worker_cores)
        unit = options.get("lsf_units") or dask.config.get("jobqueue.lsf.lsf-units") or lsf_detect_units()
        # Where a site sets no larger unit, limits are in kB and reservations in MB.
        amount = lsf_format_bytes_ceil(memory, "mb" if unit.lower().startswith("k") else unit)
        return with_directives(job, options, {f'-R "rusage[mem={amount}]"': r"rusage\[[^\]]*mem"})
