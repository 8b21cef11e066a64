"""What should grow does so, and at the right time, however faint it is."""

import numpy as np
import pytest
from scipy.integrate import quad

import heqcore as heq
from heqcore.runfiles import read_document, resolve

pytestmark = pytest.mark.filterwarnings("ignore:the grid may be too coarse")

POINT = heq.Grid((4,), 1)


def cooled(t, start, exponent):
    """The solution of u' = −a u − u³, from the ``exponent`` −∫a dt."""
    top = max(exponent(t), 0.0)
    spent = quad(lambda s: 2 * np.exp(2 * (exponent(s) - top)), 0, t, points=[0.9 * t, 0.99 * t], limit=500)[
        0
    ]
    return np.sign(start) * np.exp(exponent(t) - top) / np.sqrt(np.exp(-2 * top) / start**2 + spent)


@pytest.mark.parametrize("time", [{}, {"tolerance": 1e-7}, {"scheme": "gauss6"}, {"dt": 0.25}], ids=str)
def test_a_sample_that_is_cooled_orders_on_time(time):
    model = heq.GradientFlow("u^4/4 + a*u^2/2", {"u": {}}, {"a": "1 - 0.01*t"})
    result = heq.simulate(model, POINT, 0.1, t_end=260, times=[200, 202, 204, 260], **time)
    exact = [cooled(t, 0.1, lambda s: 0.005 * s**2 - s) for t in result.time.values]
    np.testing.assert_allclose(result.mean_u, exact, rtol=2e-3)
    assert result.mean_u[-1] == pytest.approx(1.2637, abs=1e-4)


@pytest.mark.parametrize("start", [0.1, -0.1])
@pytest.mark.parametrize("method", ["spectral", "finite_volume"])
def test_a_quench_by_another_field_keeps_its_sign_and_its_time(start, method):
    model = heq.GradientFlow("u^4/4 + (T - 300)*u^2/2", {"u": {}, "T": {"mobility": 0, "source": -0.01}})
    grid = heq.Grid((4,), 1, method=method)
    result = heq.simulate(model, grid, {"u": start, "T": 301}, t_end=260, times=[202, 260])
    exact = [cooled(t, start, lambda s: 0.005 * s**2 - s) for t in result.time.values]
    np.testing.assert_allclose(result.mean_u, exact, rtol=2e-3)


def test_a_field_that_has_died_away_returns_when_another_relaxes():
    """Nothing drives this flow. T is so heavy that u does not move it."""
    model = heq.GradientFlow("u^4/4 + T*u^2/2 + 1e9*(T + 1)^2/2", {"u": {}, "T": {"mobility": 1e-11}})
    result = heq.simulate(model, POINT, {"u": 0.1, "T": 1}, t_end=400, times=[160, 165, 400])
    exact = [cooled(t, 0.1, lambda s: s - 200 * (1 - np.exp(-s / 100))) for t in result.time.values]
    np.testing.assert_allclose(result.mean_u, exact, rtol=3e-3)


def test_a_field_that_has_died_away_returns_within_a_window_of_another():
    fields = {"u": {}, "T": {"mobility": 0, "source": -1}}
    model = heq.GradientFlow("u^4/4 + where(400 < T < 450, -4, 0.2)*u^2/2", fields)
    result = heq.simulate(model, POINT, {"u": 0.1, "T": 1000}, t_end=900, times=[590, 620])
    np.testing.assert_allclose(result.mean_u, [2, (5.25 * np.exp(8) - 5) ** -0.5], rtol=1e-3)


def test_a_field_that_dies_away_for_good_takes_few_steps():
    model = heq.GradientFlow("u^4/4 + u^2/2 + (v^2 - 1)^2/4 + u^2*v^2", {"u": {}, "v": {"mobility": 1e-3}})
    assert heq.simulate(model, POINT, {"u": 0.5, "v": 0.1}, t_end=1e4).steps < 150


