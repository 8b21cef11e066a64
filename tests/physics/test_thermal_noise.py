"""Noise against the statistics of Gibbs's distribution."""

import itertools

import numpy as np
import pytest
from physics.support import KINDS, WELL, cases, distance, laplacian, line, simulate, slow
from scipy.integrate import quad

import heqcore as heq


def samples(model, grid, initial, dt, steps, every=1, **settings):
    """The last nine tenths of a run's snapshots."""
    times = {"t_end": dt * steps, "dt": dt, "times": [], "snapshots": {"every": every * dt}}
    return simulate(model, grid, initial, **times, **settings).isel(
        snapshot=slice(steps // every // 10, None)
    )


@pytest.mark.parametrize(
    ("conserved", "kind"),
    cases(list(itertools.product([False, True, "mean"], KINDS)), (False, KINDS[0]), (True, KINDS[0])),
)
def test_the_structure_factor_at_a_stiff_step(conserved, kind):
    grid = line(kind, 128, 64)
    model = heq.GradientFlow(
        "u^2 + grad2(u)/4", {"u": {"conserved": conserved, "mobility": 2, "noise": 0.01}}
    )
    u = samples(model, grid, 0, 0.5, 2000).u.values
    k2, modes = np.linalg.eigh(-laplacian(grid))
    ratio = np.mean((u @ modes) ** 2, axis=0) * 0.5 * (2 + k2 / 2) / 0.01
    # The slowest conserved modes are sampled too briefly; the fastest, at a rate of 3,000, swing for long.
    assert distance(ratio[8:].reshape(3, -1).mean(axis=1), 1) < 0.1
    assert not conserved or np.abs(u.mean(axis=1)).max() < 1e-14


@slow
@pytest.mark.parametrize("scheme", [None, "icn", "lcn", "gauss2"])
@pytest.mark.parametrize("conserved", [False, True])
def test_equipartition_on_two_axes(conserved, scheme):
    model = heq.GradientFlow("u^2 + grad2(u)/4", {"u": {"conserved": conserved, "noise": 0.01}})
    grid = heq.Grid((16, 12), (16, 9), boundary=("periodic", "no_flux"))
    result = simulate(model, grid, 0, t_end=500, dt=0.5, scheme=scheme)
    assert distance(result.energy[50:].mean() / (0.01 / 2 * (16 * 12 - conserved)), 1) < 0.03


@slow
@pytest.mark.parametrize("mobility", ["1", "1 + tanh(2*u)*0.8", "1 + u^2"])
@pytest.mark.parametrize("conserved", [False, True])
def test_gibbs_statistics_do_not_depend_on_the_mobility(conserved, mobility):
    model = heq.GradientFlow(
        "u^2/2 + u^4/4", {"u": {"conserved": conserved, "mobility": mobility, "noise": 0.25}}
    )
    # Long conserved waves fill too slowly, so the start is itself a draw from the distribution.
    values = np.linspace(-3, 3, 6001)
    share = np.cumsum(np.exp(-(values**2) - values**4 / 2))
    start = np.random.default_rng(0).permutation(
        np.interp((np.arange(1024) + 0.5) / 1024, share / share[-1], values)
    )
    u = samples(
        model, line(KINDS[2], 1024, 512), start, 0.002 if conserved else 0.01, 3000, every=20
    ).u.values
    norm, second = (quad(lambda v, n=n: v**n * np.exp(-(v**2) - v**4 / 2), -5, 5)[0] for n in (0, 2))
    assert distance(u.mean(), 0) < 0.015 and distance(np.mean(u**3), 0) < 0.015
    assert distance(np.mean(u**2) / (second / norm), 1) < 0.03


@slow
@pytest.mark.parametrize("conserved", [False, True])
def test_a_mobility_matrix_and_an_equilibrium_field_keep_gibbs_statistics(conserved):
    field = {"conserved": conserved, "noise": 0.01}
    model = heq.GradientFlow(
        "u^2/2 + v^2 + u*p - p^2/2 - grad2(p)/2",
        {"u": field, "v": field, "p": {"equilibrium": True}},
        mobility_matrix=[[1, 0.6], [0.6, 0.5]],
    )
    grid = line(points=256, length=256)
    result = samples(model, grid, {"u": 0, "v": 0}, 0.5, 1000)
    variance = np.mean(1 / (1 + 1 / (1 + np.linalg.eigvalsh(-laplacian(grid)))))
    assert (
        distance(np.cov(result.u.values.ravel(), result.v.values.ravel()) / 0.01, np.diag([variance, 0.5]))
        < 0.025
    )


@slow
def test_members_of_a_family_have_their_own_noise_and_temperature():
    model = heq.GradientFlow("sum(i, u[i]^2/2)", {"u": {"count": 3, "noise": "0.01*i"}})
    u = samples(model, line(points=256, length=256), 0, 1, 500).u.transpose("u_index", ...).values
    assert distance(np.cov(u.reshape(3, -1)) / 0.01, np.diag([1, 2, 3])) < 0.06


def test_one_seed_gives_one_path_whatever_the_threads_and_the_output():
    model = heq.GradientFlow(WELL, {"u": {"conserved": True, "noise": 1e-3}})

    def final(**settings):
        return simulate(model, heq.Grid((48, 48), 24), 0, t_end=0.5, dt=0.05, **settings).u.values[-1]

    first = final(seed=3)
    np.testing.assert_array_equal(first, final(seed=3, threads=2))
    np.testing.assert_array_equal(first, final(seed=3, snapshots=[0.123, 0.5], times=[0.31]))
    assert abs(np.corrcoef(first.ravel(), final(seed=4).ravel())[0, 1]) < 0.2


@slow
@pytest.mark.parametrize("scheme", ["gauss4", "radau3", "lbdf2", "bdf3"])
def test_a_scheme_that_damps_the_thermal_spectrum_says_so(scheme):
    model = heq.GradientFlow("u^2 + grad2(u)/4", {"u": {"conserved": True, "noise": 0.01}})
    with pytest.warns(heq.HeqWarning, match="noise|thermal"):
        heq.simulate(model, line(), 0, t_end=5, dt=0.5, scheme=scheme, threads=1)
