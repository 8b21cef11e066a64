"""What differs between batch systems: their directives, their commands and their words."""

from heqcore.clusters.queues.lsf import Lsf
from heqcore.clusters.queues.pbs import Pbs
from heqcore.clusters.queues.sge import Sge
from heqcore.clusters.queues.slurm import Slurm
from heqcore.clusters.queues.system import JobId, Phase, RefusedError, Status, System

__all__ = ["SYSTEMS", "JobId", "Phase", "RefusedError", "Status", "System"]

SYSTEMS: dict[str, System] = {"slurm": Slurm(), "pbs": Pbs(), "sge": Sge(), "lsf": Lsf()}
