"""Sources, switches in time, and the work that they put in."""

import itertools

import numpy as np
import pytest
from physics.support import (
    KINDS,
    WELL,
    bumps,
    cases,
    distance,
    integrate,
    laplacian,
    line,
    points,
    simulate,
    slow,
    wave,
)
from scipy.special import erf

import heqcore as heq
from heqcore.schemes.accuracy import SOLVER_SHARE
from heqcore.schemes.method import DEFAULT_TOLERANCE

FIXED = ["gauss4", "radau3", "icn", "lbdf2", "bdf3"]


@pytest.mark.parametrize("boundary", cases(["periodic", "no_flux"], "no_flux"))
def test_a_manufactured_solution(boundary):
    parameters = {"e": "sin(t)*cos(x) + t/4", "s": "cos(t)*cos(x) + 1/4 + e^3 - e + sin(t)*cos(x)/4"}
    model = heq.GradientFlow(WELL, {"u": {"source": "s"}}, parameters)
    grid = heq.Grid(16, "2*pi", boundary=boundary)
    result = simulate(model, grid, "e", t_end=2, tolerance=1e-9)
    assert distance(result.u[-1], np.sin(2) * np.cos(points(grid)) + 0.5) < 1e-8


STIFF = {
    "uniform": ("1e6*(cos(t) - u)", lambda t, x, u: 1e6 * (np.cos(t) - u)),
    "varying": (
        "1e6*(1 + cos(pi*x/6))^4/16*(cos(t) - u)",
        lambda t, x, u: 1e6 * np.cos(np.pi * x / 12) ** 8 * (np.cos(t) - u),
    ),
    "patch": ("1e6*(x < 4.1)*(cos(t) - u)", lambda t, x, u: 1e6 * (x < 4.1) * (np.cos(t) - u)),
    "nonlinear": (
        "1e6*(2 + cos(t + pi*x/6) - u - u^3)",
        lambda t, x, u: 1e6 * (2 + np.cos(t + np.pi * x / 6) - u - u**3),
    ),
    "mean": ("1e6*(cos(t) - mean(u))", lambda t, x, u: 1e6 * (np.cos(t) - u.mean())),
}


@pytest.mark.parametrize(
    ("name", "conserved", "kind"),
    cases(list(itertools.product(STIFF, [False, True], KINDS[::3])), ("varying", False, KINDS[0])),
)
def test_a_stiff_source_costs_few_steps(name, conserved, kind):
    grid, (text, source) = line(kind, 31), STIFF[name]
    lap, x = laplacian(grid), points(grid)
    model = heq.GradientFlow(WELL, {"u": {"conserved": conserved, "source": text}})
    result = simulate(model, grid, bumps(grid), t_end=2)

    def rate(t, u):
        mu = u**3 - u - lap @ u / 4
        return (lap @ mu if conserved else -mu) + source(t, x, u)

    assert distance(result.u[-1], integrate(rate, bumps(grid), 2, method="LSODA")) < 1e-3
    # The local solver does not see a mean, which is a stated limit.
    assert result.steps < 100 or (name, grid.method) == ("mean", "finite_volume")


@slow
@pytest.mark.parametrize("scheme", ["radau3", "lbdf2", "bdf3"])
@pytest.mark.parametrize("name", ["uniform", "varying", "nonlinear"])
def test_a_stiff_source_allows_long_fixed_steps(name, scheme):
    grid, (text, source) = line(points=31), STIFF[name]
    lap, x = laplacian(grid), points(grid)
    model = heq.GradientFlow(WELL, {"u": {"source": text}})
    result = simulate(model, grid, bumps(grid), t_end=2, dt=0.02, scheme=scheme)
    exact = integrate(lambda t, u: u - u**3 + lap @ u / 4 + source(t, x, u), bumps(grid), 2, method="LSODA")
    # The jump within the first step can throw a linear scheme's auxiliary variable off, and the run says so.
    assert distance(result.u[-1], exact) < 1e-2 or (
        scheme == "lbdf2" and "drifted" in result.attrs["warnings"]
    )


