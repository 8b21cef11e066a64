"""One run of a problem by heqcore, exponax or py-pde, in float64."""

import time
from typing import Any, NamedTuple

import numpy as np
from problems import Problem

import heqcore as heq
from heqcore.kernels import compile_seconds


class Run(NamedTuple):
    u: np.ndarray
    seconds: float
    compile_seconds: float


def run_heqcore(problem: Problem, tolerance: float, threads: int) -> Run:
    """The whole of ``simulate`` with its default scheme, from setting up to the Dataset."""
    field, compiled, began = problem.field(), compile_seconds(), time.perf_counter()
    result = heq.simulate(
        problem.model,
        problem.grid,
        field,
        t_end=problem.t_end,
        tolerance=tolerance,
        times=[],
        threads=threads,
        progress=False,
    )
    seconds, compiled = time.perf_counter() - began, compile_seconds() - compiled
    return Run(problem.scaled(result[problem.model.field_names[0]].values[-1]), seconds - compiled, compiled)


def _exponax_stepper(problem: Problem, dt: float, order: int) -> Any:
    """Its own steppers have no stabiliser, so this one is built from its parts."""
    import exponax

    class Force(exponax.nonlin_fun.BaseNonlinearFun):
        mobility: Any

        def __init__(self, mobility: Any) -> None:
            # With no dealiasing, so that all solve the same discrete problem
            super().__init__(2, problem.grid.shape[0])
            self.mobility = mobility

        def __call__(self, u_hat: Any) -> Any:
            u = self.ifft(u_hat)
            return self.mobility * self.fft(u * (u * u - problem.stabiliser))

    def symbols(derivative_operator: Any) -> tuple[Any, Any]:
        return problem.symbols((derivative_operator**2).sum(axis=0, keepdims=True))

    class Stepper(exponax.BaseStepper):
        def _build_linear_operator(self, derivative_operator: Any) -> Any:
            mobility, linear = symbols(derivative_operator)
            return mobility * (linear + problem.stabiliser)

        def _build_nonlinear_fun(self, derivative_operator: Any) -> Any:
            return Force(symbols(derivative_operator)[0].real)

    return Stepper(2, problem.grid.length[0], problem.grid.shape[0], dt, num_channels=1, order=order)


def run_exponax(problem: Problem, steps: int, order: int) -> Run:
    """Only the compiled time loop counts; building the stepper's coefficients goes with compiling."""
    import jax

    jax.config.update("jax_enable_x64", True)
    import exponax

    began = time.perf_counter()
    u = jax.numpy.asarray(problem.scaled(problem.field())[None])
    stepper = _exponax_stepper(problem, problem.t_end / steps, order)
    loop = jax.jit(exponax.repeat(stepper, steps)).lower(u).compile()
    compiled = time.perf_counter()
    u = loop(u).block_until_ready()
    return Run(np.asarray(u[0]), time.perf_counter() - compiled, compiled - began)


def run_py_pde(problem: Problem) -> Run:
    """Compiled explicit Euler steps, just below the stability limit of its five-point Laplacian."""
    import pde

    assert problem.conserved and problem.epsilon2
    grid = pde.CartesianGrid([(0, side) for side in problem.grid.length], problem.grid.shape, periodic=True)
    largest = 8 / problem.grid.spacing[0] ** 2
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
    return Run(result.data, seconds["solver"], seconds["compilation"])
