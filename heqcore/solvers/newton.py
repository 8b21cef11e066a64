"""The last resort for stage equations at very large steps: Jacobian-free Newton-Krylov.

It is globalised by pseudo-transient continuation: Kelley and Keyes, SIAM J. Numer. Anal. 35 (1998).
"""

from collections.abc import Callable

import numpy as np

from heqcore.solvers.stages import Problem, Stages

MAX_EVALUATIONS = 6000
KRYLOV_VECTORS = 30


def solve_by_newton(
    stages: Stages,
    problem: Problem,
    tolerance: float,
    proven: Callable[[list[float], list[float]], bool],
) -> tuple[bool, int]:
    """Follow x' = f(x), with f the preconditioned residual, by implicit steps that grow into Newton's.

    Unlike a line search, this can pass a local minimum of |f|, of which a step beyond the energy's
    convex range has many. Returns whether it converged, which ``proven`` must confirm from the hidden
    errors and the slopes' sizes, and the number of evaluations.
    """
    from scipy.sparse.linalg import LinearOperator, gmres

    coefficients = problem.slopes.coefficients
    evaluations, slopes, hidden = 0, [0.0], [0.0]
    coefficients.fill(0)
    stages.to_values(problem.slopes)
    first_slopes = np.nan_to_num(stages.correct(problem, None)[1])
    # Each field is counted in its own size. For one that starts from nothing, that is its first motion.
    sizes = np.maximum(problem.reading.sizes, 1e-3 * np.array(stages.system.sizes(problem.reading)))
    units = np.where(first_slopes > 1e6 * sizes, first_slopes, sizes)[:, None]

    def correction(x: np.ndarray) -> np.ndarray:
        nonlocal evaluations, slopes, hidden
        evaluations += 1
        coefficients[...] = units * x.reshape(coefficients.shape)
        stages.to_values(problem.slopes)
        _, slopes, hidden = stages.correct(problem, None)
        return (coefficients / units).reshape(-1) - x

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
    coefficients[...] = units * x.reshape(coefficients.shape)
    return size <= max(tolerance, 1e-12) and proven(hidden, slopes), evaluations
