"""Flows with logarithms and vanishing mobilities, against exact solutions and separate solvers."""

import json
import re
import warnings

import numpy as np
import pytest
from hard_flows import BLEND, FLOWS, SQUARE, conserved, run, walled
from harsh import draw
from independent import simulate
from scipy.integrate import solve_ivp

import heqcore as heq

pytestmark = pytest.mark.filterwarnings("ignore::heqcore.HeqWarning")


def heat(c, energy, background=0.0):
    np.testing.assert_allclose(c, np.exp(-(c.x**2) / 5) / np.sqrt(5) + background, atol=1e-3)


def fokker_planck(c, energy):
    assert (c * c.x).sum() / c.sum() == pytest.approx(2 * np.exp(-3), abs=1e-3)


# The numbers from here on are from separate spectral and finite-volume codes, except the binodal's.
def bump(c, energy):
    np.testing.assert_allclose([c.max(), energy], [0.872400, -15.049899], rtol=0.02)


def droplet(c, energy):
    np.testing.assert_allclose([c.max(), energy], [0.94193, -38.061026], rtol=0.02)


def layers(c, energy):
    np.testing.assert_allclose(c[[0, -1]], [0.929280, 0.070720], atol=1e-4)
    assert energy == pytest.approx(-1.92598, rel=1e-3)


def polymer(c, energy):
    assert c.max() == pytest.approx(0.6, abs=1e-3) and 1e-8 < c.min() < 1e-7
    assert energy == pytest.approx(-1.7789, rel=0.01)


def rupture(c, energy):
    np.testing.assert_allclose([c.min(), c.max()], [0.1005, 3.508], rtol=5e-3)


def binary_image(c, energy):
    np.testing.assert_allclose(c[12:16], [0.03, 0.07, 0.18, 0.37], atol=0.01)


def slab(c, energy):
    np.testing.assert_array_equal(c, c.x < 32)


RIGHT = {
    check.__name__: check
    for check in (heat, fokker_planck, bump, droplet, layers, polymer, rupture, binary_image, slab)
} | dict.fromkeys(("heat_on_1e-4", "heat_on_1e-6", "heat_on_1e-8"), heat)


def assert_right(name, result):
    assert result.status == "completed", result.message.item()
    RIGHT[name](result.c[-1], float(result.energy[-1]))
    np.testing.assert_allclose(result.c[-1].mean(), result.c[0].mean(), rtol=2e-14)


@pytest.mark.parametrize("method", [None, "finite_volume"])
@pytest.mark.parametrize("name", RIGHT)
def test_a_hard_flow_is_right(name, method):
    result = run(name, method=method)
    assert_right(name, result)
    assert result.iterations < 3000
    assert result.max_energy_rise < 1e-13 * abs(result.energy).max()
    assert np.isfinite(result.energy).all()


@pytest.mark.parametrize("scheme", ["radau5", "gauss4"])
@pytest.mark.parametrize("name", ["heat", "heat_on_1e-8", "bump", "droplet", "binary_image", "slab"])
def test_it_is_right_with_fixed_steps_too(name, scheme):
    assert_right(name, run(name, steps=100, scheme=scheme))


@pytest.mark.parametrize("method", [None, "finite_volume"])
@pytest.mark.parametrize("points", [96, 128, 256])
def test_a_tail_keeps_its_own_accuracy_or_earns_a_warning(points, method):
    """The Boltzmann distribution is the exact state of rest, here over seventeen decades."""
    grid = heq.Grid(points, 20, boundary="no_flux", method=method)
    result = simulate(conserved("c*log(c) + 2*c*x", "c"), grid, 1, t_end=1000)
    if result.method == "finite_volume":
        assert np.ptp(np.log(result.c[-1].values) + 2 * result.x.values) < 1e-2
    else:
        assert "a tail is lost in the ripples" in result.attrs["warnings"]
        exact = np.exp(-2 * result.x) / np.exp(-2 * result.x).mean()
        np.testing.assert_allclose(result.c[-1], exact, atol=1e-3 * exact.max().item())