@slow
@pytest.mark.parametrize("kind", KINDS[::3])
@pytest.mark.parametrize("power", [1, 2])
def test_a_fast_reversible_reaction(power, kind):
    grid = line(kind, 31)
    lap, start = laplacian(grid), np.array([bumps(grid, 1), bumps(grid, 0.5, -0.3)])
    fields = {
        "a": {"conserved": True, "source": "-r"},
        "b": {"conserved": True, "mobility": 0.1, "source": "r"},
    }
    model = heq.GradientFlow("a^2/2 + b^2/2", fields, definitions={"r": f"1e6*(a^{power} - 2*b)"})
    result = simulate(model, grid, {"a": start[0], "b": start[1]}, t_end=2)

    def rate(t, y):
        reaction = 1e6 * (y[0] ** power - 2 * y[1])
        return lap @ y[0] - reaction, 0.1 * lap @ y[1] + reaction

    assert distance([result.a[-1], result.b[-1]], integrate(rate, start, 2, method="LSODA")) < 1e-3
    # The solver is not told of this total, so it is kept only to the tolerance of the solves.
    assert distance(result.mean_a + result.mean_b, 1.5) < 1.5 * SOLVER_SHARE * DEFAULT_TOLERANCE
    assert result.steps < 100


# Each source, the end time, and its integral up to then
PULSES = {
    "where": ("where(t < 0.73, 1, -2)", 2, 0.73 - 2 * 1.27),
    "min": ("min(t, 0.73)", 2, 0.73**2 / 2 + 0.73 * 1.27),
    "hat": ("max(0, 1 - abs(t - 700.3)*100)*100", 1000, 1),
    "abs": ("abs(t - 0.73)", 2, (0.73**2 + 1.27**2) / 2),
    "mod": ("10*(mod(t, 7.3) < 0.01)", 100, 1.4),
    "floor": ("(-1)^floor(t/0.37)", 2, 0.22),
    "stairs": ("floor(t/0.37)", 2, 0.37 * 10 + 5 * 0.15),
    "late": ("1000*(9000.5 < t < 9000.501)", 1e4, 1),
    "near": ("1000*(abs(t - 9000.5) < 5e-4)", 1e4, 1),
    "squared": ("1000*((t - 9000.5)^2 < 2.5e-7)", 1e4, 1),
    "expanded": ("10*(t^2 - 1400*t + 489999.9975 < 0)", 1000, 1),
    "sine": ("1*(sin(t) > 0.9999)", 100, 16 * 2 * np.arccos(0.9999)),
    "at zero": ("1*(t > 0)", 2, 2),
    "only at zero": ("1*(t <= 0)", 2, 0),
    "at the end": ("1*(t >= 2)", 2, 0),
    "sign": ("sign(t - 0.73)", 2, 0.54),
    "gaussian": ("exp(-((t - 700.3)/0.01)^2)/(0.01*sqrt(pi))", 1000, 1),
    "sech": ("50*sech(100*(t - 700.3))^2", 1000, 1),
    "tanh": ("10*(tanh(100*(t - 700)) - tanh(100*(t - 700.05)))", 1000, 1),
    "lorentzian": ("0.01/pi/((t - 700.3)^2 + 1e-4)", 1000, (np.arctan(70030) + np.arctan(29970)) / np.pi),
    "power of two": ("2^(-((t - 700.3)/0.01)^2)*100", 1000, np.sqrt(np.pi / np.log(2))),
    "train": ("exp(-((mod(t, 100) - 50)/0.01)^2)/(0.01*sqrt(pi))", 1000, 10),
}
SHARP = list(PULSES)[:16]


