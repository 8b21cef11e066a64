"""Walls and masks against exact solutions."""

import numpy as np
import pytest
from physics.support import cases, distance, simulate, slow
from scipy.optimize import brentq
from scipy.special import erfc, j0, j1, jn_zeros

import heqcore as heq

DIFFUSION = heq.GradientFlow("c^2/2", {"c": {"conserved": True}})
ENTROPY = heq.GradientFlow("c*log(c)", {"c": {"conserved": True, "mobility": "c"}})
HEAT = heq.GradientFlow("grad2(c)/2", {"c": {}})
VARYING_HEAT = heq.GradientFlow("(1 + x)*grad2(c)/2", {"c": {}})
OPEN = {"value": (DIFFUSION, "value"), "potential": (DIFFUSION, "potential"), "held": (HEAT, "value")}


def line(points, length=1):
    return heq.Grid(points, length, boundary="no_flux")


def disc(points):
    return heq.Grid([points] * 2, 2, -1, "no_flux", mask="x^2 + y^2 < 1")


def errors(model, grids, initial, exact, **settings):
    runs = [simulate(model, grid, initial, tolerance=1e-6, **settings) for grid in grids]
    return [float(abs(run.c[-1] - exact(run)).max()) for run in runs]


def assert_second_order(found, most):
    assert found[1] < most
    assert np.log2(found[0] / found[1]) > 1.8


@pytest.mark.parametrize("kind", OPEN)
def test_diffusion_from_a_reservoir(kind):
    model, key = OPEN[kind]
    grids, walls = [line(64, 10), line(128, 10)], {"x_low": {key: {"c": 1}}}
    assert_second_order(errors(model, grids, 0, lambda r: erfc(r.x / 2), t_end=1, walls=walls), 2.1e-4)


@pytest.mark.parametrize("kind", cases(OPEN, "value"))
def test_diffusion_into_a_disc(kind):
    def exact(run):
        radius = np.hypot(run.x, run.y)
        return 1 - sum(2 / (k * j1(k)) * j0(k * radius) * np.exp(-0.1 * k * k) for k in jn_zeros(0, 20))

    model, key = OPEN[kind]
    found = errors(model, [disc(32), disc(64)], 0, exact, t_end=0.1, walls={"mask": {key: {"c": 1}}})
    assert_second_order(found, 2e-4)


def test_a_mode_decays_in_a_closed_disc():
    k = jn_zeros(1, 1)[0]
    found = errors(
        *(DIFFUSION, [disc(32), disc(128)], lambda x, y: j0(k * np.hypot(x, y))),
        lambda r: j0(k * np.hypot(r.x, r.y)) * np.exp(-0.1 * k * k),
        t_end=0.1,
    )
    assert found[1] < min(1.5e-3, found[0] / 3)


@pytest.mark.parametrize("key", ["value", "potential"])
def test_a_reservoir_does_its_potential_times_the_inflow_as_work(key):
    run = simulate(DIFFUSION, line(32), 0.5, t_end=3, walls={"x_high": {key: {"c": 2}}})
    assert distance(run.work, 2 * (run.mean_c - 0.5)) < 1e-4
    assert (np.diff(run.energy - run.work) < 1e-9).all()


def test_a_reservoir_at_no_potential_does_no_work():
    run = simulate(DIFFUSION, line(32), 0.5, t_end=3, walls={"x_high": {"potential": {"c": 0}}})
    assert abs(run.work[-1]) < 1e-14
    assert run.mean_c[-1] < 1e-3


def test_flow_through_a_slab_settles_at_long_steps():
    walls = {"x_low": {"potential": {"c": 3}}, "x_high": {"potential": {"c": 1}}}
    run = simulate(DIFFUSION, line(32), 0, t_end=1e8, walls=walls)
    assert distance(run.c[-1], 3 - 2 * run.x) < 1e-9
    assert run.work[-1] == pytest.approx(4e8, rel=1e-6)
    assert run.steps < 100


def test_a_flux_adds_its_mass_to_round_off():
    def exact(run):
        return 2 / np.sqrt(np.pi) * np.exp(-(run.x**2) / 4) - run.x * erfc(run.x / 2)

    run = simulate(DIFFUSION, line(128, 10), 0, t_end=1, walls={"x_low": {"flux": {"c": 1}}})
    assert distance(run.c[-1], exact(run)) < 1.2e-4
    assert distance(10 * run.mean_c, run.time) < 1e-14


