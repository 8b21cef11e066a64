"""No step passes over a term that acts only for a while."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import heqcore as heq
from heqcore.expressions import evaluate

pytestmark = pytest.mark.filterwarnings("ignore:the grid may be too coarse")

POINT = heq.Grid((4,), 1)
COOLING = {"mobility": 0, "source": -1}
# Each is of s, which is −1 and 1 at its edges.
SHAPES = (
    "exp(-s^2)",
    "where(-1 < s < 1, 1, 0)",
    "max(0, 1 - s^2)",
    "(tanh(4*(s + 1)) - tanh(4*(s - 1)))/2",
    "exp(-abs(s))",
    "1/(1 + s^2)^4",
    "sech(s)^2",
    "(abs(s) < 1)",
)


@pytest.mark.parametrize(
    ("source", "exact"), [("exp(-((T - 430)/20)^2)", 20 * np.sqrt(np.pi)), ("where(400 < T < 450, 1, 0)", 50)]
)
@pytest.mark.parametrize("start", [1000, "1000 + 50*sin(2*pi*x)"])
def test_a_reaction_runs_in_a_window_of_another_field(source, exact, start):
    model = heq.GradientFlow("u^2/2 + T^2/2", {"u": {"mobility": 0, "source": source}, "T": COOLING})
    result = heq.simulate(model, POINT, {"u": 0, "T": start}, t_end=900)
    np.testing.assert_allclose(result.u[-1], exact, rtol=1e-4)


def test_a_window_is_found_at_a_single_point():
    fields = {"u": {"mobility": 0, "source": "where(400 < T < 402, 1, 0)"}, "T": COOLING}
    start = {"u": 0, "T": "where(x == 37 and y == 5, 1000, 5000)"}
    result = heq.simulate(heq.GradientFlow("u^2/2 + T^2/2", fields), heq.Grid((48, 48), 48), start, t_end=900)
    assert result.u[-1].sum() == pytest.approx(2, rel=1e-3)


def test_a_window_of_a_mean_is_found():
    fields = {"u": {"mobility": 0, "source": "where(400 < mean(T) < 402, 1, 0)"}, "T": COOLING}
    result = heq.simulate(heq.GradientFlow("u^2/2 + T^2/2", fields), POINT, {"u": 0, "T": 1000}, t_end=900)
    assert result.mean_u[-1] == pytest.approx(2, rel=1e-3)


def test_a_brief_pulse_that_moves_over_many_places_is_found():
    source = "where(abs(t - 500 - x/2000) < 1 and abs(x - 777) < 3, 1, 0)"
    model = heq.GradientFlow("u^2/2", {"u": {"mobility": 0, "source": source}})
    result = heq.simulate(model, heq.Grid((2000,), 2000), 0, t_end=1e4)
    assert result.u[-1].sum() == pytest.approx(10, rel=1e-3)


@pytest.mark.parametrize(
    ("source", "exact"),
    [
        ("mod(floor(t), 2)", (1 - np.exp(-1)) * (1 + np.exp(-2))),
        ("min(floor(t), 2)", 2 - np.exp(-3) - np.exp(-2)),
        ("floor(t) == 2", np.exp(-1) - np.exp(-2)),
        ("max(ceil(t), 3)", 4 - 3 * np.exp(-4) - np.exp(-1)),
    ],
)
@pytest.mark.parametrize("time", [{}, {"dt": 0.07}], ids=str)
def test_a_switch_may_hold_a_whole_part_of_the_time(source, exact, time):
    result = heq.simulate(heq.GradientFlow("u^2/2", {"u": {"source": source}}), POINT, 0, t_end=4, **time)
    assert result.mean_u[-1] == pytest.approx(exact, abs=1e-5)


def by_scipy(rate, start, times, step):
    def slope(t, u):
        return rate(t, u[0])

    span = (0, times[-1])
    return solve_ivp(
        slope, span, [start], "LSODA", times, max_step=step, rtol=1e-9, atol=1e-200 + 1e-13 * (start > 0.2)
    ).y[0]


def seeds(quick, total):
    return [*range(quick), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, total))]


@pytest.mark.parametrize("seed", seeds(8, 48))
def test_random_windows_agree_with_scipy(seed):
    generator = np.random.default_rng(seed)
    shape, role = SHAPES[seed % len(SHAPES)], ("source", "mobility", "energy")[seed % 3]
    centre, width = round(generator.uniform(200, 800), 2), round(10 ** generator.uniform(-0.3, 1.3), 2)
    height, in_field = round(generator.uniform(0.3, 1) / width, 4), seed // 3 % 4 != 3
    definitions = {"s": f"({'1000 - T' if in_field else 't'} - {centre})/{width}", "w": f"{height}*{shape}"}
    density, own, rate = {
        "source": ("u^2/2", {"mobility": 1e-3, "source": "w"}, lambda w, u: w - 1e-3 * u),
        "mobility": ("u^4/4", {"mobility": "w"}, lambda w, u: -w * u**3),
        "energy": ("w*u^2/2", {}, lambda w, u: -w * u),
    }[role]
    model = heq.GradientFlow(f"{density} + T^2/2", {"u": own, "T": COOLING}, definitions=definitions)
    times = [centre + width / 3, 1000.0]
    result = heq.simulate(model, POINT, {"u": 1, "T": 1000}, t_end=1000, times=times)

    def exact_rate(t, u):
        return rate(height * float(evaluate(shape, {"s": np.array((t - centre) / width)})), u)

    np.testing.assert_allclose(result.mean_u, by_scipy(exact_rate, 1.0, times, width / 3), rtol=3e-4)


@pytest.mark.parametrize("seed", seeds(4, 24))
def test_random_ramps_agree_with_scipy(seed):
    generator = np.random.default_rng(seed)
    hot, cold, turn = (round(generator.uniform(*span), 2) for span in ((0.3, 1.5), (0.5, 2), (20, 90)))
    start, in_field = float(generator.choice([-1, 1]) * 10 ** generator.uniform(-6, -1)), seed % 2
    ramp = (
        f"max({hot}*(1 - s/{turn}), -{cold})",
        f"where(s < {turn}, {hot}, -{cold})",
        f"-{hot}*tanh((s - {turn})/9)",
    )[seed % 3]
    definitions = {"s": "1000 - T" if in_field else "t", "a": ramp}
    model = heq.GradientFlow("u^4/4 + a*u^2/2 + T^2/2", {"u": {}, "T": COOLING}, definitions=definitions)
    times = np.linspace(turn, 400, 60).tolist()
    result = heq.simulate(model, POINT, {"u": start, "T": 1000}, t_end=400, times=times)
    exact = by_scipy(lambda t, u: -(u**3) - float(evaluate(ramp, {"s": np.array(t)})) * u, start, times, 1.0)
    assert abs(exact[-1]) > 0.5
    np.testing.assert_allclose(result.mean_u, exact, atol=2e-3)
