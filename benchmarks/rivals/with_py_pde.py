"""py-pde: its own Cahn-Hilliard equation, and the flows of degenerate.py with their compiled rate."""

from typing import Any

import numpy as np
import pde
from scipy.sparse.linalg import LinearOperator, eigs

from benchmarks.rivals.degenerate import Physics, finite_volume_rate
from benchmarks.rivals.semilinear import Problem
from benchmarks.timing import Run


def run_cahn_hilliard(problem: Problem) -> Run:
    """Compiled explicit Euler steps, just below the stability limit of its five-point Laplacian."""
    assert problem.conserved and problem.epsilon2
    grid = pde.CartesianGrid([(0, side) for side in problem.grid.length], problem.grid.shape, periodic=True)
    largest = 8 / (problem.grid.length[0] / problem.grid.shape[0]) ** 2
    equation = pde.CahnHilliardPDE(interface_width=problem.epsilon2)
    result = equation.solve(
        pde.ScalarField(grid, problem.scaled(problem.field())),
        t_range=problem.mobility * problem.t_end,  # Its equation has unit mobility.
        dt=0.97 * 2 / (largest * (problem.epsilon2 * largest + 2)),
        solver="euler",
        adaptive=False,
        backend="numba",
        tracker=None,
    )
    seconds = equation.diagnostics["controller"]["profiler"]
    return Run(result.data, seconds["solver"], compile_seconds=seconds["compilation"])


class _Flow(pde.PDEBase):
    def __init__(self, physics: Physics, field: np.ndarray, expanded: bool) -> None:
        super().__init__()
        self.rate = finite_volume_rate(physics, expanded)
        self.rate(field, 0.0)
        box = [(0, physics.spacing * points) for points in field.shape]
        self._start = pde.ScalarField(pde.CartesianGrid(box, field.shape, periodic=True), field)

    def evolution_rate(self, state: pde.ScalarField, t: float = 0) -> pde.ScalarField:
        return pde.ScalarField(state.grid, self.rate(state.data, t))

    def make_evolution_rate(self, state: pde.ScalarField, backend: Any) -> Any:
        return self.rate

    def run(self, duration: float, **settings: Any) -> Run:
        """Only the time loop counts."""
        result = self.solve(self._start, t_range=duration, backend="numba", tracker=None, **settings)
        seconds = self.diagnostics["controller"]["profiler"]["solver"]
        return Run(result.data, seconds)


def run_lsoda(physics: Physics, initial: np.ndarray, tolerance: float) -> Run:
    """SciPy's LSODA with a banded Jacobian.

    The band omits the coupling of the first rows to the last, so it needs a mobility that vanishes there.
    """
    band = 2 * len(initial)
    return _Flow(physics, initial, expanded=False).run(
        physics.t_end, solver="scipy", method="LSODA", lband=band, uband=band, rtol=tolerance, atol=tolerance
    )


def euler_seconds(physics: Physics, developed: np.ndarray, share: float) -> float:
    """The time for a whole run of explicit Euler steps, from a ``share`` of it that starts at ``developed``.

    The step is at the stability limit of that state. The limit is lower while the mobility is still high
    everywhere, so a whole run would take longer.
    """
    flow = _Flow(physics, developed, expanded=True)

    def jacobian(vector: np.ndarray) -> np.ndarray:
        change = 1e-6 * vector.reshape(developed.shape)
        return (flow.rate(developed + change, 0.0) - flow.rate(developed - change, 0.0)).ravel() / 2e-6

    operator = LinearOperator((developed.size,) * 2, jacobian, dtype=float)
    (stiffest,) = np.abs(eigs(operator, 1, tol=1e-3, return_eigenvectors=False))
    run = flow.run(share * physics.t_end, solver="euler", dt=2 / stiffest, adaptive=False)
    return run.seconds / share
