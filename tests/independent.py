"""A second discretisation for the tests to compare with: dense matrices, and no code of the solver's."""

import dataclasses
import functools
import itertools
import warnings

import numpy as np
from scipy.integrate import solve_ivp

import heqcore as heq


def simulate(model, grid, *args, **keywords):
    """On the grid as given. For tests on rough data and coarse grids, where the warnings are expected."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", heq.HeqWarning)
        return heq.simulate(model, dataclasses.replace(grid, refine=False), *args, **keywords)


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


def _face_matrices(points, length, boundary):
    """The trigonometric interpolant and its derivative, half a cell above each point."""
    x, half = np.arange(points) * length / points, length / points / 2
    if boundary == "periodic":
        k = 2 * np.pi / length * np.fft.fftfreq(points, 1 / points)
        basis, shifted = np.exp(1j * np.outer(x, k)), np.exp(1j * np.outer(x + half, k))
        slopes = shifted * 1j * k
    else:
        k = np.pi / length * np.arange(points)
        basis, shifted = np.cos(np.outer(x + half, k)), np.cos(np.outer(x + 2 * half, k))
        slopes = -k * np.sin(np.outer(x + 2 * half, k))
    return (shifted @ np.linalg.inv(basis)).real, (slopes @ np.linalg.inv(basis)).real


def _neighbour_matrices(points, boundary):
    """Those that take each cell's value from the cell below and above it, or from itself at a wall."""
    mode = "wrap" if boundary == "periodic" else "clip"
    return [np.eye(points).take(np.arange(points) + step, 0, mode=mode) for step in (-1, 1)]


class Box:
    """Operators on flat fields, which may be stacked along leading axes."""

    def __init__(self, grid):
        self.grid = grid
        pairs = list(map(_axis_matrices, grid.shape, grid.length, grid.boundary))
        self.first = [self.on_axis(axis, first) for axis, (first, _) in enumerate(pairs)]
        self.laplacian = sum(self.on_axis(axis, second) for axis, (_, second) in enumerate(pairs))
        faces = map(_face_matrices, grid.shape, grid.length, grid.boundary)
        self.faces = [[self.on_axis(axis, matrix) for matrix in pair] for axis, pair in enumerate(faces)]
        self.x = np.broadcast_to(grid.mesh()["x"], grid.shape).ravel()

    def on_axis(self, axis, matrix):
        matrices = [matrix if a == axis else np.eye(n) for a, n in enumerate(self.grid.shape)]
        return functools.reduce(np.kron, matrices)

    def transport(self, mobility, fields, mu):
        """∇·M∇μ, where ``mobility(*fields)`` is the matrix between the fields on the faces."""
        return -sum(
            np.einsum("ijn,jn->in", mobility(*fields @ value.T), mu @ slope.T) @ slope
            for value, slope in self.faces
        )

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

    def density(self, density, *fields):
        return density(self, *fields)

    def energy(self, density, fields):
        return self.density(density, *np.reshape(fields, (-1, self.grid.size))).sum() * self.grid.cell_volume

    def potentials(self, density, fields):
        """The energy's gradient, by complex steps."""
        nudges = 1e-30j * np.eye(self.grid.size)
        return np.array(
            [
                self.density(
                    density, *(u + nudges if other == field else u for other, u in enumerate(fields))
                )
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


class Cells(Box):
    """Finite volumes: the density is the mean over all choices of a one-sided difference on each axis."""

    def __init__(self, grid):
        super().__init__(grid)
        one, self.sides, self.faces = np.eye(grid.size), [], []
        for axis, (points, boundary, h) in enumerate(
            zip(grid.shape, grid.boundary, grid.spacing, strict=True)
        ):
            below, above = (self.on_axis(axis, matrix) for matrix in _neighbour_matrices(points, boundary))
            self.sides.append([(one - below) / h, (above - one) / h])
            self.faces.append([(one + above) / 2, (above - one) / h])
        self.laplacian = sum(
            (high - low) / h for (low, high), h in zip(self.sides, grid.spacing, strict=True)
        )

    def density(self, density, *fields):
        corners = []
        for corner in itertools.product(*self.sides):
            self.first = corner
            corners.append(density(self, *fields))
        return sum(corners) / len(corners)


def box_of(grid):
    return (Cells if grid.method == "finite_volume" else Box)(grid)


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
