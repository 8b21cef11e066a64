"""What fixed and adaptive stepping share: the history, and the tally of costs and checks."""

import dataclasses

import numpy as np

from heqcore.errors import DivergedError
from heqcore.schemes.solver import Solver
from heqcore.schemes.state import History, Reading, State
from heqcore.schemes.step import Step
from heqcore.schemes.system import System

# Values and coefficients gather round-off apart, and are matched again after this many steps.
MATCH_EVERY = 32


@dataclasses.dataclass
class Tally:
    """Totals and worst cases over the steps so far."""

    SAVED = (
        *("steps", "iterations", "rejections", "transforms", "step_size", "max_energy_rise"),
        *("max_modified_energy_rise", "energy_law_residual", "max_drift", "max_relative_drift"),
    )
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


class Driver:
    """Takes steps toward a time, and gives the state at any time within the last step."""

    def __init__(self, system: System, fields: np.ndarray, depth: int) -> None:
        self.system = system
        stack = system.allocate(depth)
        self.history = History(stack, system.start(fields, stack[0]))
        self.spare = system.allocate()
        self.tally = Tally()
        self.t = 0.0

    def step(self, t_end: float) -> None:
        raise NotImplementedError

    def state_at(self, t: float) -> tuple[State, Reading]:
        raise NotImplementedError

    def record(self, step: Step, dt: float, modified_rise: float) -> None:
        tally, reading = self.tally, step.reading
        tally.steps += 1
        tally.step_size = dt
        tally.max_energy_rise = max(
            tally.max_energy_rise, float(reading.energy - self.history.reading.energy)
        )
        tally.max_modified_energy_rise = max(tally.max_modified_energy_rise, float(modified_rise))
        tally.energy_law_residual = max(tally.energy_law_residual, step.defect)
        tally.max_drift = max(tally.max_drift, float(reading.drift))
        tally.max_relative_drift = max(
            tally.max_relative_drift, float(reading.drift / (reading.auxiliary_size or 1))
        )

    def push(self, reading: Reading) -> None:
        """Make the state in the ring's next place the present one."""
        history = self.history
        history.push(reading)
        if history.count % MATCH_EVERY == 0:
            # All that a formula reads: to match only the newest feeds a mode that grows under BDF4 to 6.
            for state in map(history.state, range(min(history.depth - 1, history.count))):
                self.system.to_values(state.coefficients, state.values)
        self.system.make_room(history.stack, reading)

    def collect(self, solver: Solver) -> None:
        self.tally.iterations += solver.iterations
        solver.iterations = 0

    def diverged(self, cause: object, hint: str) -> DivergedError:
        return DivergedError(f"diverged in the step after t = {self.t:.10g}: {cause}. {hint}")
