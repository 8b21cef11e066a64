"""Grid Engine. The directives are those of qsub(1), and the limits those of queue_conf(5)."""

import math
import re

from dask_jobqueue.core import Job
from dask_jobqueue.sge import SGEJob

from heqcore.clusters.notices import one_line, show_notice
from heqcore.clusters.queues.system import GONE, Phase, Status, System, call, shell_directive

_ASKS_FOR_MEMORY = r"[\s,](\w*(mem|ram|rss)\w*|[hs]_data|virtual_free|vf|mf)="
_ASKS_FOR_SLOTS = r"\s-pe\s"


class Sge(System):
    job_class = SGEJob
    own_keys = ("parallel_environment",)
    native_walltime = r"\d+|\d*:\d*:\d*|(?i:infinity)"
    job_ids = (r"Your job(?:-array)? (\d+)",)

    def status(self, job_id: str) -> Status:
        details = call("qstat", "-j", job_id)
        if details.denies_job("do not exist"):
            return GONE
        if details.code is None:
            return details.not_understood()
        # The state is only in the table, and the reasons are only in the details.
        row = re.search(rf"^ *{job_id} +\S+ +\S+ +\S+ +(\S+)", call("qstat").out, re.MULTILINE)
        state = row[1] if row else ""
        if error := re.search(r"^error reason\s*\d*:(.*)", details.out, re.MULTILINE):
            return Status(Phase.OVER, f"{state or 'Eqw'} (error state); {one_line(error[1])}")
        if "E" in state:
            return Status(Phase.OVER, f"{state} (error state)")
        if details.code != 0 and not state:
            return details.not_understood()
        if re.search("[sST]", state):
            return Status(Phase.WAITING, f"{state} (suspended)")
        if re.search("[rt]", state):
            return Status(Phase.RUNNING, f"{state} (running)")
        if "h" in state:
            return Status(Phase.WAITING, f"{state} (held)")
        reasons = one_line(details.out.partition("scheduling info:")[2])
        if not reasons or "turned off" in reasons:
            # This changes nothing: it reports what keeps the job from starting now.
            reasons = one_line(call("qalter", "-w", "p", job_id).out)
        return Status(Phase.WAITING, "; ".join(filter(None, [f"{state or 'qw'} (queued)", reasons[:300]])))

    def nodes(self) -> list[str]:
        return call("qconf", "-sel").out.split()

    def needed_directives(self, job: Job) -> dict[str, str]:
        # With -notify, SIGUSR2 comes before the SIGKILL of qdel or of the walltime.
        needed = {**shell_directive(job), "-notify": r"\s-notify\b"}
        slots, queue = job.worker_cores, self.options.get("queue")
        if slots > 1 and not re.search(_ASKS_FOR_SLOTS, job.job_header):
            if name := self.options.get("parallel_environment") or _environment_on_one_node(queue):
                needed[f"-pe {name} {slots}"] = _ASKS_FOR_SLOTS
            else:
                show_notice(
                    f"SGE has no parallel environment that keeps a job on one node, so each job uses {slots} "
                    "cores and asks for one; set parallel_environment in the cluster file, or cores: 1"
                )
                slots = 1
        # A request is for each slot. h_vmem would limit the address space, which far exceeds the memory used.
        needed[f"-l mem_free={math.ceil(job.worker_memory / slots / 2**20)}M"] = _ASKS_FOR_MEMORY
        if self.gpus:  # Each site names this resource, and says whether it counts for each slot.
            needed[f"-l gpu={self.gpus}"] = r"(?i)\s-l\s+\S*gpu\w*="
        return needed


def _environment_on_one_node(queue: object) -> str | None:
    """A parallel environment that gives all its slots on one node. Each site has its own names for them."""
    listing = call("qconf", "-spl")
    if listing.code != 0:
        return None if "no parallel environment" in listing.words else "smp"
    names = listing.out.split()
    queues = re.sub(r"@[^,]*", "", str(queue)) if queue else ",".join(call("qconf", "-sql").out.split())
    settings = call("qconf", "-sq", queues).out.replace("\\\n", " ")
    if offered := re.findall(r"[^\s,=\[\]]+", " ".join(re.findall(r"^pe_list(.*)", settings, re.MULTILINE))):
        names = [name for name in names if name in offered]
    names.sort(key=lambda name: name != "smp")
    return next((name for name in names if "$pe_slots" in call("qconf", "-sp", name).out), None)
