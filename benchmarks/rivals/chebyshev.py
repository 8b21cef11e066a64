"""Converged solutions of the flows in degenerate.py, by a method that none of the compared solvers uses.

Space has staggered differences of eighth order. Time has the adaptive Runge-Kutta-Chebyshev method of
Sommeijer, Shampine and Verwer, which is explicit, so that a vanishing mobility is no trouble to it.
"""

import math
from collections.abc import Callable

import numpy as np

from benchmarks.rivals.degenerate import Physics, compiled, wrapped
from benchmarks.rivals.differences import STABLE_REACH, recurrence
from benchmarks.timing import cached

ORDER, TOLERANCE = 8, 1e-6

Rate = Callable[[np.ndarray], np.ndarray]


def _weights(offsets: np.ndarray, derivative: int) -> np.ndarray:
    moments = math.factorial(derivative) * np.eye(len(offsets))[derivative]
    return np.linalg.solve(np.vander(offsets, increasing=True).T, moments)


def _rate(physics: Physics, order: int) -> tuple[Rate, float]:
    """The right-hand side, and the largest eigenvalue of its fourth-order part at unit mobility."""
    half, h, kappa = order // 2, physics.spacing, physics.kappa
    staggered, centred = np.arange(order) - half + 0.5, np.arange(order + 1.0) - half
    mean, first = tuple(_weights(staggered, 0)), tuple(_weights(staggered, 1) / h)
    second = tuple(_weights(centred, 2) / h**2)
    slope, mobility = compiled(physics.slope), compiled(physics.mobility)

    @compiled
    def rate(field: np.ndarray) -> np.ndarray:
        c, points = wrapped(field, half), range(len(field))
        out, along_x, along_y = np.empty_like(field), np.empty_like(field), np.empty_like(field)
        for i in points:
            for j in points:
                laplacian = 0.0
                for k in range(order + 1):
                    laplacian += second[k] * (c[i + k, j + half] + c[i + half, j + k])
                out[i, j] = -kappa * laplacian
            for j in points:
                out[i, j] += slope(field[i, j])
        mu = wrapped(out, half)
        for i in points:
            for j in points:  # The faces before the point.
                c_x = c_y = mu_x = mu_y = 0.0
                for k in range(order):
                    c_x, mu_x = c_x + mean[k] * c[i + k, j + half], mu_x + first[k] * mu[i + k, j + half]
                    c_y, mu_y = c_y + mean[k] * c[i + half, j + k], mu_y + first[k] * mu[i + half, j + k]
                along_x[i, j], along_y[i, j] = mobility(c_x) * mu_x, mobility(c_y) * mu_y
        flux_x, flux_y = wrapped(along_x, half), wrapped(along_y, half)
        for i in points:
            for j in points:
                total = 0.0
                for k in range(order):
                    total += first[k] * (flux_x[i + k + 1, j + half] + flux_y[i + half, j + k + 1])
                out[i, j] = total
        return out

    return rate, kappa * 2 * np.abs(first).sum() ** 2 * 2 * np.abs(second).sum()


def _step(rate: Rate, field: np.ndarray, start: np.ndarray, dt: float, stages: int) -> np.ndarray:
    """``start`` is the rate at ``field``. The stages are kept as differences from ``field``."""
    w0, w1, a, b = recurrence(stages)
    older, old = np.zeros_like(field), b[1] * w1 * dt * start
    for j in range(2, stages + 1):
        force = rate(field + old) - a[j - 1] * start
        older, old = old, 2 * b[j] / b[j - 1] * (w0 * old + w1 * dt * force) - b[j] / b[j - 2] * older
    return field + old


def solve(physics: Physics, field: np.ndarray, order: int, tolerance: float) -> np.ndarray:
    rate, stiffness = _rate(physics, order)
    t, dt, start = 0.0, 1 / stiffness, rate(field)
    while t < physics.t_end:
        dt = min(dt, physics.t_end - t)
        radius = 1.1 * stiffness * physics.mobility(field).max()
        new = _step(rate, field, start, dt, 1 + math.ceil(math.sqrt(dt * radius / STABLE_REACH)))
        end = rate(new)
        error = np.std(0.8 * (field - new) + 0.4 * dt * (start + end)) / new.std() / tolerance
        if error <= 1:
            t, field, start = t + dt, new, end
        dt *= min(2, 0.8 / np.cbrt(error)) if error < 100 else 0.2
    return field


def reference(name: str, physics: Physics, initial: np.ndarray, order: int = ORDER) -> np.ndarray:
    """The final field, kept on disk for the next time. Order 2 is the peers' own finite volumes."""
    key = physics.run, initial, order, TOLERANCE
    return cached(f"reference_{name}", key, lambda: solve(physics, initial, order, TOLERANCE))
