"""Flows at and beyond what a spectral grid can hold: each is right, or stops and says why."""

import json
import re
import warnings

import numpy as np
import pytest
from harsh import draw
from independent import simulate

import heqcore as heq

pytestmark = pytest.mark.filterwarnings("ignore::heqcore.HeqWarning")

BLEND = "c*log(c) + (1 - c)*log(1 - c) + 3*c*(1 - c) + grad2(c)"
POLYMER = "c*log(c)/100 + (1 - c)*log(1 - c) + 0.9*c*(1 - c) + grad2(c)/2"
FILM = "grad2(c)/2 + 1e-3/(3*c^3) - 1e-2/(2*c^2)"
FOURFOLD = "(1 + {}*(4*(dx(c)^4 + dy(c)^4)/(grad2(c) + 1e-8)^2 - 3))^2*grad2(c)/2 + (c^2 - 1)^2/4"
LINE, SQUARE = heq.Grid(256, 20, origin=-10), heq.Grid((64, 64), 32, origin=-16)


def walled(points, length, origin=0):
    return heq.Grid(points, length, origin, "no_flux")


# The energy, the mobility, the grid, the start and the end time.
FLOWS = {
    "heat": ("c*log(c)", "c", LINE, "exp(-x^2)", 1),
    "heat_on_1e-4": ("c*log(c)", "c", LINE, "exp(-x^2) + 1e-4", 1),
    "heat_on_1e-6": ("c*log(c)", "c", LINE, "exp(-x^2) + 1e-6", 1),
    "heat_on_1e-8": ("c*log(c)", "c", LINE, "exp(-x^2) + 1e-8", 1),
    "fokker_planck": ("c*log(c) + c*x^2/2", "c", walled(128, 12, -6), "exp(-2*(x - 2)^2)", 3),
    "bump": (BLEND, "c*(1 - c)", SQUARE, "0.9*exp(-(x^2 + y^2)/10)", 10),
    "droplet": (BLEND, "c*(1 - c)", SQUARE, "0.45*(1 - tanh(hypot(x, y) - 6))", 50),
    "layers": (BLEND, 1, walled(128, 40), "where(x < 20, 0.99, 0.01)", 1000),
    "polymer": (POLYMER, 1, walled(64, 30), "0.25 + 0.01*cos(pi*x/30)", 1e4),
    "rupture": (FILM, "c^3", heq.Grid(1024, 60), "1 + 0.01*cos(2*pi*x/60)", 1e5),
    "binary_image": (
        "3*c^2*(1 - c)^2 + 3*grad2(c)",
        "max(c*(1 - c), 0)",
        heq.Grid(64, 64),
        "16 <= x < 48",
        100,
    ),
    "slab": ("c^2/2", "where(28 < x < 36, 0, 1)", walled(256, 64), "x < 32", 1e4),
    "overshoot": ("(c^2 - 1)^2/4 + grad2(c)/2", "1 - c^2", SQUARE, "0.98*tanh(6 - hypot(x, y))", 200),
    "anisotropy": (FOURFOLD.format(0.2), 1, heq.Grid((48, 48), 12, origin=-6), "tanh(4 - hypot(x, y))", 50),
}
EDGE = r"edge of the domain of a logarithm, log\((1 - )?c\), at x = "
CAUSES = dict.fromkeys(FLOWS, EDGE + ".*parabola") | {
    "layers": EDGE + ".*Smooth the initial",
    "rupture": r"mobility c\^3 ranges from .* at x = .*floor",
    "binary_image": "vanishes on both sides of a jump of c at x = 15,.*nothing would move.*Smooth",
    "slab": "vanishes on both sides of a jump of c at x = 31.875,.*leak.*Smooth",
    "overshoot": r"mobility 1 - c\^2 is negative.* at x = .*max\(1 - c\^2, 0\)",
    "anisotropy": r"stalled.*ill-posed.* at x = .*lap\(c\)\^2",
}


def run(name, energy=None, mobility=None, initial=None, steps=None, **settings):
    own_energy, own_mobility, grid, own_initial, t_end = FLOWS[name]
    fields = {"c": {"conserved": True, "mobility": mobility or own_mobility}}
    model = heq.GradientFlow(energy or own_energy, fields)
    return simulate(model, grid, initial or own_initial, t_end=t_end, dt=steps and t_end / steps, **settings)


def assert_is_heat(result):
    assert result.status == "completed"
    np.testing.assert_allclose(result.c[-1], np.exp(-(result.x**2) / 5) / np.sqrt(5), atol=1e-3)


def assert_is_layers(result):
    assert result.status == "completed"
    np.testing.assert_allclose(result.c[-1, [0, -1]], [0.929280, 0.070720], atol=1e-4)
    assert result.energy[-1] == pytest.approx(-1.92598, rel=1e-3)


