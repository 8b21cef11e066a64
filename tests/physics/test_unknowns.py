"""Numbers that an equation fixes at every instant."""

import itertools

import numpy as np
import pytest
from physics.support import WELL, bumps, cases, distance, integrate, laplacian, line, simulate, slow
from physics.test_feedback import ORDERS

import heqcore as heq

KINETICS = {
    "slow": ({"flux": {"c": "sinh(V - mu(c))"}}, np.arcsinh(0.5)),
    "fast": ({"flux": {"c": "1e6*sinh(V - c)"}}, 5e-7),
    "potential": ({"potential": {"c": "V"}}, 0),
    "value": ({"value": {"c": "V"}}, 0),
}


def slab(points):
    return heq.Grid(points, 1, boundary="no_flux")


@pytest.mark.parametrize("kind", cases(KINETICS, "slow"))
def test_the_voltage_of_a_slab_at_constant_current(kind):
    model = heq.GradientFlow("c^2/2", {"c": {"conserved": True}}, unknowns={"V": "inflow(c) == 0.5"})
    wall, loss = KINETICS[kind]
    runs = [simulate(model, slab(n), "x^2/4", walls={"x_high": wall}, t_end=100) for n in (16, 32)]
    coarse, fine = (abs(run.V[-1] - (50.25 + loss)) for run in runs)
    assert fine < 3e-4
    assert np.log2(coarse / fine) > 1.9
    assert distance(runs[1].mean_c - runs[1].mean_c[0], runs[1].time / 2) < 1e-7
    assert runs[1].steps < 40


@slow
def test_a_changing_current_through_a_fast_wall():
    """Diffusion is so quick that c is uniform. The steps must still follow its mean, and a reversal."""
    current = "where(t < 3, exp(t), -1/t^2)"
    fields = {"c": {"conserved": True, "mobility": 1e7}}
    model = heq.GradientFlow("c^2/2", fields, unknowns={"V": f"inflow(c) == {current}"})
    result = simulate(
        model, slab(16), "1 + x", walls={"x_high": {"flux": {"c": "1e7*(V - mu(c))"}}}, t_end=50
    )
    t = result.time[1:]
    assert distance(result.V[1:], np.where(t < 3, 0.5 + np.exp(t), 0.5 + np.exp(3) + 1 / t - 1 / 3)) < 1e-3


@pytest.mark.parametrize(
    ("place", "scheme"),
    cases(itertools.product(("energy", "source"), ORDERS), ("energy", "gauss4"), ("source", "ibdf2")),
)
def test_an_unknown_keeps_the_order_of_a_scheme(place, scheme):
    grid = line()
    lap = laplacian(grid)
    if place == "energy":  # A strain under a rising stress
        unknowns = {"e": "mean((2 + u)*(e - u/3)) == sin(t)"}
        model = heq.GradientFlow(f"{WELL} + (2 + u)*(e - u/3)^2/2", {"u": {}}, unknowns=unknowns)
    else:
        model = heq.GradientFlow(
            WELL, {"u": {"source": "e*(2 + u)"}}, unknowns={"e": "mean(rate(u)) == sin(t)"}
        )

    def solved(t, u):
        plain = u - u**3 + lap @ u / 4
        if place == "source":
            e = (np.sin(t) - plain.mean()) / (2 + u.mean())
            return e, plain + e * (2 + u)
        e = (np.sin(t) + np.mean((2 + u) * u / 3)) / (2 + u.mean())
        return e, plain - (e - u / 3) ** 2 / 2 + (2 + u) * (e - u / 3) / 3

    exact = integrate(lambda t, u: solved(t, u)[1], bumps(grid), 1)
    runs = [simulate(model, grid, bumps(grid), t_end=1, scheme=scheme, dt=dt) for dt in (1 / 16, 1 / 32)]
    coarse, fine = (distance(run.u[-1], exact) for run in runs)
    assert np.log2(coarse / fine) > ORDERS[scheme] - 0.35
    assert abs(runs[1].e[-1] - solved(1, exact)[0]) < 10 * fine < 1e-2
    assert runs[1].energy_law_residual < 1e-9


def test_a_load_works_through_its_strain():
    model = heq.GradientFlow("u^2/2 + (e - u)^2/2", {"u": {}}, unknowns={"e": "mean(e - u) == 2"})
    result = simulate(model, line(), 0, t_end=3, tolerance=1e-6)
    assert distance(result.e, 4 - 2 * np.exp(-result.time)) < 1e-5
    assert distance(result.work / (12 * 2), result.e - 2) < 2e-5


@slow
def test_the_speed_of_a_frame_that_follows_a_front():
    fields = {"u": {"source": "V*dx(u) + 0.2*(1 - u^2)"}}
    model = heq.GradientFlow("(u^2 - 1)^2/4 + grad2(u)/4", fields, unknowns={"V": "mean(rate(u)) == 0"})
    result = simulate(model, heq.Grid(128, 24, -12, "no_flux"), "-tanh(x/2)", t_end=100)
    assert result.V[-1] == pytest.approx(0.2, rel=1e-5)
    assert distance(result.u[-1], -np.tanh(result.x)) < 1e-5


@pytest.mark.parametrize("unit", cases([1e-21, 1.0, 1e12], 1e-21))
def test_two_unknowns_far_from_0_in_any_unit(unit):
    unknowns = {"a": "sinh(20*(a/unit - 3.4)) == mean(u)", "b": "log(b) == a/unit"}
    model = heq.GradientFlow("u^2/2", {"u": {}}, {"unit": unit}, unknowns=unknowns)
    result = simulate(model, line(), 5, t_end=1)
    assert distance(result.a / unit, 3.4 + np.arcsinh(result.mean_u) / 20) < 1e-12
    assert distance(np.log(result.b), result.a / unit) < 1e-12


def test_a_root_is_found_where_0_has_no_slope():
    model = heq.GradientFlow("u^2/2", {"u": {}}, unknowns={"R": "R^2 == mean(u)"})
    result = simulate(model, line(), 4, t_end=1)
    assert distance(result.R, np.sqrt(result.mean_u)) < 1e-12


CELL = {
    "model": {
        "free_energy": "c*log(c) + (e - c)^2/2",
        "fields": {"c": {"conserved": True, "mobility": "c"}},
        "parameters": {"I": 0.1},
        "unknowns": {"V": "inflow(c) == I", "e": "mean(e - c) == 0"},
    },
    "grid": {"shape": [12, 4], "length": 1, "boundary": "no_flux"},
    "walls": {"x_low": {"flux": {"c": "sqrt(c)*sinh(V - mu(c))"}}},
    "initial": "0.2 + 0.1*y",
    "time": {"t_end": 2},
}


@slow
@pytest.mark.parametrize("time", [{}, {"time.scheme": "ibdf2", "time.dt": 0.05}])
def test_a_run_goes_on_bit_for_bit(time, tmp_path):
    whole = heq.run(CELL, overrides=time)
    heq.run(CELL, tmp_path / "run.zarr", overrides=time | {"time.stop": "e > 0.35"})
    continued = heq.run(CELL, tmp_path / "run.zarr", overrides=time)
    assert (continued.c[-1] == whole.c[-1]).all()
    assert continued.V[-1] == whole.V[-1]
    assert heq.run(heq.run_file(continued)).V[-1] == whole.V[-1]


@slow
def test_a_sweep_records_the_unknowns(tmp_path):
    result = heq.sweep(
        CELL | {"sweep": {"model.parameters.I": [0.1, 0.2]}}, output=tmp_path / "s.zarr", workers=1
    )
    assert distance(result.e.isel(time=-1), [0.45, 0.65]) < 1e-7
