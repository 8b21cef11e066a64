"""The Runge-Kutta engine: the paper's Scheme 3.3, and with it Gauss, Radau IIA and any collocation."""

from dataclasses import replace

import numpy as np

from heqcore.discrete.state import History, State
from heqcore.discrete.system import System
from heqcore.schemes.starting_values import StartingValues
from heqcore.schemes.step import Identity, Step, finish
from heqcore.schemes.tableaux import Tableau
from heqcore.solvers.residual_test import ResidualTest
from heqcore.solvers.solver import Solver
from heqcore.solvers.stages import Problem


class RungeKutta:
    """Steps of one tableau. ``even`` says that they are all of one size."""

    def __init__(
        self,
        system: System,
        tableau: Tableau,
        tolerance: float,
        residual_test: ResidualTest,
        even: bool = False,
        splits: bool = False,
    ) -> None:
        self.system, self.tableau, self._tolerance = system, tableau, tolerance
        self.solver = Solver(system, tableau.a, residual_test, linear=False, splits=splits)
        self.slopes = system.allocate(tableau.stages, slopes=True)
        self.last_slopes = replace(system.allocate(tableau.stages, slopes=True), values=self.slopes.values)
        self.has_last_values = True
        """The two share their values, which are the last slopes' until a step is tried."""
        self.ends_on_stage = bool(np.allclose(tableau.a[-1], tableau.b, rtol=0, atol=1e-10))
        self.last_dt = 0.0
        self.starting_values = StartingValues(self.solver.stages, tableau.nodes, even)
        # ½ Σ m_ij (K_i, B K_j) is a sum over m's eigenvectors d of λ (F(Ψⁿ + d)/2 + F(Ψⁿ − d)/2 − Fⁿ).
        values, vectors = tableau.damping
        self._identity = Identity(
            1.0, -values.sum(), np.vstack([vectors, -vectors]), np.tile(values / 2, 2), tableau.b
        )

    def forget(self) -> None:
        """Make the next step independent of all earlier ones."""
        self.last_dt = 0.0
        self.solver.forget()

    def pose(self, history: History, t: float, dt: float, back: int = 0) -> Problem:
        """The stage equations from ``history.state(back)`` at ``t``, with a first guess."""
        if self.last_dt:
            self.starting_values.guess(self.slopes, self.last_slopes, dt / self.last_dt, self.has_last_values)
        else:
            self.slopes.clear()
        self.has_last_values = False
        reading = history.previous_reading if back else history.reading
        return Problem(history.state(back), self.slopes, dt, reading, t=t)

    def finish(self, problem: Problem, out: State, reset: bool = False) -> Step:
        return finish(self.solver.stages, problem, self.tableau.b, self._identity, out, reset)

    def learn(self) -> None:
        """How to guess the next step, from the one that was just solved."""
        if self.last_dt:
            self.starting_values.learn(self.slopes, self.last_slopes, self.solver.last_iterations)

    def accept(self, dt: float) -> None:
        self.learn()
        self.slopes, self.last_slopes, self.last_dt = self.last_slopes, self.slopes, dt
        self.has_last_values = True

    def step(self, history: History, t: float, dt: float, out: State, back: int = 0) -> Step:
        problem = self.pose(history, t, dt, back)
        self.solver.solve(problem, self._tolerance)
        step = self.finish(problem, out)
        self.accept(dt)
        return step
