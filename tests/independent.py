"""A second discretisation for the tests to compare with: dense matrices, and no code of the solver's."""

import functools
import warnings

import numpy as np
from scipy.integrate import solve_ivp

import heqcore as heq


def simulate(*args, **keywords):
    """For tests on rough data and coarse grids, where the warnings are expected."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", heq.HeqWarning)
        return heq.simulate(*args, **keywords)


def _axis_matrices(points, length, boundary):
    """The first and second derivatives of the trigonometric interpolant, at the points."""
    if boundary == "periodic":
        k = 2 * np.pi / length * np.fft.fftfreq(points, 1 / points)
        basis = np.exp(1j * np.outer(np.arange(points) * length / points, k))
        first = basis * 1j * k
    else:
        k = np.pi / length * np.arange(points)
        phase = np.outer((np.arange(points) + 0.5) * length / points, k)
        basis, first = np.cos(phase), -k * np.sin(phase)
    return (first @ np.linalg.inv(basis)).real, (-(k**2) * basis @ np.linalg.inv(basis)).real


class Box:
    """Operators on flat fields, which may be stacked along leading axes."""

    def __init__(self, grid):
        self.grid = grid
        pairs = list(map(_axis_matrices, grid.shape, grid.length, grid.boundary))

        def on_axis(axis, matrix):
            return functools.reduce(
                np.kron, [matrix if a == axis else np.eye(n) for a, n in enumerate(grid.shape)]
            )

        self.first = [on_axis(axis, first) for axis, (first, _) in enumerate(pairs)]
        self.laplacian = sum(on_axis(axis, second) for axis, (_, second) in enumerate(pairs))
        self.x = np.broadcast_to(grid.mesh()["x"], grid.shape).ravel()

    def d(self, u, axis):
        return u @ self.first[axis].T

    def lap(self, u):
        return u @ self.laplacian.T

    def slope2(self, u):
        """|∇u|², point by point."""
        return sum(self.d(u, axis) ** 2 for axis in range(self.grid.ndim))

    def grad2(self, u):
        """A density with the integral of |∇u|² that keeps the Nyquist mode."""
        return -u * self.lap(u)

    def energy(self, density, fields):
        return density(self, *np.reshape(fields, (-1, self.grid.size))).sum() * self.grid.cell_volume

    def potentials(self, density, fields):
        """The energy's gradient, by complex steps."""
        nudges = 1e-30j * np.eye(self.grid.size)
        return np.array(
            [
                density(self, *(u + nudges if other == field else u for other, u in enumerate(fields)))
                .sum(-1)
                .imag
                / 1e-30
                for field in range(len(fields))
            ]
        )

    def flow(self, density, rates, initial, t_end):
        """The fields at ``t_end``, where ``rates(box, fields, potentials)`` is their time derivative."""

        def derivative(t, y):
            fields = y.reshape(len(initial), -1)
            return np.ravel(rates(self, fields, self.potentials(density, fields)))

        solution = solve_ivp(derivative, (0, t_end), np.ravel(initial), "DOP853", rtol=3e-14, atol=1e-15)
        return solution.y[:, -1].reshape(np.shape(initial))


def smooth_field(grid, seed=0, amplitude=1.0):
    """A random field of the lowest few modes, scaled to the given largest value if there is one."""
    generator = np.random.default_rng(seed)
    field = 0
    for _ in range(4):
        term = generator.normal()
        for x, length, boundary in zip(grid.mesh().values(), grid.length, grid.boundary, strict=True):
            angle = generator.integers(0, 3) * np.pi * x / length
            term = term * np.cos(angle if boundary == "no_flux" else 2 * angle + generator.uniform(0, 6))
        field = field + term
    return amplitude * field / np.abs(field).max() if amplitude else field
