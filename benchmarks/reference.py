"""Converged solutions by a method that shares nothing with heqcore's: ETDRK4 on the original equation.

The stages are Krogstad's. Each step is also taken in two halves, which gives Richardson's
extrapolation and an error estimate; steps halve or double to keep that below a tolerance.
"""

import functools
import math

import numpy as np
from ducc0 import fft
from flows import FOLDER
from problems import PROBLEMS, Problem

TOLERANCE = 1e-8


def _phi(order: int, z: np.ndarray) -> np.ndarray:
    series = np.polynomial.polynomial.polyval(
        np.clip(z, -1, 1), [1 / math.factorial(j + order) for j in range(20)]
    )
    far = np.where(np.abs(z) > 1, z, 1.0)
    closed = (np.exp(far) - sum(far**j / math.factorial(j) for j in range(order))) / far**order
    return np.where(np.abs(z) > 1, closed, series)


def solve(problem: Problem, tolerance: float) -> np.ndarray:
    points, spacing = problem.grid.shape[0], problem.grid.spacing[0]
    kx, ky = (2 * np.pi * frequencies(points, spacing) for frequencies in (np.fft.fftfreq, np.fft.rfftfreq))
    mobility, linear = problem.symbols(-(kx[:, None] ** 2) - ky**2)
    u = problem.scaled(problem.field())

    def nonlinear(modes: np.ndarray) -> np.ndarray:
        fft.c2r(modes, (0, 1), points, False, 2, u)
        return fft.r2c(u * u * u, (0, 1))

    @functools.cache
    def coefficients(level: int) -> list[np.ndarray]:
        g = problem.t_end / 2**level * mobility
        z = g * linear
        p1, p2, p3 = (g * _phi(order, z) for order in (1, 2, 3))
        halves = (np.exp(z / 2), g * _phi(1, z / 2) / 2, g * _phi(2, z / 2))
        return [part + 0j for part in (*halves, np.exp(z), p1, 2 * p2, 2 * p2 - 4 * p3, 4 * p3 - p2)]

    def step(v: np.ndarray, level: int) -> np.ndarray:
        half, half1, half2, whole, first, second, middle, last = coefficients(level)
        n1 = nonlinear(v)
        a, euler = half * v + half1 * n1, whole * v + first * n1
        d2 = nonlinear(a) - n1
        d3 = nonlinear(a + half2 * d2) - n1
        d4 = nonlinear(euler + second * d3) - n1
        return euler + middle * (d2 + d3) + last * d4

    v, level, position = fft.r2c(u, (0, 1)), 24, 0  # The time is t_end × position / 2^level.
    while position < 2**level:
        coarse, fine = step(v, level), step(step(v, level + 1), level + 1)
        error = np.linalg.norm(fine - coarse) / 15 / np.linalg.norm(fine.flat[1:])
        if not error <= tolerance:
            level, position = level + 1, 2 * position
            continue
        # Back through real values, so that no non-Hermitian part grows from round-off.
        v = fft.r2c(fft.c2r(fine + (fine - coarse) / 15, (0, 1), points, False, 2, u), (0, 1))
        position += 1
        if error < tolerance / 32 and position % 2 == 0:
            level, position = level - 1, position // 2
    return u


def reference(name: str) -> np.ndarray:
    """The final u of a problem, kept on disk for the next time."""
    path = FOLDER / f"reference_{name}_{TOLERANCE}.npy"
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        np.save(path, solve(PROBLEMS[name], TOLERANCE))
    return np.load(path)