@pytest.mark.parametrize("grid", [heq.Grid(256, 24, -12), heq.Grid((96, 96), 16, -8)], ids=["1d", "2d"])
@pytest.mark.parametrize("power", [1.5, 2, 3])
def test_the_porous_medium_equation_follows_barenblatts_solution(power, grid):
    def exact(t):
        rate = grid.ndim / (grid.ndim * (power - 1) + 2)
        squares = sum(x**2 for x in grid.mesh().values()) * t ** (-2 * rate / grid.ndim)
        profile = 1 - rate * (power - 1) / (2 * power * grid.ndim) * squares
        return t**-rate * np.maximum(profile, 0) ** (1 / (power - 1))

    result = simulate(conserved(f"c^{power}/({power} - 1)", "c"), grid, exact(1), t_end=3)
    assert np.abs(result.c[-1] - exact(4)).mean() < 6e-3 * exact(4).mean()
    assert result.c[-1].min() > -1e-12 and result.c[-1].values.flat[0] < 1e-12


@pytest.mark.parametrize(("ndim", "peak", "t_end"), [(1, 8, 3), (2, 14, 1)])
def test_chemotaxis_agrees_with_a_radial_solver(ndim, peak, t_end):
    """Keller and Segel's ρ′ = Δρ − ∇·(ρ∇s), s′ = Δs − s + ρ, written out on a far finer grid."""
    faces = np.linspace(0, 8, 801)
    r, h, areas = (faces[1:] + faces[:-1]) / 2, faces[1], faces[1:-1] ** (ndim - 1)

    def rates(t, y):
        rho, s = y[::2], y[1::2]
        fluxes = np.diff(rho) - (rho[1:] + rho[:-1]) / 2 * np.diff(s), np.diff(s)
        moved = [np.diff(areas * flux, prepend=0, append=0) / (h**2 * r ** (ndim - 1)) for flux in fluxes]
        return np.column_stack([moved[0], moved[1] - s + rho]).ravel()

    start = np.column_stack([peak * np.exp(-(r**2)), 0 * r]).ravel()
    exact = solve_ivp(rates, (0, t_end), start, "LSODA", rtol=1e-8, atol=1e-10, lband=3, uband=3).y[::2, -1]

    model = heq.GradientFlow(
        "rho*log(rho) - rho*s + (grad2(s) + s^2)/2", {"rho": {"conserved": True, "mobility": "rho"}, "s": {}}
    )
    grid = walled([160] * ndim, 8)
    radii = np.sqrt(sum(x**2 for x in grid.mesh().values()))
    result = simulate(model, grid, {"rho": peak * np.exp(-(radii**2)), "s": 0}, t_end=t_end)
    assert exact.max() > 1.5 * peak / (1 + 4 * t_end) ** (ndim / 2)  # Far from plain diffusion
    np.testing.assert_allclose(result.rho[-1], np.interp(radii, r, exact), atol=3e-3 * exact.max())


def test_fields_may_start_on_a_logarithms_edge():
    picture, soft = (
        simulate(conserved(BLEND, "c*(1 - c)"), SQUARE, f"where(hypot(x, y) < 8, 1 - {gap}, {gap})", t_end=30)
        for gap in (0, 1e-7)
    )
    np.testing.assert_allclose(picture.c[0], picture.c[0].round(), atol=1e-11)
    np.testing.assert_allclose(picture.c[-1], soft.c[-1], atol=1e-4)
    assert picture.steps < 60
    underflowing = simulate(conserved("c*log(c)", "c"), heq.Grid(1024, 80, -40), "exp(-x^2)", t_end=1)
    heat(underflowing.c[-1], None)


@pytest.mark.parametrize("energy", ["1/c + grad2(c)", "-log(c)"])
def test_an_edge_at_which_the_energy_has_no_limit_is_refused(energy):
    with pytest.raises(heq.InputError, match="outside its domain at x = 0, where c = 0"):
        simulate(conserved(energy), heq.Grid(8, 8), "x > 2", t_end=1)


