"""Constant cross terms, which the Fourier preconditioner takes as a block for each mode."""

import numpy as np
import pytest
from independent import box_of, simulate, smooth_field

import heqcore as heq
from heqcore.solvers.mode_matrix import eliminate

PERIODIC, WALLED = heq.Grid((7, 9), (3, 4)), heq.Grid((7, 9), (3, 4), boundary="no_flux")
# On an odd number of points, no shortest wave tells one way of writing a term from another.
LINEAR = {
    "tied": (
        WALLED,
        "1e3*(u - v)^2 + (dx(u) + dx(v))^2",
        lambda b, u, v: 1e3 * (u - v) ** 2 + b.d(u + v, 0) ** 2,
    ),
    "slanted": (PERIODIC, "(dx(u) + dy(u) - dy(v))^2", lambda b, u, v: (b.d(u, 0) + b.d(u - v, 1)) ** 2),
    "amplitude": (
        PERIODIC,
        "(lap(u) - 2*dx(v) + dy(v))^2 + (lap(v) + 2*dx(u) - dy(u))^2",
        lambda b, u, v: (
            (b.lap(u) - 2 * b.d(v, 0) + b.d(v, 1)) ** 2 + (b.lap(v) + 2 * b.d(u, 0) - b.d(u, 1)) ** 2
        ),
    ),
    "both_kinds": (PERIODIC, "(u + 3*v - dx(v))^2", lambda b, u, v: (u + 3 * v - b.d(v, 0)) ** 2),
}


@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.parametrize("scheme", ["radau5", "bdf1"])
def test_a_linear_flow_is_solved_at_once(name, scheme):
    grid, energy, density = LINEAR[name]
    box, start = box_of(grid), np.array([smooth_field(grid, seed) for seed in (0, 1)])
    model = heq.GradientFlow(energy, {"u": {"mobility": 2}, "v": {"conserved": True}})
    result = simulate(model, grid, dict(zip("uv", start, strict=True)), t_end=0.5, dt=0.5, scheme=scheme)

    def rate(fields):
        mu = box.potentials(density, fields.reshape(2, -1))
        return np.append(-2 * mu[0], box.lap(mu[1]))

    z, one = 0.5 * np.transpose([rate(unit) for unit in np.eye(start.size)]), np.eye(start.size)
    expected = np.linalg.solve(one - z, start.ravel())
    if scheme == "radau5":  # Its stability function, by its roots and poles
        expected = start.ravel()
        for root, pole in zip([*np.roots([3, 24, 60]), np.inf], np.roots([-1, 9, -36, 60]), strict=True):
            expected = np.linalg.solve(one - z / pole, expected - z @ expected / root)
    np.testing.assert_allclose(np.ravel([result.u[-1], result.v[-1]]), expected.real, atol=1e-9)
    assert result.iterations <= 4


def test_a_crystal_of_amplitudes_takes_few_iterations():
    model = heq.GradientFlow(
        "(lap(a) - 2*dx(b))^2 + (lap(b) + 2*dx(a))^2 + (a^2 + b^2 - 0.05)^2", {"a": {}, "b": {}}
    )
    seed = {"a": "0.1*exp(-(hypot(x - 40, y - 40)/15)^4)", "b": 0}
    problem = model, heq.Grid((32, 32), 80), seed
    result = simulate(*problem, t_end=100)
    expected = simulate(*problem, t_end=100, scheme="etdrk4", dt=0.05)
    assert abs(result.a[-1] - expected.a[-1]).max() < 1e-4
    assert result.iterations < 500  # With each field preconditioned alone, it takes 1,238.


def test_an_unstable_block_is_raised_to_its_least_pivot():
    matrix = np.array([[1.0, 3.0], [3.0, 1.0]])
    inverse = eliminate(matrix, np.eye(2), 0.5).astype(float)
    np.testing.assert_allclose(matrix, [[1, 3], [3, 9.5]])
    np.testing.assert_allclose(inverse @ matrix, np.eye(2), atol=1e-14)