@pytest.mark.parametrize("name", [name for name in FLOWS if name != "heat_on_1e-4"])
def test_adaptive_steps_stop_soon_with_the_cause(name):
    result = run(name)
    assert result.status == "diverged"
    assert re.search(CAUSES[name], result.message.item()), result.message.item()
    assert result.iterations < 60_000
    assert np.isfinite(result.c[0]).all() and np.isfinite(result.energy[0])


@pytest.mark.parametrize("scheme", ["radau5", "gauss4", "icn", "lbdf2", "bdf3"])
@pytest.mark.parametrize(
    "name", ["heat", "heat_on_1e-8", "fokker_planck", "bump", "droplet", "binary_image", "slab"]
)
def test_fixed_steps_stop_with_the_cause(name, scheme):
    result = run(name, steps=100, scheme=scheme)
    assert result.status == "diverged"
    assert re.search(CAUSES[name], result.message.item()), result.message.item()


@pytest.mark.parametrize(
    ("name", "steps", "scheme", "words"),
    [
        ("polymer", 100, "radau5", "outside its domain at x = .*too long.*smaller dt"),
        ("rupture", 100, "radau5", "could not be solved. The flow is fastest at x = 30,.*smaller dt"),
        ("rupture", 10, "radau5", "negative or undefined at x = .*too long.*smaller dt"),
        ("rupture", 10_000, "radau5", r"stalled, with [\d,]+ iterations a step.*ranges from"),
        ("heat_on_1e-4", 100, "lbdf2", "stabiliser.*holds the whole flow back.*" + EDGE),
        ("overshoot", 100, "radau5", CAUSES["overshoot"]),
    ],
)
def test_fixed_steps_that_fail_later_say_why(name, steps, scheme, words):
    result = run(name, steps=steps, scheme=scheme)
    assert re.search(words, result.message.item()), result.message.item()


def test_the_hard_flows_that_finish_are_right():
    assert_is_heat(run("heat_on_1e-4"))
    assert_is_layers(run("layers", steps=100))


def test_the_cures_that_the_messages_give_work():
    parabola = "where(c > 1e-3, c*log(c), c*log(1e-3) + (c^2 - 1e-6)/2e-3)"
    assert_is_heat(run("heat", parabola, "max(c, 1e-3)"))
    droplet = run("droplet", BLEND.replace("c*log(c)", parabola), "max(c*(1 - c), 1e-3)")
    assert droplet.c[-1].max() == pytest.approx(0.94193, abs=1e-4)
    assert droplet.energy[-1] == pytest.approx(-38.061026, rel=1e-4)
    polymer = run("polymer", POLYMER.replace("c*log(c)", parabola))
    assert polymer.c[-1].max() == pytest.approx(0.6, abs=2e-3)
    assert_is_layers(run("layers", initial="0.5 + 0.49*tanh(20 - x)"))
    slab = run("slab", initial="(1 - tanh(x - 32))/2")
    np.testing.assert_allclose(slab.c[-1], slab.c[0], atol=1e-3)
    for cured in (
        run("binary_image", initial="(tanh(x - 15.5) - tanh(x - 47.5))/2"),
        run("overshoot", mobility="max(1 - c^2, 0)"),
        run("anisotropy", FOURFOLD.format(0.2) + " + 0.1*lap(c)^2"),
        run("anisotropy", FOURFOLD.format(0.05)),
    ):
        assert cured.status == "completed"
        assert "ill-posed" not in cured.attrs["warnings"]


@pytest.mark.slow
def test_a_floor_under_the_mobility_gives_the_films_drop():
    final = run("rupture", mobility="max(c^3, 2)").c[-1]
    np.testing.assert_allclose([final.min(), final.max()], [0.1005, 3.508], rtol=5e-3)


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
    """A run that is completed with no warning must be within 100 times its tolerance."""
    flow = draw(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = flow.run(**settings)
        if result.status == "diverged":
            assert " at x = " in result.message.item(), (flow, result.message.item())
            return "stopped"
        if json.loads(result.attrs["warnings"]):
            return "warned"
        assert flow.error(result) < 100 * settings.get("tolerance", 1e-4), flow
    return "right"


def test_no_random_flow_is_wrong_in_silence():
    outcomes = [outcome(seed) for seed in range(4, 34)]
    assert outcomes.count("right") >= 15 and outcomes.count("stopped") >= 5


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"tolerance": 1e-3}, {"scheme": "gauss4"}])
def test_no_random_flow_of_many_is_wrong_in_silence(settings):
    outcomes = [outcome(seed, **settings) for seed in range(100, 200)]
    assert outcomes.count("right") >= 50
