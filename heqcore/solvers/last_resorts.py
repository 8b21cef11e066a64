"""Slow ways to solve the stage equations of a very large fixed step, which cannot be made shorter."""

from dataclasses import replace

import numpy as np

from heqcore.solvers.interface import Accuracy, Outcome, Solver
from heqcore.solvers.residual_test import ResidualTest
from heqcore.solvers.stages import Problem, Stages

MAX_CONTINUATION_STEPS = 60
MAX_EVALUATIONS = 6000
KRYLOV_VECTORS = 30


def from_zero(solver: Solver, problem: Problem, accuracy: Accuracy) -> Outcome:
    """A guess from far away may have led astray, and the largest curvature is the safe shift."""
    problem.slopes.clear(solver.stages.system.device)
    return solver.solve(problem.made_safe(), accuracy._replace(limit=1000, patience=30))


def by_continuation(solver: Solver, problem: Problem, accuracy: Accuracy) -> Outcome:
    """The solution for a shorter step is the guess for a longer one."""
    device, slopes = solver.stages.system.device, problem.slopes.coefficients
    guess, reached, stride, iterations = np.zeros(slopes.shape), 0.0, 0.25, 0
    for _ in range(MAX_CONTINUATION_STEPS):
        share = min(1.0, reached + stride)
        device.write(slopes, guess)
        outcome = solver.solve(
            replace(problem, dt=share * problem.dt), accuracy._replace(limit=60, patience=10)
        )
        iterations += outcome.iterations
        if outcome.solved:
            guess, reached, stride = device.download(slopes).copy(), share, 2 * stride
        else:
            stride /= 4
        if reached == 1 or stride < 1e-3 * reached:
            break
    return outcome._replace(solved=reached == 1, iterations=iterations)


def by_newton(stages: Stages, test: ResidualTest, problem: Problem, accuracy: Accuracy) -> Outcome:
    """Follow x' = f(x), with f the preconditioned residual, by implicit steps that grow into Newton's.

    Unlike a line search, this can pass a local minimum of |f|, of which a step beyond the energy's convex
    range has many. It is pseudo-transient continuation (Kelley and Keyes, SIAM J. Numer. Anal. 35, 1998),
    with a Jacobian-free Krylov method on the host.
    """
    from scipy.sparse.linalg import LinearOperator, gmres

    system, coefficients, tolerance = stages.system, problem.slopes.coefficients, accuracy.of_scale
    evaluations, slopes, hidden = 0, [0.0], [0.0]
    problem.slopes.clear(system.device)
    first_slopes = np.nan_to_num(stages.correct(problem, None)[1])
    # Each field is counted in its own size. For one that starts from nothing, that is its first motion.
    sizes = np.maximum(problem.reading.sizes, 1e-3 * np.array(system.sizes(problem.reading)))
    units = np.where(first_slopes > 1e6 * sizes, first_slopes, sizes)[:, None]

    def correction(x: np.ndarray) -> np.ndarray:
        nonlocal evaluations, slopes, hidden
        evaluations += 1
        system.device.write(coefficients, units * x.reshape(coefficients.shape))
        system.fill_values(problem.slopes)
        _, slopes, hidden = stages.correct(problem, None)
        return (system.device.download(coefficients) / units).reshape(-1) - x

    def damped_jacobian(direction: np.ndarray) -> np.ndarray:
        nudge = 1e-7 * max(1.0, float(np.linalg.norm(x))) / (float(np.linalg.norm(direction)) or 1.0)
        return direction / pseudo_step - (correction(x + nudge * direction) - f) / nudge

    x = np.zeros(coefficients.size)
    f = correction(x)
    size, pseudo_step = float(np.linalg.norm(f)), 1.0
    operator = LinearOperator((x.size, x.size), damped_jacobian, dtype=float)
    while size > tolerance and evaluations < MAX_EVALUATIONS and pseudo_step > 1e-4:
        move, _ = gmres(operator, f, rtol=0.03, restart=KRYLOV_VECTORS, maxiter=2)
        trial = correction(x + move)
        trial_size = float(np.linalg.norm(trial))
        if size < 1e-12 and not trial_size < size / 2:
            break  # Round-off is all that is left.
        # An exact step of a linear problem would leave the correction move/pseudo_step.
        misfit = float(np.linalg.norm(trial - move / pseudo_step)) / size
        if misfit < 1:
            x, f, size = x + move, trial, trial_size
        pseudo_step *= 3 if misfit < 0.15 else 1.3 if misfit < 0.4 else 0.7 if misfit < 1 else 0.25
    correction(x)  # For the dissipations there.
    system.device.write(coefficients, units * x.reshape(coefficients.shape))
    solved = size <= max(tolerance, 1e-12) and test.passes(problem, accuracy, hidden, slopes)
    return Outcome(solved, stages, evaluations, slopes)
