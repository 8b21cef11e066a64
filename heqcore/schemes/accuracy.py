"""What the ``tolerance`` of adaptive steps asks of each step, and of each solve.

It is the same on every grid, and with every solver.
"""

import math

import numpy as np

from heqcore.discrete.state import Reading
from heqcore.discrete.system import System
from heqcore.schemes.memory import AdaptiveMemory
from heqcore.schemes.method import Method
from heqcore.solvers.interface import Accuracy
from heqcore.solvers.stages import Problem
from heqcore.space import IDENTITY

# The stage equations are solved to this share of the tolerance. The estimate is of the polynomial
# between steps, and the steps' ends are far more accurate, so the solver's error is what adds up.
SOLVER_SHARE = 0.02
# Long steps are less accurate than their estimate. So a tolerance above this one is tightened for choosing
# steps, by the cube root of their ratio: 1e-2 acts as 2e-3.
BALANCED_TOLERANCE = 1e-4
# While a pattern grows out of an unstable phase, its errors grow too, and decide its shape. So it is held to
# a share of the tolerance: √(tolerance/first figure), but at least the second.
ROUGH_TOLERANCE, LEAST_UNSTABLE_SHARE = 1e-2, 0.3
# A long step that runs into a pinch-off may miss its timing by more than the estimate. Later steps forget
# that error, but the last has none after it, so it is held to this share.
LAST_SHARE = 0.1
# An equilibrium field's error does not add up, so with an exact preconditioner it may be this much larger.
EQUILIBRIUM_SLACK = 10.0
# While a faint seed grows, the solver's error must stay below it, and so is held to this share of its usual.
SEEDED_SHARE = 1e-5
# The kinks at a bound make a step's end less accurate, so its solve may err this many times more.
KINKED_SLACK = 10.0


class Tolerances:
    def __init__(self, system: System, method: Method) -> None:
        assert method.tolerance
        self._system, tolerance = system, method.tolerance
        self.of_step = tolerance * min(1.0, BALANCED_TOLERANCE / tolerance) ** (1 / 3)
        self.of_solve = method.solver_tolerance or SOLVER_SHARE * tolerance
        self._slack = 1.0 if method.solver_tolerance else KINKED_SLACK
        self._hidden = max(tolerance, self.of_solve / SOLVER_SHARE)
        self._unstable_share = min(max(math.sqrt(tolerance / ROUGH_TOLERANCE), LEAST_UNSTABLE_SHARE), 1.0)

    def for_solve(self, problem: Problem, memory: AdaptiveMemory) -> Accuracy:
        scales, growth, factors = (
            memory.scales.of(problem.reading),
            memory.growth,
            [1.0] * self._system.fields,
        )
        for field in self._system.form.equilibria:
            factors[field] = max(1.0, EQUILIBRIUM_SLACK / problem.reading.contrast)
        return Accuracy(
            scales=scales,
            of_scale=self.of_solve * (SEEDED_SHARE if growth.guards_seeds else 1.0),
            # Near rest the error must also stay below the motion, or it would raise the energy.
            of_motion=min(SOLVER_SHARE, 10 * self.of_step) if growth.incubates else SOLVER_SHARE,
            factors=factors,
            hidden_tolerance=self._hidden,
            hidden_scales=scales,
            limit=30,
            patience=6,
            amplifications=(memory.amplifications * problem.dt).tolist(),
            keeps_every_digit=bool(growth.seeds),
            slack=1.0 if growth.guards_seeds else self._slack,
        )

    def for_step(self, reading: Reading, initial: Reading | None, is_last: bool) -> np.ndarray:
        """Each field's error, as a share of its scale. With no ``initial`` reading, none is unstable."""
        system = self._system
        tolerances = np.full(system.fields, self.of_step * (LAST_SHARE if is_last else 1.0))
        if initial is None:
            return tolerances
        for row, (field, derivative) in enumerate(system.form.channels):
            linear = system.operators.least_linear[field]
            if (
                derivative == IDENTITY and initial.curvatures[2, row] + linear < 0
            ):  # It began unstable everywhere.
                least, mean, _ = reading.curvatures[:, row] + linear
                tolerances[field] *= self._unstable_share if mean < -least / 2 else 1.0
        return tolerances
