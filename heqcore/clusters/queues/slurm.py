"""Slurm. The states and reasons are those of squeue(1)."""

import re
from dataclasses import replace

from heqcore.clusters.notices import one_line
from heqcore.clusters.queues.system import JobId, Phase, Status, System, call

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
    job_class = "SLURMJob"
    native_walltime = r"(\d+-)?\d+(:\d+){0,2}|(?i:infinite|unlimited)|-1"
    # The second is the answer with --parsable.
    job_ids = (r"Submitted batch job (\d+)(?: on cluster (\S+))?", r"^(\d+);(\S+)$")

    def status(self, job_id: JobId) -> Status:
        options = "--noheader", "--all", "--states=all", "--format=%T (%r) in %P"
        answer = call("squeue", *options, *_cluster_option(job_id), "--jobs", job_id.name)
        answer = replace(answer, out=re.sub(r"(?m)^CLUSTER: .*", "", answer.out))
        if "invalid job id" in answer.words.lower() or (answer.code == 0 and not answer.words):
            return Status(Phase.OVER, "no longer in the queue")
        if answer.code != 0 or not (words := one_line(answer.out).replace(" (None)", "")):
            return answer.not_understood()
        if _OVER.search(words):
            return Status(Phase.OVER, words)
        if words.startswith("RUNNING"):
            return Status(Phase.RUNNING, words)
        # A job for several partitions shows the reason of only one of them.
        impossible = _IMPOSSIBLE.search(words) and "," not in words.rpartition(" in ")[2]
        return Status(Phase.IMPOSSIBLE if impossible else Phase.WAITING, words)

    def arguments_for(self, job_id: JobId) -> list[str]:
        return [*_cluster_option(job_id), job_id.name]

    def nodes(self) -> list[str]:
        return call("sinfo", "--noheader", "--all", "--Node", "--format=%n").out.split()


def _cluster_option(job_id: JobId) -> list[str]:
    """Each cluster numbers its own jobs."""
    return [f"--clusters={job_id.cluster}"] if job_id.cluster else []
