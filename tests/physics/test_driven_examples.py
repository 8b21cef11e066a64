"""The gallery's examples of ``mu``, ``rate`` and ``unknowns``, against theory or a separate solver."""

from pathlib import Path

import numpy as np
import pytest
from physics.support import distance
from scipy.integrate import solve_ivp

import heqcore as heq

EXAMPLES = Path(__file__).parents[2] / "config" / "examples"
pytestmark = pytest.mark.slow


def test_the_antitrapping_current_keeps_a_front_on_the_solidus():
    found, trapped = (
        heq.run(EXAMPLES / "alloy_front.yaml", overrides=changes)
        for changes in ({}, {"model.parameters.at": 0})
    )
    solid = {"x": slice(10, 40)}
    assert abs(found.lag).max() < 0.1 < 3 < -trapped.lag[-1]
    assert distance(found.c[-1].sel(solid), 0.3) < 5e-4 < 0.02 < trapped.c[-1].sel(solid).min() - 0.3
    assert distance(found.mean_c, found.mean_c[0]) < 1e-14


def mean_strain(eta, load):
    """By the fixed-point iteration of Moulinec and Suquet, with the matrix as its reference."""
    h, unit = eta**2 * (3 - 2 * eta), np.eye(2)[..., None, None]
    waves = np.array(np.meshgrid(*map(np.fft.fftfreq, eta.shape), indexing="ij"))
    n = waves / np.maximum(np.hypot(*waves), 1e-30)
    strain = np.zeros((2, 2, *eta.shape))
    for _ in range(60):
        elastic = strain - 0.015 * h * unit
        stress = 100 * (1 - 0.4 * h) * (2 * elastic + np.trace(elastic) * unit)
        traction = np.einsum("ij...,j...->i...", np.fft.fft2(stress), n)
        shift = (traction - 2 / 3 * n * (n * traction).sum(axis=0)) / 100
        strain -= np.fft.ifft2(n[:, None] * shift + n * shift[:, None]).real / 2
        missing = np.diag([load, 0]) - stress.mean(axis=(2, 3))
        strain += ((missing - np.trace(missing) / 4 * np.eye(2)) / 200)[..., None, None]
    return strain.mean(axis=(2, 3)).diagonal()


def test_a_soft_precipitate_flattens_across_a_tension():
    result = heq.run(EXAMPLES / "stressed_precipitate.yaml")
    for end in (0, -1):
        assert distance([result.Exx[end], result.Eyy[end]], mean_strain(result.eta[end].values, 4)) < 1e-6
    assert result.work[-1] == pytest.approx(4 * 96**2 * float(result.Exx[-1] - result.Exx[0]), rel=2e-3)
    assert result.eta[-1].sel(x=0).sum() > 2 * result.eta[-1].sel(y=0).sum()


def test_sintered_particles_come_to_rest_at_the_dihedral_angle():
    """They are then two truncated discs, whatever path the matter takes."""
    changes = {"model.definitions.paths": "10", "time.t_end": 100, "output.snapshots": [100]}
    result = heq.run(EXAMPLES / "sintering.yaml", overrides=changes).isel(snapshot=-1)
    surface, boundary = np.sqrt(2 * (8.5 + 3) * (16 + 7)) / 6, 2 * np.sqrt(3 / 3)
    solid = (result.rho - result.rho[0, 0]) / (result.rho.sel(x=10, y=0) - result.rho[0, 0]) / 2
    length, height = solid.sum("x").max(), solid.sum("y").max()
    assert length / height == pytest.approx(1 + boundary / (2 * surface), rel=3e-3)
    assert distance(result.potential, surface / (float(height) / 2)) < 0.01


def test_the_voltage_of_a_lifepo4_particle():
    """On shells, where the voltage that drives the current is known in closed form."""
    edges, current = np.linspace(0, 50, 151), 50 / 3 / 3600
    h, volumes = edges[1], np.diff(edges**3) / 3

    def divergence(inner, outer=0.0):
        return np.diff(edges**2 * np.concatenate([[0], inner, [outer]])) / volumes

    def potential(c):
        return np.log(c / (1 - c)) + 4.48 * (1 - 2 * c) - 9 * divergence(np.diff(c) / h)

    def rate(_, c):
        face = (c[1:] + c[:-1]) / 2
        return divergence(100 * face * (1 - face) * np.diff(potential(c)) / h, current)

    def voltage(c):
        mu = potential(c)[-1]
        return 3.422 - 0.0257 * (mu + 2 * np.arcsinh(current / (2 * (1 - c[-1]) * np.exp(mu / 2))))

    times, band = [100, 200, 1000, 2000, 3000], abs(np.subtract.outer(range(150), range(150))) < 3
    with np.errstate(invalid="ignore"):
        shells = solve_ivp(rate, (0, 3000), np.full(150, 0.01), "BDF", times, rtol=1e-6, jac_sparsity=band)
    result = heq.run(EXAMPLES / "lifepo4.yaml")
    assert distance(result.voltage.sel(time=times), list(map(voltage, shells.y.T))) < 1e-4
    assert distance(result.mean_c, 0.01 + result.time / 3600) < 1e-8