def accumulate(name, **settings):
    source, t_end, exact = PULSES[name]
    model = heq.GradientFlow("grad2(u)/2", {"u": {"source": source}})
    result = simulate(model, line(), 0, t_end=t_end, **settings)
    return distance(result.u[-1], exact) / max(1, exact), result


@pytest.mark.parametrize("name", cases(PULSES, "mod", "late", "gaussian"))
def test_adaptive_steps_miss_no_pulse(name):
    error, result = accumulate(name, tolerance=1e-6)
    pulses = 10 if name == "train" else 1
    assert error < (1e-8 if name in SHARP else 1e-5) and result.steps < 400 * pulses


@pytest.mark.parametrize(
    ("name", "scheme"), cases(list(itertools.product(SHARP, FIXED)), ("mod", "bdf3"), ("late", "gauss4"))
)
def test_fixed_steps_miss_no_switch(name, scheme):
    """Between switches these sources are at most linear in t, which every scheme integrates exactly."""
    assert accumulate(name, dt=PULSES[name][1] / 20, scheme=scheme)[0] < 1e-7


@slow
@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize(
    "source", ["1*(x < 3*t)", "10*(abs(x - 0.1*(t - 700)) < 0.5)", "exp(-(x - 10*(t - 700))^2)"]
)
def test_a_moving_switch(source, start):
    grid = line()
    x = points(grid)
    t_end, exact = {
        "1*(": (5, 5 - x / 3),
        "10*": (1000, 100 + 0 * x),
        "exp": (1000, np.sqrt(np.pi) / 20 * (erf(x + 7000) - erf(x - 3000))),
    }[source[:3]]
    model = heq.GradientFlow("1e-14*u^2", {"u": {"source": source}})
    result = simulate(model, grid, start, t_end=t_end, tolerance=1e-6)
    assert distance((result.u[-1] - start) / exact, 1) < 1e-4


@slow
@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize(
    ("source", "t_end", "heat"),
    [
        ("1*(x < 3*t)", 5, 12 * (5 - 5.6 / 3)),
        ("exp(-(x + 10 - t)^2)", 30, 12 * np.sqrt(np.pi)),
        ("exp(-(x - 6)^2/4 - ((t - 700)/0.01)^2)", 1000, 0.02 * np.pi),
    ],
    ids=["front", "passing spot", "flash"],
)
def test_heating_a_body_at_rest(source, t_end, heat, start):
    result = simulate(heq.GradientFlow("grad2(u)", {"u": {"source": source}}), line(), start, t_end=t_end)
    assert distance(12 * (result.mean_u[-1] - start) / heat, 1) < 1e-2 and result.steps < 1000


@slow
@pytest.mark.parametrize("when", ["100 + 40*x", 100 + 40 * points(line())], ids=["formula", "array"])
def test_a_pulse_whose_time_differs_from_point_to_point(when):
    model = heq.GradientFlow("1e-14*u^2", {"u": {"source": "100*(abs(t - when) < 0.005)"}}, {"when": when})
    assert distance(simulate(model, line(), 1, t_end=1000).u[-1], 2) < 1e-2


@slow
def test_an_energy_with_a_moving_jump():
    grid = line()
    model = heq.GradientFlow("(1 + (x < 3*t))*u^2/2", {"u": {}})
    result, delay = simulate(model, grid, 1, t_end=4, tolerance=1e-6), points(grid) / 3
    assert distance(result.u[-1] / np.exp(delay - 8), 1) < 1e-4
    assert distance(result.work[-1], 6 * np.exp(-2 * delay).mean()) < 1e-4


@slow
def test_an_energy_that_grows_as_the_root_of_the_time():
    result = simulate(heq.GradientFlow("sqrt(t)*u^2/2", {"u": {}}), line(), 1, t_end=1)
    assert distance(result.u[-1], np.exp(-2 / 3)) < 1e-3 and result.steps < 200


