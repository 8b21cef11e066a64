"""What differs between batch systems: their directives, their commands and their words."""

from heqcore.sweeps.queues.lsf import Lsf
from heqcore.sweeps.queues.pbs import Pbs
from heqcore.sweeps.queues.sge import Sge
from heqcore.sweeps.queues.slurm import Slurm
from heqcore.sweeps.queues.system import Phase, RefusedError, Status, System

__all__ = ["SYSTEMS", "Phase", "RefusedError", "Status", "System"]

SYSTEMS: dict[str, System] = {"slurm": Slurm(), "pbs": Pbs(), "sge": Sge(), "lsf": Lsf()}
