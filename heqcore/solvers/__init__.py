"""The implicit equations of a step, and the iterations that solve them.

The schemes see only ``Stages`` and ``Solver``. The two functions here choose those for a system's space.
"""

import numpy as np

from heqcore.discrete.system import System
from heqcore.solvers.residual_test import ResidualTest
from heqcore.solvers.solver import Solver
from heqcore.solvers.spectral_stages import SpectralStages
from heqcore.solvers.stages import Stages
from heqcore.solvers.two_grid import TwoGridSolver


def make_stages(system: System, a: np.ndarray) -> Stages:
    """The stage equations of the matrix ``a``."""
    return SpectralStages(system, a)


def make_solver(system: System, a: np.ndarray, test: ResidualTest, linear: bool) -> Solver:
    """A solver for those equations. They are ``linear`` if N is frozen, as in the CN and BDF schemes."""
    stages = SpectralStages(system, a)
    return Solver(stages, test) if linear else TwoGridSolver(stages, test)
