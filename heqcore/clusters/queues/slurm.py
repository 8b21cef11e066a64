"""Slurm. The states and reasons are those of squeue(1)."""

import re
from dataclasses import replace

from dask_jobqueue.core import Job
from dask_jobqueue.slurm import SLURMJob

from heqcore.clusters.notices import one_line
from heqcore.clusters.queues.system import GONE, Phase, Status, System, call

_OVER = re.compile(
    r"^(BOOT_FAIL|CANCELLED|COMPLETED|DEADLINE|FAILED|NODE_FAIL|OUT_OF_MEMORY|PREEMPTED|SPECIAL_EXIT|TIMEOUT)"
    r"|(?i:failed.requeued.held)|JobHoldMaxRequeue"
)
# Limits on one job. Those on all of a user's jobs clear as others end, and PartitionNodeLimit as nodes
# come back.
_IMPOSSIBLE = re.compile(
    r"Partition(TimeLimit|Config)|BadConstraints|DependencyNeverSatisfied|InvalidQOS|(Account|QOS)NotAllowed"
    r"|(Assoc|QOS)Max\w*Per(Job|Node)|QOSMin|MaxMemPerLimit"
)


class Slurm(System):
    job_class = SLURMJob
    native_walltime = r"(\d+-)?\d+(:\d+){0,2}|(?i:infinite|unlimited)|-1"
    # The second is the answer with --parsable.
    job_ids = (r"Submitted batch job (\d+(?: on cluster \S+)?)", r"^(\d+;\S+)$")

    def status(self, job_id: str) -> Status:
        number, cluster = _locate(job_id)
        options = "--noheader", "--all", "--states=all", "--format=%T (%r) in %P"
        answer = call("squeue", *options, *cluster, "--jobs", number)
        answer = replace(answer, out=re.sub(r"(?m)^CLUSTER: .*", "", answer.out))
        if answer.denies_job("(?i)invalid job id"):
            return GONE
        if answer.code != 0 or not (words := one_line(answer.out).replace(" (None)", "")):
            return answer.not_understood()
        if _OVER.search(words):
            return Status(Phase.OVER, words)
        if words.startswith("RUNNING"):
            return Status(Phase.RUNNING, words)
        # A job for several partitions shows the reason of only one of them.
        impossible = _IMPOSSIBLE.search(words) and "," not in words.rpartition(" in ")[2]
        return Status(Phase.IMPOSSIBLE if impossible else Phase.WAITING, words)

    def needed_directives(self, job: Job) -> dict[str, str]:
        return {f"--gres=gpu:{self.gpus}": r"--gres[= ]\S*gpu|--gpus|\s-G"} if self.gpus else {}

    def submit(self, job: Job) -> str:
        return super().submit(job).replace(";", " on cluster ")

    def cancel(self, job_id: str) -> None:
        number, cluster = _locate(job_id)
        call("scancel", *cluster, number)

    def nodes(self) -> list[str]:
        return call("sinfo", "--noheader", "--all", "--Node", "--format=%n").out.split()


def _locate(job_id: str) -> tuple[str, list[str]]:
    """A job's number, and the options that lead to its cluster. Each cluster numbers its own jobs."""
    number, _, cluster = job_id.partition(" on cluster ")
    return number, [f"--clusters={cluster}"] if cluster else []