@pytest.mark.parametrize(
    ("scheme", "kind"), cases(list(itertools.product([None, *FIXED], KINDS[::3])), (None, KINDS[0]))
)
def test_the_work_of_a_source_a_ramp_and_a_jump(scheme, kind):
    grid = line(kind)
    mode, k2 = wave(grid, 1)
    model = heq.GradientFlow("grad2(u)/2 + (1 + t + 2*(t > 0.437))*u^2/2", {"u": {"source": "cos(pi*x/6)"}})
    steps = {"scheme": scheme, "dt": 0.002} if scheme else {"tolerance": 1e-8}
    result = simulate(model, grid, mode, t_end=1, **steps)

    def rate(t, y):
        mu = (k2 + 1 + t + 2 * (t > 0.437)) * y[0]
        return 1 - mu, 6 * (mu + y[0] ** 2 / 2), 6 * mu**2

    amplitude, work, heat = integrate(rate, [1.0, 0, 0], 0.437, 1)
    work += 6 * integrate(rate, [1.0, 0, 0], 0.437)[0] ** 2
    tolerance = {"icn": 1e-4, "lbdf2": 1e-4}.get(scheme, 1e-6)
    assert distance(result.u[-1], amplitude * mode) < tolerance
    assert distance(result.work[-1] / work, 1) < tolerance and result.work[0] == 0
    assert distance((result.work[-1] - result.energy[-1] + result.energy[0]) / heat, 1) < tolerance


@slow
@pytest.mark.parametrize("scheme", [None, *FIXED])
def test_a_load_that_jumps_moves_an_equilibrium_field_at_once(scheme):
    grid = line()
    mode, k2 = wave(grid, 1)
    model = heq.GradientFlow(
        "u^2/2 + grad2(w)/2 + w^2/2 - w*(u + (t >= 0.437)*cos(pi*x/6))", {"u": {}, "w": {"equilibrium": True}}
    )
    steps = {"scheme": scheme, "dt": 0.002} if scheme else {"tolerance": 1e-8}
    result = simulate(model, grid, {"u": 0}, t_end=1, snapshots=[0.4365, 0.4375, 1], **steps)
    g, since = 1 / (1 + k2), np.array([0.0005, 0.563])
    u = g / (1 - g) * (1 - np.exp((g - 1) * since))
    assert distance(result.w, np.outer([0, *(g * (1 + u))], mode)) < 1e-6
    assert distance(result.work[-1], -3 * g) < 1e-6


@pytest.mark.parametrize("scheme", cases(["gauss4", "icn", "lbdf2"], "gauss4"))
def test_a_fixed_step_may_lower_the_energy_by_far_more_than_it_had(scheme):
    result = simulate(
        heq.GradientFlow("u^2/2 - 1e3*t*u", {"u": {}}), line(), 0, t_end=1, dt=0.05, scheme=scheme
    )
    assert distance(result.u[-1] / 1e3, np.exp(-1)) < 2e-3


@pytest.mark.parametrize("scheme", cases(["gauss4", "radau5"], "gauss4"))
def test_a_switch_wakes_a_field_that_has_died_away(scheme):
    model = heq.GradientFlow("c^2/2 + grad2(c)/2", {"c": {"source": "t > 200"}})
    result = simulate(model, heq.Grid(8, 1), "sin(2*pi*x)", t_end=201, scheme=scheme)
    assert distance(result.c[-1], 1 - np.exp(-1)) < 1e-4


def test_a_pulse_that_is_centred_on_the_start_costs_no_tiny_steps():
    model = heq.GradientFlow("u^2/2", {"u": {"source": "u + t*tanh(t^2)"}})
    result = heq.simulate(model, heq.Grid(4, 1), 1, t_end=3)
    assert result.mean_u[-1] == pytest.approx(1 + np.log(np.cosh(9)) / 2, rel=1e-4)
    assert result.steps < 60  # It takes 45, and twice as many from a first step of 1e-34.
