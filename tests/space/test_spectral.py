import dataclasses

import numpy as np
import pytest
from independent import Box, smooth_field

from heqcore import Grid, InputError
from heqcore.kernels import Cpu, perform
from heqcore.kernels.cpu import fft
from heqcore.space import IDENTITY
from heqcore.space.spectral import Spectral

GRIDS = [
    Grid(8, 3),
    Grid(7, 3, boundary="no_flux"),
    Grid((6, 7), (2, 3)),
    Grid((5, 8), (2, 3), boundary=("no_flux", "periodic")),
    Grid((6, 5), (2, 3), boundary=("periodic", "no_flux")),
    Grid((4, 3, 6), (1, 2, 3)),
    Grid((4, 5, 4), (1, 2, 3), boundary=("periodic", "no_flux", "periodic")),
    Grid((3, 4, 5), (1, 2, 3), boundary="no_flux"),
    Grid((6, 1), (2, 3)),
]


@pytest.fixture(params=["ducc0", "scipy"])
def backend(request, monkeypatch):
    if request.param == "scipy":
        monkeypatch.setattr(fft, "ducc", None)


def coefficients_of(space, values, derivative=IDENTITY):
    out = np.zeros(space.size)
    perform(space.bind_forward(values.copy(), out, derivative))
    return out


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("grid", GRIDS, ids=str)
def test_derivatives_and_their_adjoints_match_dense_matrices_on_noise(grid, backend, threads):
    space, box = Spectral(grid), Box(grid)
    space.device = Cpu(threads)  # More than so small a grid is given.
    u, out = np.random.default_rng(0).normal(size=grid.size), np.empty(grid.size)
    matrices = {IDENTITY: np.eye(grid.size), IDENTITY.laplacian(): box.laplacian}
    for axis, first in enumerate(box.first):
        matrices[IDENTITY.along(axis)] = first
        matrices[IDENTITY.along(axis).laplacian()] = first @ box.laplacian
        if axis:
            matrices[IDENTITY.along(axis).along(0)] = first @ box.first[0]
    for derivative, matrix in matrices.items():
        perform(space.bind_inverse(coefficients_of(space, u), out, derivative))
        np.testing.assert_allclose(out, matrix @ u, atol=1e-10)
        perform(space.bind_inverse(coefficients_of(space, u, derivative), out))
        np.testing.assert_allclose(out, matrix.T @ u, atol=1e-10)


@pytest.mark.parametrize("grid", GRIDS, ids=str)
def test_parseval_counts_the_nyquist_mode_once(grid):
    space = Spectral(grid)
    u = np.random.default_rng(1).normal(size=grid.size)
    coefficients = coefficients_of(space, u)
    assert space.weights @ coefficients**2 == pytest.approx(np.mean(u**2), rel=1e-13)
    assert coefficients[0] == pytest.approx(u.mean())


@pytest.mark.parametrize("grid", GRIDS, ids=str)
def test_make_real_is_the_round_trip_through_values(grid):
    space = Spectral(grid)
    coefficients = np.random.default_rng(2).normal(size=space.size) * space.flat(1.0)
    values = np.empty(grid.size)
    perform(space.bind_inverse(coefficients, values))
    perform(space.bind_make_real(coefficients))
    np.testing.assert_allclose(coefficients, coefficients_of(space, values), atol=1e-13)


@pytest.mark.parametrize("grid", GRIDS[:-1], ids=str)
def test_copied_modes_carry_a_field_to_a_finer_grid_and_back(grid):
    grid = dataclasses.replace(grid, shape=[points + 4 for points in grid.shape])
    finer = dataclasses.replace(grid, shape=[2 * points - 1 for points in grid.shape])
    space, fine_space = Spectral(grid), Spectral(finer)
    fine, values = np.zeros(fine_space.size), np.empty(finer.size)
    coarse = coefficients_of(space, smooth_field(grid, amplitude=None).ravel())
    for own, others in fine_space.shared_modes(fine, space, coarse):
        own[...] = others
    perform(fine_space.bind_inverse(fine, values))
    np.testing.assert_allclose(values, smooth_field(finer, amplitude=None).ravel(), atol=1e-13)
    back = np.zeros(space.size)
    for own, others in space.shared_modes(back, fine_space, fine):
        own[...] = others
    np.testing.assert_allclose(back, coarse, atol=1e-13)


def test_points_are_nodes_when_periodic_and_cell_centres_at_walls():
    points = Grid((2, 2), (4, "2*pi"), origin=(-1, 0), boundary=("periodic", "No-Flux")).coordinates()
    np.testing.assert_allclose([points["x"], points["y"]], [[-1, 1], [np.pi / 2, 3 * np.pi / 2]])


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        (((4, 4, 4, 4), 1), "one to three"),
        (((4, 2.5), 1), "whole"),
        (((4, 4), (1, 2, 3)), "length has 3"),
        (((4, 4), -1), "positive"),
        (((4, 4), 1, 0, "dirichlet"), "dirichlet"),
    ],
)
def test_a_bad_grid_is_refused_by_name(arguments, word):
    with pytest.raises(InputError, match=word):
        Grid(*arguments)
