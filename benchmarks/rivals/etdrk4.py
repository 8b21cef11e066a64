"""The strongest rival that we know: an adaptive, stabilised ETDRK4 on heqcore's own transforms and kernels.

The stages are Krogstad's, J. Comput. Phys. 203 (2005). The error estimate is free: it is what would change if
the last stage took its force from the step's end, as in Whalen, Brio and Moloney, J. Comput. Phys. 280
(2015). A stabiliser S moves S u from the explicit cubic into the linear part.
"""

import math
import time
from typing import Any

from benchmarks.rivals.semilinear import Problem
from benchmarks.timing import Run
from heqcore.kernels import HOST, Kernel, compile_seconds, perform, where_less
from heqcore.space.spectral import Spectral

# The coefficients are computed again only when the step changes, so it grows by this factor or not at all.
LEAST_GROWTH = 1.15


def phis(z: Any) -> list[Any]:
    """φ₀ to φ₃, by their series near 0."""
    near = [sum(z**j / math.factorial(j + 3) for j in range(10))]
    far = [z.trace.call("exp", z)]
    for order in range(3):
        near.insert(0, 1 / math.factorial(2 - order) + z * near[0])
        far.append((far[-1] - 1 / math.factorial(order)) * (1 / z))
    return [where_less(abs(z), 0.25, *pair) for pair in zip(near, far, strict=True)]


@Kernel
def _coefficients(out: Any, mobility: Any, linear: Any, *, dt: Any) -> None:
    g = dt * mobility[()]
    (half, h1, h2, _), (whole, p1, p2, p3) = phis(g * linear[()] / 2), phis(g * linear[()])
    out[...] = [half, g * h1 / 2, g * h2, whole, g * p1, 2 * g * p2, g * (4 * p3 - p2)]


@Kernel
def _force(u: Any, *, stabiliser: Any) -> None:
    u[...] = u * (u * u - stabiliser)


@Kernel
def stage(out: Any, v: Any, coefficients: Any, *forces: Any) -> None:
    half, half1, half2, whole, first, second, last = coefficients
    n1, *others = (force[()] for force in forces)
    gaps = [force - n1 for force in others]
    if len(gaps) < 2:
        out[...] = half * v + half1 * n1 + half2 * sum(gaps)
    elif len(gaps) == 2:
        out[...] = whole * v + first * n1 + second * gaps[1]
    else:
        out[...] = whole * v + first * n1 + (0.5 * second - last) * (gaps[0] + gaps[1]) + last * gaps[2]


@Kernel
def step_error(v: Any, last: Any, at_stage: Any, at_end: Any, weights: Any) -> Any:
    return {"error": weights * (last * (at_end - at_stage)) ** 2, "size": weights * v * v}


def growth(error: float) -> float:
    """Of the step, after one whose error was this share of the tolerance."""
    factor = min(4.0, max(0.2, 0.85 * (error + 1e-10) ** -0.25)) if math.isfinite(error) else 0.2
    return factor if factor > LEAST_GROWTH or not error <= 1 else 1.0


def solve(problem: Problem, tolerance: float) -> Run:
    """Each step's RMS error is below the ``tolerance`` times the field's RMS fluctuation."""
    field, compiled, began = problem.scaled(problem.field()), compile_seconds(), time.perf_counter()
    space = Spectral(problem.grid)
    mobility, linear = problem.symbols(-space.squared_wavenumbers())
    symbols = space.flat(mobility), space.flat(linear + problem.stabiliser)
    weights = space.weights.copy()
    weights[0] = 0
    u, coefficients = HOST.rows((), space.points), HOST.rows((7,), space.size)
    states, forces = HOST.rows((2,), space.size), HOST.rows((5,), space.size)
    force = _force.bind(u, stabiliser=float(problem.stabiliser)).run

    def bind_step(now: int) -> tuple[list[Any], Any]:
        v, new, own = states[now], states[1 - now], [forces[4 * now], *forces[1:4], forces[4 - 4 * now]]
        operations = []
        for count in range(1, 5):
            operations.append(stage.bind(new, v, coefficients, *own[:count]).run)
            operations += [*space.bind_inverse(new, u), force, *space.bind_forward(u, own[count])]
        error = step_error.bind(new, coefficients[-1], own[3], own[4], weights)
        return [*operations, error.run, *space.bind_make_real(new)], error.results

    u[...] = field.ravel()
    perform([*space.bind_forward(u, states[0]), force, *space.bind_forward(u, forces[0])])
    steps, now, t, dt, made_for = [bind_step(0), bind_step(1)], 0, 0.0, 1e-4 * problem.t_end, 0.0
    while t < problem.t_end:
        if (dt := min(dt, problem.t_end - t)) != made_for:
            _coefficients(coefficients, *symbols, dt=(made_for := dt))
        perform(steps[now][0])
        error = math.sqrt(steps[now][1]["error"] / steps[now][1]["size"]) / tolerance
        if error <= 1:
            now, t = 1 - now, problem.t_end if dt >= problem.t_end - t else t + dt
        dt *= growth(error)
    perform(space.bind_inverse(states[now], u))
    seconds = time.perf_counter() - began - (compile_seconds() - compiled)
    return Run(u.reshape(problem.grid.shape), seconds)
