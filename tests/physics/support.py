"""Small grids, and their operators as dense matrices that share no code with the solver."""

import dataclasses
import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import heqcore as heq

slow = pytest.mark.slow
WELL = "(u^2 - 1)^2/4 + grad2(u)/8"
KINDS = ("spectral-periodic", "spectral-no_flux", "finite_volume-periodic", "finite_volume-no_flux")


def cases(every, *quick):
    """Parameters of which only those in ``quick`` run by default."""
    return [
        pytest.param(*(case if isinstance(case, tuple) else (case,)), marks=() if case in quick else slow)
        for case in every
    ]


def line(kind=KINDS[0], points=15, length=12):
    method, boundary = kind.split("-")
    return heq.Grid(points, length, boundary=boundary, method=method)


def points(grid):
    return np.ravel(grid.coordinates()["x"])


def wave(grid, number):
    """A mode of a line, and minus its eigenvalue of the Laplacian."""
    k, h = 2 * np.pi * number / grid.length[0], grid.length[0] / grid.shape[0]
    return np.cos(k * points(grid)), k**2 if grid.method == "spectral" else (2 * np.sin(k * h / 2) / h) ** 2


def multiplier(grid, symbol):
    """The matrix that multiplies each mode of a line by ``symbol(k)``."""
    n, length = grid.shape[0], grid.length[0]
    if grid.boundary[0] == "periodic":
        k = 2 * np.pi * np.fft.fftfreq(n, length / n)
        modes = np.exp(1j * np.outer(points(grid), k))
    else:
        k = np.pi * np.arange(n) / length
        modes = np.cos(np.outer(points(grid), k))
    return (modes * symbol(np.abs(k)) @ np.linalg.inv(modes)).real


def laplacian(grid):
    h = grid.length[0] / grid.shape[0]
    return multiplier(grid, lambda k: -((k if grid.method == "spectral" else 2 * np.sin(k * h / 2) / h) ** 2))


def bumps(grid, mean=0.1, size=0.5):
    return mean + size * (0.8 * wave(grid, 1)[0] + 0.3 * wave(grid, 2)[0])


def integrate(rate, start, *times, method="DOP853"):
    """SciPy's solution at the last of ``times``, with a fresh start at each."""
    state, shape = np.ravel(start), np.shape(start)
    for begin, end in zip((0, *times), times, strict=False):
        inside = begin + 1e-13, end - 1e-13

        def flat(t, y, inside=inside):
            return np.ravel(rate(np.clip(t, *inside), y.reshape(shape)))

        state = solve_ivp(flat, (begin, end), state, method, rtol=1e-12, atol=1e-13).y[:, -1]
    return state.reshape(shape)


def simulate(model, grid, initial, **settings):
    """A run that must complete. Coarse grids are compared with the same grids, so they are kept."""
    grid = dataclasses.replace(grid, refine=bool(grid.refine))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", heq.HeqWarning)
        result = heq.simulate(model, grid, initial, **{"threads": 1} | settings)
    assert result.status == "completed", result.message.item()
    return result


def distance(actual, expected):
    return float(np.abs(np.asarray(actual) - np.asarray(expected)).max())
