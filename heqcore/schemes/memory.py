"""The one record of all that passes from a step to the next.

A checkpoint and a change of grid copy this record and nothing else. They take every public attribute of it
and of its parts, under its dotted name, so whatever a part keeps only for the present step must be private.
"""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from heqcore.diagnostics.space_error import SpaceError
from heqcore.diagnostics.stall import StallWatch
from heqcore.discrete.state import History
from heqcore.discrete.system import System
from heqcore.kernels import HOST, Device
from heqcore.schemes.growth_limit import GrowthLimit
from heqcore.schemes.light_steps import LightSteps
from heqcore.schemes.method import Method
from heqcore.schemes.scales import Scales
from heqcore.schemes.starting_values import StartingValues
from heqcore.schemes.step_size import StepSizeController
from heqcore.solvers.choice import Experience
from heqcore.solvers.equilibrium import Settler


@dataclasses.dataclass
class Tally:
    """Totals and worst cases over the steps so far."""

    steps: int = 0
    iterations: int = 0
    rejections: int = 0
    transforms: int = 0
    step_size: float = 0.0
    max_energy_rise: float = 0.0
    max_modified_energy_rise: float = 0.0
    energy_law_residual: float = 0.0
    max_drift: float = 0.0
    max_relative_drift: float = 0.0
    total_defect: float = 0.0
    """Of the scheme's energy identity."""
    total_gap: float = 0.0
    """Between each step's change of the true energy and the one that its scheme expects."""
    total_change: float = 0.0
    """Of the true energy and the work, up or down."""


@dataclasses.dataclass
class Course:
    """Which grids the run has taken."""

    shape: np.ndarray
    """That of the present one."""
    base: np.ndarray
    """That of the grid that decides the result: the given one, or a finer."""
    refinement: str = ""
    """Why and when the run started again on more points, if it did."""
    keeps_grid: bool = False
    """Whether it began before runs took more points. To start again would lose the user's work unasked."""
    attempts: int = 1
    """The grids on which it has started."""
    next_look: int = 0
    """The count of states at which a coarser one is next looked for."""
    fallback: str = ""
    """Why and when the run fell back on finite volumes, if it did."""
    fallback_time: float = -math.inf
    """Up to this time of the model, such a run was spectral."""


class Memory:
    """It is blank until it is started or loaded."""

    def __init__(self, system: System, method: Method, watch: StallWatch) -> None:
        self._device = system.device
        self.t = 0.0
        """The time since the start of the run."""
        self.tally, self.course, self.watch = Tally(), Course(*np.tile(system.grid.shape, (2, 1))), watch
        self.constants = system.constants
        self.initial = system.blank_reading()
        depth = 1 + (method.formula.steps if method.formula else 1)
        self.history = History(system.allocate(depth), system.blank_reading())
        self.experience, self.space_error, self.light = Experience(), SpaceError(system), LightSteps()
        tableau = method.tableau
        self.guess = StartingValues(system, tableau.nodes, even=not method.adaptive) if tableau else None

    def arrays(self) -> dict[str, Any]:
        """Its own, by name. Those that are as large as the grid are on the device."""
        return {
            name: np.asarray(value) if np.isscalar(value) else value for name, _, _, value in _leaves(self)
        }

    def load(self, arrays: Mapping[str, Any]) -> None:
        """Take those of its own names. Arrays are filled in place, since kernels are bound to them."""
        for name, owner, attribute, value in _leaves(self):
            if name not in arrays:
                continue
            if np.isscalar(value):
                setattr(owner, attribute, arrays[name].item())
            else:
                device: Device = HOST if isinstance(value, np.ndarray) else self._device
                device.write(value, arrays[name])


class FixedMemory(Memory):
    def __init__(self, system: System, method: Method) -> None:
        super().__init__(system, method, StallWatch(None, None))
        self.lyapunov = 0.0
        """The energy that the scheme's theorem is about."""
        self.compared_at, self.compared_paths = 0.0, np.zeros(system.fields)
        """When a coarse grid was last compared with a finer one, and how far each field had moved by then."""


class AdaptiveMemory(Memory):
    guess: StartingValues

    def __init__(self, system: System, method: Method, step_tolerance: float, settler: Settler) -> None:
        assert method.tableau and method.tolerance
        stages = method.tableau.stages
        super().__init__(system, method, StallWatch(method.tolerance ** (1 / (stages + 1)), method.max_dt))
        self.controller = StepSizeController(stages + 1, method.max_dt or math.inf)
        self.scales = Scales(system, step_tolerance)
        self.growth = GrowthLimit(system, self.scales, method.tolerance, stages, settler)
        self.by_balance = False
        """Whether the last slopes hold the dissipation in place of the work, as the smaller of the two."""
        self.amplifications = np.zeros(system.fields)
        """For each unit of Δt, by what factor the solver's error in slow motion exceeds its last correction.

        An interface slides at almost no cost, but the preconditioner assumes the curvature of the wells.
        So it damps that motion, and a small correction can hide a large error.
        """


def _leaves(owner: Any, prefix: str = "") -> Iterator[tuple[str, Any, str, Any]]:
    """The name, owner, attribute and value of each number, text and array."""
    for attribute, value in list(vars(owner).items()):
        if attribute.startswith("_") or value is None:
            continue
        if np.isscalar(value) or hasattr(value, "dtype"):
            yield prefix + attribute, owner, attribute, value
        else:
            yield from _leaves(value, f"{prefix}{attribute}.")
