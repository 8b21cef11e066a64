"""The Runge-Kutta engine: the paper's Scheme 3.3, and with it Gauss, Radau IIA and any collocation."""

import numpy as np

from heqcore.discrete.state import History, State
from heqcore.schemes.starting_values import StartingValues
from heqcore.schemes.step import Identity, Step, finish
from heqcore.schemes.tableaux import Tableau
from heqcore.solvers.choice import Chooser, fixed_accuracy
from heqcore.solvers.stages import Problem


def identity_of(tableau: Tableau) -> Identity:
    """½ Σ m_ij (K_i, B K_j) is a sum over m's eigenvectors d of λ (F(Ψⁿ + d)/2 + F(Ψⁿ − d)/2 − Fⁿ)."""
    values, vectors = tableau.damping
    return Identity(1.0, -values.sum(), np.vstack([vectors, -vectors]), np.tile(values / 2, 2), tableau.b)


class RungeKutta:
    """Steps of one tableau and of given sizes, solved to a ``tolerance``."""

    def __init__(self, tableau: Tableau, chooser: Chooser, guess: StartingValues, tolerance: float) -> None:
        self.chooser, self._guess, self._tolerance = chooser, guess, tolerance
        self._b, self._identity = tableau.b, identity_of(tableau)
        self.ends_on_stage = bool(np.allclose(tableau.a[-1], tableau.b, rtol=0, atol=1e-10))

    def forget(self) -> None:
        """Make the next step independent of all earlier ones."""
        self._guess.last_dt = 0.0
        self.chooser.experience.forget()

    def step(self, history: History, t: float, dt: float, out: State, back: int = 0) -> Step:
        """From ``history.state(back)`` at ``t``."""
        problem = Problem(history.state(back), self._guess.slopes_for(dt), dt, history.reading_of(back), t=t)
        accuracy = fixed_accuracy(self.chooser.system, problem.reading, self._tolerance)
        outcome = self.chooser.insist(problem, accuracy)
        step = finish(outcome.stages, problem, self._b, self._identity, out)
        self._guess.accept(dt, outcome.iterations)
        return step
