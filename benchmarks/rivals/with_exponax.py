"""A problem of semilinear.py in exponax."""

import time
from typing import Any

import equinox
import exponax
import jax
import numpy as np

from benchmarks.rivals.semilinear import Problem
from benchmarks.timing import Run


def _stepper(problem: Problem, dt: float, order: int) -> Any:
    """Its own steppers have no stabiliser, so this one is built from its parts."""

    class Force(exponax.nonlin_fun.BaseNonlinearFun):
        mobility: Any

        def __init__(self, mobility: Any) -> None:
            # With no dealiasing, so that all solve the same discrete problem
            super().__init__(problem.grid.ndim, problem.grid.shape[0])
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

    return Stepper(
        problem.grid.ndim, problem.grid.length[0], problem.grid.shape[0], dt, num_channels=1, order=order
    )


def solve(problem: Problem, steps: int, order: int, single: bool = False) -> Run:
    """The compiled time loop counts, and the copies. Building the coefficients goes with compiling."""
    jax.config.update("jax_enable_x64", not single)
    began = time.perf_counter()
    start = problem.scaled(problem.field())[None].astype(np.float32 if single else float)
    stepper = _stepper(problem, problem.t_end / steps, order)
    # As an argument, the stepper's coefficients do not become constants of the program.
    loop = equinox.filter_jit(lambda stepper, u: exponax.repeat(stepper, steps)(u))
    loop = loop.lower(stepper, jax.numpy.asarray(start)).compile()
    jax.block_until_ready(stepper)
    compiled = time.perf_counter()
    field = np.asarray(loop(stepper, jax.numpy.asarray(start)))[0]
    return Run(field, time.perf_counter() - compiled, compile_seconds=compiled - began)