@pytest.mark.parametrize("method", ["spectral", "finite_volume"])
def test_a_mixture_separates_on_cooling_even_if_it_had_become_uniform_to_round_off(method):
    model = heq.GradientFlow(
        "c^4/4 + a*c^2/2 + grad2(c)/2", {"c": {"conserved": True}}, {"a": "max(1 - t/500, -1)"}
    )
    result = heq.simulate(model, heq.Grid((32,), 16, method=method), "0.2 + 0.01*randn()", t_end=3000)
    assert result.c[-1].std() > 0.7


@pytest.mark.parametrize(
    "grid",
    [
        {"shape": (512, 16), "length": (200, 6), "origin": (-100, 0)},
        {"shape": (512, 16), "length": (200, 6), "origin": (-100, 0), "method": "finite_volume"},
        {"shape": (512,), "length": 200, "origin": -100},
    ],
    ids=["spectral", "finite_volume", "line"],
)
def test_a_pocket_of_an_unstable_phase_waits_for_its_fronts(grid):
    result = heq.simulate(
        heq.AllenCahn(epsilon=1), heq.Grid(**grid), "0.5 + 0.5*tanh((abs(x) - 70)/1.4)", t_end=31
    )
    assert abs(result.phi[-1].min()) < 0.005


def test_stripes_grow_from_a_faint_seed_beside_a_large_wave():
    density = "(u^4 + v^4)/4 + (u^2 + v^2)/2 + (lap(u) + u)^2/2 + (lap(v) + v)^2/2 + 1.3*u*v"
    start = {"u": "0.3*cos(x/24) + 1e-10*cos(x)", "v": "0.3*sin(y/12)"}
    model, grid = heq.GradientFlow(density, {"u": {}, "v": {}}), heq.Grid((128, 64), ("48*pi", "24*pi"))
    assert heq.simulate(model, grid, start, t_end=76).u[-1].std() == pytest.approx(0.229, abs=1e-3)


@pytest.mark.parametrize("method", ["spectral", "finite_volume"])
def test_the_slightly_larger_of_two_droplets_gains_at_the_right_pace(method):
    def droplet(centre, radius):
        return f"tanh(({radius} - hypot(x - {centre}, y))/sqrt(2))"

    start = f"1.1 + {droplet(-9, 5)} + {droplet(9, '5*(1 + 1e-9)')}"
    grid = heq.Grid(
        (64, 64), 40, origin=-20, method=method, boundary="periodic" if method == "spectral" else "no_flux"
    )
    series = {"lead": "integral(sign(x)*phi*(abs(x) < 19.9))"}
    problem = heq.CahnHilliard(epsilon=1), grid, start
    default, fixed = (heq.simulate(*problem, t_end=1500, series=series, **time) for time in ({}, {"dt": 2}))
    assert abs(fixed.lead[-1]) > 5 * abs(fixed.lead[0])
    assert default.lead[-1] == pytest.approx(float(fixed.lead[-1]), rel=0.02)


@pytest.mark.parametrize("stop", ["steady", None])
def test_a_run_does_not_rest_on_a_saddle(stop):
    start = "0.8*cos(2*pi*x/10) + 1e-9*randn()"
    result = heq.simulate(heq.CahnHilliard(epsilon=0.7), heq.Grid((128,), 20), start, t_end=1e6, stop=stop)
    assert result.energy[-1] == pytest.approx(1.320, abs=1e-3)
    assert stop is None or result.stopped_at < 1e6


TURING = {
    "u": {"mobility": 0, "source": "2 - 5*u + u^2*v + lap(u)"},
    "v": {"mobility": 0, "source": "4*u - u^2*v + 8*lap(v)"},
}
HOPF = {
    "u": {"mobility": 0, "source": "0.05*u - v - u*(u^2 + v^2)"},
    "v": {"mobility": 0, "source": "0.05*v + u - v*(u^2 + v^2)"},
}