def test_three_pure_phases_mix_by_a_mobility_matrix():
    model = heq.GradientFlow(
        "a*log(a) + b*log(b) + (1 - a - b)*log(1 - a - b)",
        {"a": {"conserved": True}, "b": {"conserved": True}},
        mobility_matrix=[["a*(1 - a)", "-a*b"], ["-a*b", "b*(1 - b)"]],
    )
    result = simulate(model, walled(240, 12), {"a": "x < 4", "b": "4 < x < 8"}, t_end=1)
    # With this matrix, each share of an ideal mixture follows the heat equation.
    exact = 1 / 3 + sum(
        2
        / (np.pi * n)
        * np.sin(np.pi * n / 3)
        * np.cos(np.pi * n * result.x / 12)
        * np.exp(-((np.pi * n / 12) ** 2))
        for n in range(1, 40)
    )
    np.testing.assert_allclose(result.a[-1], exact, atol=1e-3)


@pytest.mark.parametrize("name", ["bump", "droplet"])
def test_iterations_do_not_grow_with_the_grid(name):
    energy, mobility, _, initial, t_end = FLOWS[name]
    coarse, fine = (
        simulate(conserved(energy, mobility), heq.Grid((n, n), 32, -16), initial, t_end=t_end, times=[])
        for n in (48, 192)
    )
    assert fine.iterations / fine.steps < 1.5 * coarse.iterations / coarse.steps


@pytest.mark.parametrize("settings", [{}, {"scheme": "gauss4"}, {"dt": 0.1}])
def test_fields_that_are_tied_together_move_as_one(settings):
    """Each field alone is very stiff, which is all that the preconditioner knows."""
    model = heq.GradientFlow("1e9*(u - v)^2/2 + u^2/2 + v^2/2", {"u": {}, "v": {}})
    result = simulate(model, heq.Grid(64, "2*pi"), {"u": "cos(x)", "v": "cos(x)"}, t_end=1, **settings)
    np.testing.assert_allclose(result.u[-1], np.cos(result.x) / np.e, atol=2e-3)


def test_a_field_that_is_all_tail_leaves_it():
    model = heq.GradientFlow("u*log(u) + v^2/2", {"u": {}, "v": {}})
    result = simulate(model, heq.Grid(8, 8), {"u": 1e-20, "v": "cos(pi*x/4)"}, t_end=10)
    np.testing.assert_allclose(result.u[-1], 1 / np.e, rtol=1e-4)


@pytest.mark.parametrize("tail", [1e-6, 1e-10])
def test_a_tail_that_grows_is_followed(tail):
    """c′ = −c (log c + 1) takes log c + 1 down by exp(−t), however small c is."""
    model, grid = heq.GradientFlow("c*log(c)", {"c": {"mobility": "c"}}), heq.Grid(32, "2*pi")
    result = simulate(model, grid, f"{tail}^((1 - cos(x))/2)", t_end=3)
    exact = np.exp((np.log(result.c[0]) + 1) * np.exp(-3) - 1)
    assert np.std(result.c[-1] - exact) < 1e-2 * np.std(exact)


def outcome(seed, **settings):
    """A run that warns only of its method or its points must be within 100 times its tolerance."""
    flow = draw(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = flow.run(**settings)
    if "It needs at least" in result.message.item():
        return "warned"
    if result.status == "diverged":
        assert " at x = " in result.message.item(), (flow, result.message.item())
        return "stopped"
    if not all(
        re.search("uses finite volumes|started again", w) for w in json.loads(result.attrs["warnings"])
    ):
        return "warned"
    assert flow.error(result) < 100 * settings.get("tolerance", 1e-4), flow
    return "right"


def test_every_random_flow_finishes_and_none_is_wrong_in_silence():
    outcomes = [outcome(seed) for seed in range(4, 34)]
    assert outcomes.count("right") >= 27 and "stopped" not in outcomes


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"tolerance": 1e-3}, {"scheme": "gauss4"}])
def test_no_random_flow_of_many_is_wrong_in_silence(settings):
    outcomes = [outcome(seed, **settings) for seed in range(100, 200)]
    assert outcomes.count("right") >= 80