@pytest.mark.parametrize("strength", cases([0.1, 1, 5], 1))
def test_a_wall_energy_gives_robins_condition(strength):
    k = brentq(lambda k: k * np.tan(k) - strength, 0, 1.57)
    found = errors(
        *(HEAT, [line(64), line(128)], f"cos({k}*x)", lambda r: np.cos(k * r.x) * np.exp(-k * k)),
        t_end=1,
        walls={"x_high": {"energy": f"{strength}*c^2/2"}},
    )
    assert_second_order(found, 2e-5)


@slow
def test_a_very_stiff_wall_energy_acts_as_a_value_and_costs_no_more():
    grid, model = heq.Grid([64, 64], 32, boundary="no_flux"), heq.CahnHilliard(1)
    stiff, held = (
        simulate(model, grid, "0.5*sin(x/3)", t_end=50, walls={"y_low": wall})
        for wall in ({"energy": "1e6*(phi - 1)^2"}, {"value": {"phi": 1}})
    )
    assert stiff.energy[-1] == pytest.approx(float(held.energy[-1]), rel=0.01)
    assert stiff.iterations < 2 * held.iterations


def test_a_value_holds_in_a_gradient_term_that_varies():
    walls = {"x_low": {"value": {"c": 0}}, "x_high": {"value": {"c": 1}}}
    found = errors(VARYING_HEAT, [line(16), line(32)], 0, lambda r: np.log2(1 + r.x), t_end=10, walls=walls)
    assert_second_order(found, 3e-4)


@slow
def test_a_held_beam_bends_as_a_simply_supported_one():
    beam = heq.GradientFlow("lap(c)^2/2 - 24*c", {"c": {}})
    walls = {side: {"value": {"c": 0}} for side in ("x_low", "x_high")}
    found = errors(beam, [line(32), line(64)], 0, lambda r: r.x**4 - 2 * r.x**3 + r.x, t_end=1, walls=walls)
    assert_second_order(found, 2e-4)


@pytest.mark.parametrize(
    ("scheme", "order"), cases([("icn", 2), ("ibdf2", 2), ("ibdf3", 3), ("radau3", 3)], ("icn", 2))
)
def test_a_moving_value_keeps_the_order_in_time(scheme, order):
    grid, walls = line(4), {"x_high": {"value": {"c": "sin(t)^4"}}}
    exact = simulate(HEAT, grid, 0, t_end=1, walls=walls, tolerance=1e-10)
    runs = [simulate(HEAT, grid, 0, t_end=1, walls=walls, scheme=scheme, dt=dt) for dt in (1 / 64, 1 / 128)]
    coarse, fine = (distance(run.c[-1], exact.c[-1]) for run in runs)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.3)
    assert runs[1].work[-1] == pytest.approx(float(exact.work[-1]), rel=1e-3)
    assert runs[1].energy_law_residual < 1e-11


def test_the_work_of_a_moving_value_is_its_force_times_its_speed():
    run = simulate(HEAT, line(64), "cos(x)", t_end=1, walls={"x_high": {"value": {"c": "cos(x)*exp(-t)"}}})
    assert distance(run.c[-1], np.cos(run.x) / np.e) < 2e-5
    assert run.work[-1] == pytest.approx(np.sin(2) / 4 * (1 - np.exp(-2)), rel=1e-3)


@pytest.mark.parametrize("value", cases([0, 1e-9, 3], 0))
def test_a_wall_may_hold_an_entropy_flow_at_any_value(value):
    run = simulate(ENTROPY, line(256, 10), 1, t_end=1, walls={"x_low": {"value": {"c": value}}})
    assert distance(run.c[-1], 1 + (value - 1) * erfc(run.x / 2)) < 3e-3
    assert np.isfinite(run.work).all()


@slow
def test_a_reservoir_fills_a_field_of_force_to_boltzmanns_law():
    model = heq.GradientFlow("c*log(c) + 3*c*x", {"c": {"conserved": True, "mobility": "c"}})
    walls = {"x_high": {"value": {"c": "exp(-3)"}}}
    assert errors(model, [line(32)], 1, lambda r: np.exp(-3 * r.x), t_end=300, walls=walls)[0] < 1e-8


