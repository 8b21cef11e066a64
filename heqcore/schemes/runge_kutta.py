"""The Runge-Kutta engine: the paper's Scheme 3.3, and with it Gauss, Radau IIA and any collocation."""

from typing import Any

import numpy as np

from heqcore.kernels import Kernel
from heqcore.schemes.stages import Problem, Stages
from heqcore.schemes.state import History, State
from heqcore.schemes.step import Identity, Step, finish
from heqcore.schemes.system import System
from heqcore.schemes.tableaux import Tableau, fitting, legendre_values
from heqcore.schemes.two_grid import TAIL, TwoGridSolver

# Extrapolating a higher degree over a whole step amplifies more noise than it removes error.
MAX_GUESS_DEGREE = 4


@Kernel
def _misses(slopes: Any, last_slopes: Any, *, guesses: Any) -> dict[str, Any]:
    return {"misses": [((slopes - guess @ last_slopes) ** 2).sum() for guess in guesses]}


class RungeKutta:
    """Steps of one tableau, each guessed by extrapolating the slopes of the step before.

    The polynomial's ``degree`` is the one that would have guessed the last step best. It is low where
    stiff modes ring, or where the motion is so steady that the slopes differ by the solver's noise.
    """

    SAVED = ("last_slopes", "last_dt", "degree", "solver")

    def __init__(self, system: System, tableau: Tableau, tolerance: float) -> None:
        self.system, self.tableau, self._tolerance = system, tableau, tolerance
        self.stages = Stages(system, tableau.a)
        self.solver = TwoGridSolver(self.stages)
        self.slopes = system.allocate(tableau.stages, slopes=True)
        self.last_slopes = system.allocate(tableau.stages, slopes=True)
        self.last_dt = 0.0
        self.degree = min(len(np.unique(tableau.nodes.round(6))) - 1, MAX_GUESS_DEGREE)
        self._fits = np.zeros((self.degree + 1, self.degree + 1, tableau.stages))
        for degree, fit in enumerate(self._fits):
            fit[: degree + 1] = fitting(tableau.nodes, degree)
        self._ratio, self._guesses = 0.0, self._fits
        # ½ Σ m_ij (K_i, B K_j) is a sum over m's eigenvectors d of λ (F(Ψⁿ + d)/2 + F(Ψⁿ − d)/2 − Fⁿ).
        values, vectors = tableau.damping
        self._identity = Identity(
            1.0, -values.sum(), np.vstack([vectors, -vectors]), np.tile(values / 2, 2), tableau.b
        )

    def forget(self) -> None:
        """Make the next step independent of all earlier ones."""
        self.last_dt, self.solver.contraction, self.solver.effort = 0.0, 1.0, 0
        self.solver.allowed_tail = TAIL

    def pose(self, history: History, dt: float, back: int = 0) -> Problem:
        """The stage equations from ``history.state(back)``, with a first guess."""
        if self.last_dt:
            if self._ratio != dt / self.last_dt:
                self._ratio = ratio = dt / self.last_dt
                values = legendre_values(1 + ratio * self.tableau.nodes, len(self._fits) - 1)
                self._guesses = ratio * values @ self._fits
            self.slopes.combine(self.last_slopes, self._guesses[self.degree], self.system.threads)
        else:
            self.slopes.clear()
        return Problem(
            history.state(back), self.slopes, dt, history.previous_reading if back else history.reading
        )

    def finish(self, problem: Problem, out: State, reset: bool = False) -> Step:
        return finish(self.stages, problem, self.tableau.b, self._identity, out, reset)

    def accept(self, dt: float) -> None:
        if self.last_dt and self.solver.effort > 1:
            slopes = (self.slopes.coefficients, self.last_slopes.coefficients)
            self.degree = int(
                _misses(*slopes, guesses=self._guesses, threads=self.system.threads)["misses"].argmin()
            )
        self.slopes, self.last_slopes, self.last_dt = self.last_slopes, self.slopes, dt

    def step(self, history: History, dt: float, out: State, back: int = 0) -> Step:
        problem = self.pose(history, dt, back)
        self.solver.solve(problem, self._tolerance)
        step = self.finish(problem, out)
        self.accept(dt)
        return step
