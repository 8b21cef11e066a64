"""A problem of semilinear.py in exponax, in float64."""

import time
from typing import Any

import exponax
import jax
import numpy as np

from benchmarks.rivals.semilinear import Problem
from benchmarks.timing import Run

jax.config.update("jax_enable_x64", True)


def _stepper(problem: Problem, dt: float, order: int) -> Any:
    """Its own steppers have no stabiliser, so this one is built from its parts."""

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


def solve(problem: Problem, steps: int, order: int) -> Run:
    """Only the compiled time loop counts; building the stepper's coefficients goes with compiling."""
    began = time.perf_counter()
    u = jax.numpy.asarray(problem.scaled(problem.field())[None])
    stepper = _stepper(problem, problem.t_end / steps, order)
    loop = jax.jit(exponax.repeat(stepper, steps)).lower(u).compile()
    compiled = time.perf_counter()
    u = loop(u).block_until_ready()
    return Run(np.asarray(u[0]), time.perf_counter() - compiled, compile_seconds=compiled - began)