@slow
@pytest.mark.parametrize("key", ["value", "potential"])
def test_coupled_fields_diffuse_from_a_reservoir_by_their_eigenvectors(key):
    fields = {name: {"conserved": True} for name in "ab"}
    model = heq.GradientFlow("(a^2 + b^2)/2", fields, mobility_matrix=[[2, 1], [1, 2]])
    run = simulate(model, line(256, 16), {"a": 0, "b": 0}, t_end=1, walls={"x_low": {key: {"a": 1, "b": 0}}})
    fast, lagging = erfc(run.x / np.sqrt(12)), erfc(run.x / 2)
    assert distance(run.a[-1], (fast + lagging) / 2) < 2e-4
    assert distance(run.b[-1], (fast - lagging) / 2) < 2e-4


@slow
def test_advection_takes_its_inflow_from_the_wall():
    model = heq.GradientFlow("c^2/2", {"c": {"conserved": True, "source": "-4*dx(c)"}})
    walls = {"x_low": {"value": {"c": 0}}, "x_high": {"value": {"c": 1}}}
    found = errors(
        model, [line(64), line(128)], 0, lambda r: np.expm1(4 * r.x) / np.expm1(4), t_end=9, walls=walls
    )
    assert_second_order(found, 2e-4)


@slow
def test_a_potential_is_held_on_a_curved_electrode():
    model = heq.GradientFlow("c^2/2 + c*P - grad2(P)/2", {"c": {"mobility": 0}, "P": {"equilibrium": True}})
    runs = [simulate(model, disc(n), 4, t_end=0, walls={"mask": {"value": {"P": "x*y"}}}) for n in (32, 64)]
    found = [float(abs(r.P[-1] - (1 - r.x**2 - r.y**2 + r.x * r.y)).max()) for r in runs]
    assert found[1] < min(3e-4, found[0] / 3)


@slow
def test_each_member_of_a_family_has_its_own_value():
    model = heq.GradientFlow("sum(i, grad2(eta[i]))", {"eta": {"count": 3}})
    run = simulate(model, line(8), 0, t_end=30, walls={"x_low": {"value": {"eta[2]": -1, "eta": "i^2"}}})
    assert distance(run.mean_eta[-1], [1, -1, 9]) < 1e-6


@slow
@pytest.mark.parametrize("key", ["value", "potential"])
def test_noise_passes_through_a_reservoir_and_keeps_equipartition(key):
    model = heq.GradientFlow("c^2/2", {"c": {"conserved": True, "noise": 0.01}})
    walls = {"x_low": {key: {"c": 0}}}
    run = simulate(model, line(4, 4), 0, t_end=8000, dt=1, walls=walls, snapshots={"every": 2})
    assert distance(run.c.var("snapshot") / 0.01, 1) < 0.12


@slow
def test_invlap_in_a_mask_gives_each_piece_its_own_modes():
    model = heq.GradientFlow("-c*invlap(c)/2", {"c": {"mobility": 0.02}})
    grid = heq.Grid([24, 10], [24, 10], boundary="no_flux", mask="abs(x - 11) > 1")
    mode = "cos(pi*y/10)*where(x < 11, 1, cos(pi*x/12))"
    run = simulate(model, grid, f"(x > 11) + {mode}", t_end=5, tolerance=1e-9)
    level = run.x > 11
    rates = 1 / ((2 * np.sin(np.pi / 20)) ** 2 + level * (2 * np.sin(np.pi / 24)) ** 2)
    assert abs(run.c[-1] - level - (run.c[0] - level) * np.exp(-0.1 * rates)).max() < 1e-8


AT_REST = {
    "moving value": ({"value": {"c": "tanh(t)"}}, 0, 1),
    "high value": ({"value": {"c": "300 + 50*min(t, 1)"}}, "300 + x", 350),
    "pulse": ({"flux": {"c": "t < 1"}}, 0, 1),
    "moving energy": ({"energy": "(c - tanh(t))^2"}, 0, 1),
}


@pytest.mark.filterwarnings("error::heqcore.HeqWarning")
@pytest.mark.parametrize("dt", [None, 0.05])
@pytest.mark.parametrize("kind", cases(AT_REST, "moving value"))
def test_a_driven_flow_comes_to_rest_at_no_energy(kind, dt):
    wall, initial, level = AT_REST[kind]
    run = heq.simulate(HEAT, line(16), initial, t_end=40, dt=dt, walls={"x_low": wall})
    assert distance(run.c[-1], level) < 1e-7
