"""Walls whose flux depends on the fields, and a Kim-Kim-Suzuki alloy that is held at a wall."""

import numpy as np
import pytest
from physics.support import cases, distance, simulate
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from walls.test_exact import DIFFUSION, ENTROPY, HEAT, assert_second_order, disc, errors, line

import heqcore as heq

ROBIN = {
    "field": (DIFFUSION, "c"),
    "mu": (DIFFUSION, "mu(c)"),
    "entropy": (ENTROPY, "c"),
    "gradient": (HEAT, "c"),
}


@pytest.mark.parametrize(("kind", "k"), cases([(n, k) for n in ROBIN for k in (2, 1e6)], ("field", 2)))
def test_a_reaction_of_first_order_however_fast(kind, k):
    model, value = ROBIN[kind]
    wave = brentq(lambda w: w * np.sin(w) - k * np.cos(w), 0, np.pi / 2)
    settings = {"t_end": 0.3, "walls": {"x_high": {"flux": {"c": f"{k}*(1 - {value})"}}}}

    def exact(run):
        return 1 + np.cos(wave * run.x) * np.exp(-0.3 * wave**2)

    assert_second_order(errors(model, [line(32), line(64)], f"1 + cos({wave}*x)", exact, **settings), 1e-4)
    assert simulate(model, line(32), f"1 + cos({wave}*x)", **settings).steps < 30


def test_a_root_is_not_extrapolated_beyond_its_edge():
    walls = {"x_low": {"flux": {"c": "-sqrt(c)"}}}
    result = simulate(ENTROPY, line(32), "where(x < 0.03, 0.01, 1)", walls=walls, t_end=1)
    assert 0 < result.c[-1].min() < result.mean_c[-1] < 0.5


def test_a_flux_need_be_defined_only_at_its_wall():
    result = simulate(DIFFUSION, line(16), "2 - 3*x", walls={"x_low": {"flux": {"c": "-log(c)"}}}, t_end=20)
    assert distance(result.c[-1], 1) < 1e-4


def particle(cells, k0, t_end):
    """The mean of c in a disc with Butler-Volmer kinetics, on rings."""
    edges = np.linspace(0, 1, cells + 1)
    h, areas = 1 / cells, np.diff(edges**2) / 2

    def divergence(inner, outer=0.0):
        return np.diff(edges * np.concatenate([[0], inner, [outer]])) / areas

    def rate(_, c):
        mu = np.log(c / (1 - c)) + 4.48 * (1 - 2 * c) - 0.002 * divergence(np.diff(c) / h)
        face, wall = (c[1:] + c[:-1]) / 2, 1.5 * mu[-1] - 0.5 * mu[-2]
        inflow = 2 * k0 * (1 - c[-1]) * np.exp(wall / 2) * np.sinh((0.5 - wall) / 2)
        return divergence(face * (1 - face) * np.diff(mu) / h, inflow)

    return 2 * areas @ solve_ivp(rate, (0, t_end), np.full(cells, 0.01), "BDF", rtol=1e-8).y[:, -1]


@pytest.mark.parametrize(("mu", "k0"), cases([("mu", 0.1), ("mu", 1e3), ("mu(c)", 0.1), ("mu(c)", 1e3)]))
def test_an_electrode_particle(mu, k0):
    model = heq.GradientFlow(
        "c*log(c) + (1-c)*log(1-c) + 4.48*c*(1-c) + 0.001*grad2(c)",
        {"c": {"conserved": True, "mobility": "c*(1-c)"}},
        definitions={"mu": "log(c/(1-c)) + 4.48*(1-2*c) - 0.002*lap(c)"},
    )
    walls = {"mask": {"flux": {"c": f"{2 * k0}*(1-c)*exp({mu}/2)*sinh((0.5-{mu})/2)"}}}
    result = simulate(model, disc(44), 0.01, walls=walls, t_end=1)
    assert result.mean_c[-1] == pytest.approx(particle(100, k0, 1), rel=3e-3)
    assert result.steps < 100


def test_an_alloy_with_its_composition_held_at_a_wall():
    model = heq.GradientFlow(
        "(1-h)*(a-0.1)^2 + h*(b-0.9)^2 + e^2*(1-e)^2 + 0.5*grad2(e)",
        {"c": {"conserved": True, "mobility": 0.7}, "e": {"mobility": 0.7}, "gap": {"equilibrium": True}},
        {"s": "0.5*(1-tanh(x/sqrt(2)))"},
        definitions={"h": "e^3*(10-15*e+6*e^2)", "a": "c-h*gap", "b": "c+(1-h)*gap"},
    )
    settings = {"walls": {"x_low": {"value": {"c": 0.5, "e": 0.5}}}, "series": {"err": "largest(abs(e-s))"}}
    start = {"c": "0.1+0.8*s^3*(10-15*s+6*s^2)", "e": "s"}
    found = [simulate(model, line(n, 20), start, t_end=800, **settings).err[-1] for n in (100, 200)]
    assert_second_order(found, 1.5e-4)


@pytest.mark.slow
def test_an_alloy_of_ideal_solutions_takes_the_potential_of_its_wall():
    """The phases are fixed in place. On the wall h = 1/2, so a = 1/4 and b = 3/4 mix to the value there."""
    model = heq.GradientFlow(
        "(1-h)*(a*log(a) + (1-a)*log(1-a)) + h*(b*log(b) + (1-b)*log(1-b) - log(9)*b)",
        {"c": {"conserved": True}, "gap": {"equilibrium": True}},
        definitions={"h": "0.5 + 0.4*x", "a": "c-h*gap", "b": "c+(1-h)*gap"},
    )
    runs = [simulate(model, line(n), 0.02, walls={"x_low": {"value": {"c": 0.5}}}, t_end=50) for n in (8, 16)]
    assert max(distance(run.c[-1], 0.5 + 0.2 * run.x) for run in runs) < 1e-5