@pytest.mark.parametrize(
    ("density", "fields", "start"),
    [
        ("(u^2 - 1)^2/4 + grad2(u)/2", {"u": {}}, {"u": 0}),
        ("(u^2 + v^2)/2 + 2*u*v + u^4 + v^4", {"u": {}, "v": {}}, {"u": 0, "v": 0}),
        ("u^2/2 + v^2/2", TURING, {"u": 2, "v": 2}),
        ("u^2/2 + v^2/2", HOPF, {"u": 0, "v": 0}),
    ],
    ids=["hump", "coupling", "turing", "hopf"],
)
@pytest.mark.parametrize("method", ["spectral", "finite_volume"])
def test_an_unstable_equilibrium_is_not_steady(density, fields, start, method):
    model, grid = heq.GradientFlow(density, fields), heq.Grid((32,), 20, method=method)
    result = heq.simulate(model, grid, start, t_end=1e4, stop="steady")
    assert result.status == "completed" and not result.stopped_at < 10


def test_a_stable_pattern_that_can_slide_is_steady():
    grid = heq.Grid((48, 48), 24, origin=-12)
    result = heq.simulate(
        heq.CahnHilliard(epsilon=1), grid, "tanh(6 - hypot(x, y))", t_end=1e6, stop="steady"
    )
    assert result.stopped_at < 1e4


def test_a_run_that_was_repeated_resumes_with_the_same_bits():
    flow = {
        "model": {"free_energy": "u^4/4 + (1 - 0.01*t)*u^2/2 + grad2(u)", "fields": {"u": {}}},
        "grid": {"shape": [8], "length": 10},
        "initial": "0.1 + 0.1*randn()",
        "time": {"t_end": 230},
    }
    spec = resolve(read_document(flow))
    whole, states = spec.integrator(1), []
    while whole.t < 230:
        states.append(whole.state())
        whole.step(230)
    for state in states[10 :: len(states) // 4]:
        resumed = spec.integrator(1)
        resumed.restore(state)
        while resumed.t < 230:
            resumed.step(230)
        np.testing.assert_array_equal(resumed.present_fields(), whole.present_fields())


def test_a_large_field_leaves_the_error_control_of_a_small_one_alone():
    model = heq.GradientFlow("(u^2 - 1)^2/4 + n^2/2", {"u": {}, "n": {"mobility": 1e-3}})
    result = heq.simulate(model, heq.Grid((8,), 1), {"u": 0.1, "n": 1e14}, t_end=3)
    assert result.mean_u[-1] == pytest.approx((1 + 99 * np.exp(-6)) ** -0.5, abs=1e-5)


def test_a_droplet_shrinks_beside_a_concentration_in_si_units():
    grid, droplet = heq.Grid((64, 64), 40, origin=-20), "tanh((12 - hypot(x, y))/sqrt(2))"
    density = "(phi^2 - 1)^2/4 + grad2(phi)/2"
    alone = heq.simulate(heq.GradientFlow(density, {"phi": {}}), grid, droplet, t_end=200, stop="steady")
    model = heq.GradientFlow(f"{density} + n^2/2", {"phi": {}, "n": {"conserved": True}})
    times = {"t_end": 200, "times": [50], "stop": "steady"}
    beside = heq.simulate(model, grid, {"phi": droplet, "n": 1e22}, **times)
    assert beside.mean_phi.sel(time=50) == pytest.approx(2 * np.pi * (144 - 100) / 1600 - 1, abs=0.01)
    assert beside.stopped_at > 72 and beside.mean_phi[-1] == pytest.approx(
        float(alone.mean_phi[-1]), abs=1e-6
    )


def test_the_growth_of_a_crystals_amplitude_is_found():
    """Its two fields have a soft and a stiff combination at each wave, of which the soft grows at 0.2."""
    energy = "(lap(a) - 2*dx(b))^2 + (lap(b) + 2*dx(a))^2 + (a^2 + b^2 - 0.05)^2"
    run_file = {
        "model": {"free_energy": energy, "fields": {"a": {}, "b": {}}},
        "grid": {"shape": [64, 64], "length": 120, "origin": -60},
        "initial": {"a": "0.1*exp(-(hypot(x, y)/15)^4)", "b": 0},
        "time": {"t_end": 100},
    }
    integrator = resolve(read_document(run_file)).integrator(1)
    while integrator.t < 5:
        integrator.step(100)
    assert 0.15 < integrator._stepper.memory.growth.rate < 0.21
