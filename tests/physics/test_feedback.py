"""``mu``, ``rate`` and ``inflow``, in sources and in outputs."""

import itertools

import numpy as np
import pytest
from physics.support import KINDS, WELL, bumps, cases, distance, integrate, laplacian, line, simulate, wave
from scipy.linalg import expm

import heqcore as heq

SOFT = "c^2/2 + grad2(c)/4"
ORDERS = {"icn": 2, "ibdf2": 2, "ibdf3": 3, "gauss4": 4, "radau3": 3}


@pytest.mark.parametrize("kind", cases(KINDS, KINDS[0], KINDS[3]))
def test_mu_in_a_source_and_in_outputs(kind):
    grid = line(kind)
    mode, k2 = wave(grid, 2)
    source = "0.5*lap(mu(c)) - 2*(mu(c) - mean(mu(c)))"
    model = heq.GradientFlow(SOFT, {"c": {"conserved": True, "source": source}})
    outputs = {"series": {"power": "mean(mu(c)*rate(c))"}, "derived": {"mu": "mu(c)", "rate": "rate(c)"}}
    result = simulate(model, grid, 1 + mode, t_end=0.3, tolerance=1e-7, **outputs)
    stiffness = 1 + k2 / 2
    decay = stiffness * (1.5 * k2 + 2)
    left = mode * np.exp(-0.3 * decay)
    assert distance(result.c[-1], 1 + left) < 1e-8
    assert distance(result.mu[-1], 1 + stiffness * left) < 1e-7
    assert distance(result.rate[-1], -decay * left) < 1e-6
    assert distance(result.power, -stiffness * decay / 2 * np.exp(-2 * decay * result.time)) < 1e-5


@pytest.mark.parametrize(("kind", "scheme"), cases(itertools.product(KINDS[::3], ORDERS), (KINDS[0], "icn")))
def test_a_chain_of_rates_keeps_the_order_of_a_scheme(kind, scheme):
    grid = line(kind)
    lap = laplacian(grid)
    fields = {"w": {"mobility": 0, "source": "rate(v)^2 - mu(u)"}, "v": {"source": "u*rate(u)"}, "u": {}}
    model = heq.GradientFlow(f"{WELL} + grad2(v)/2 + w^2", fields)

    def rate(_, y):
        u_rate = y[2] - y[2] ** 3 + lap @ y[2] / 4
        v_rate = lap @ y[1] + y[2] * u_rate
        return [v_rate**2 + u_rate, v_rate, u_rate]

    start = np.array([0 * bumps(grid), bumps(grid, 0, 1), bumps(grid)])
    exact, initial = integrate(rate, start, 1), dict(zip(fields, start, strict=True))
    runs = [simulate(model, grid, initial, t_end=1, scheme=scheme, dt=dt) for dt in (1 / 16, 1 / 32)]
    coarse, fine = (distance([run[name][-1] for name in fields], exact) for run in runs)
    assert np.log2(coarse / fine) > ORDERS[scheme] - 0.35
    assert fine < 1e-3
    assert runs[1].energy_law_residual < 1e-9


@pytest.mark.parametrize("kind", cases(KINDS[::3], KINDS[0]))
def test_a_stiff_reaction_in_mu_takes_long_steps(kind):
    grid = line(kind, 64)
    reacting = heq.GradientFlow(WELL, {"u": {"conserved": True, "mobility": 0, "source": "-1e4*mu(u)"}})
    plain = heq.GradientFlow(WELL, {"u": {"mobility": 1e4}})
    found, expected = (simulate(model, grid, bumps(grid), t_end=0.01) for model in (reacting, plain))
    assert distance(found.u[-1], expected.u[-1]) < 1e-3
    assert found.steps < 2 * expected.steps


def test_mu_and_rate_are_those_of_the_models_own_fields():
    """The solver mixes the fields to make their matrix diagonal, and counts a from 300."""
    matrix, grid = np.array([[2, 1], [1, 3]]), line()
    fields = {"a": {}, "b": {"source": "0.5*rate(a) + mu(a)"}}
    model = heq.GradientFlow("(a - 300)^2/2 + b^2", fields, mobility_matrix=matrix.tolist())
    series = {"m": "mean(mu(b))", "r": "mean(rate(b))"}
    result = simulate(model, grid, {"a": 301, "b": 2}, t_end=0.2, tolerance=1e-8, series=series)
    flow = (np.array([[1, 0], [0.5, 1]]) @ -matrix + [[0, 0], [1, 0]]) @ np.diag([1, 2])
    exact = expm(0.2 * flow) @ [1, 2]
    assert distance([result.m[-1], result.r[-1]], [2 * exact[1], (flow @ exact)[1]]) < 1e-7


def test_a_stop_on_a_rate_changes_no_step():
    model, grid = heq.GradientFlow("u[1]^2/2 + u[2]^2", {"u": {"count": 2}}), line()
    stopped = simulate(model, grid, 1, t_end=9, tolerance=1e-7, stop="largest(sum(i, -rate(u[i]))) < 1")
    assert stopped.stopped_at == pytest.approx(np.log(2), rel=1e-6)  # e⁻ᵗ + 2e⁻²ᵗ = 1
    watched, plain = (
        simulate(model, grid, 1, t_end=1, series=series) for series in ({"m": "mean(mu(u[2]))"}, {})
    )
    assert (watched.u == plain.u).all()


WALLS = {
    "value": {"value": {"c": 1}},
    "potential": {"potential": {"c": 1}},
    "flux": {"flux": {"c": "1e5*(1 - mu(c))"}},
}


@pytest.mark.parametrize("kind", cases(WALLS, "potential"))
def test_the_inflow_into_a_deep_slab_is_of_second_order(kind):
    model = heq.GradientFlow("c^2/2", {"c": {"conserved": True}})
    settings = {"walls": {"x_low": WALLS[kind]}, "series": {"J": "inflow(c)"}, "t_end": 1, "tolerance": 1e-7}
    grids = (heq.Grid([n, 2], [10, 3], boundary="no_flux") for n in (80, 160))
    coarse, fine = (abs(simulate(model, grid, 0, **settings).J[-1] - 3 / np.sqrt(np.pi)) for grid in grids)
    assert fine < 3e-3
    assert np.log2(coarse / fine) > 1.8


@pytest.mark.slow
def test_the_inflow_counts_what_a_source_carries_through_a_wall():
    model = heq.GradientFlow("c^2/2", {"c": {"conserved": True, "source": "0.3 - dx(2*c)"}})
    walls = {"x_low": {"value": {"c": 1}}, "x_high": {"flux": {"c": "-c^2"}}}
    series = {"J": "inflow(c)", "gain": "integral(rate(c) - 0.3)"}
    result = simulate(model, line(KINDS[3]), 0.5, walls=walls, series=series, t_end=1)
    assert result.J[0] == pytest.approx(2 * 1 + 0.5 / 0.4 - 0.5**2)
    assert distance(result.J, result.gain) < 1e-12


def test_an_inflow_keeps_to_a_constraint():
    fields = {name: {"conserved": True} for name in "ab"}
    model = heq.GradientFlow(
        "a^2 + b^2", fields, constraints=["a + b == 1"], unknowns={"V": "inflow(a) == 0.1"}
    )
    walls = {"x_low": {"flux": {"a": "V - mu(a)"}}}
    result = simulate(
        model, line(KINDS[3]), {"a": 0.2, "b": 0.8}, walls=walls, t_end=6, series={"J": "inflow(b)"}
    )
    assert distance([result.mean_a[-1], result.J[-1]], [0.25, -0.1]) < 1e-8


REFUSALS = [
    (
        {
            "model.fields.c.bounds": [0, 2],
            "walls.x_low.potential.c": "V",
            "model.unknowns.V": "inflow(c) == 1",
        },
        r"model.unknowns.*needs mu\(c\)",
    ),
    ({"model.fields.c.source": "rate(c)"}, r"fields.c.source.*cycle: rate\(c\) uses rate\(c\)"),
    (
        {"model.fields.c.source": "rate(u)", "model.fields.u.source": "mean(rate(c))"},
        r"cycle: rate\(.\) uses rate\(.\) uses rate",
    ),
    ({"walls.x_low.flux.c": "1 - inflow(c)"}, r"walls.x_low.flux.*cycle: inflow\(c\) uses inflow\(c\)"),
    ({"model.free_energy": "c^2 + P^2 + u*mu(c)"}, "free_energy.*cannot use mu"),
    ({"model.fields.u.mobility": "1 + rate(c)^2"}, "u.mobility.*cannot use mu"),
    ({"walls.x_low.energy": "mu(c)"}, "x_low.energy"),
    ({"model.fields.u.source": "mu(2*c)"}, "mu takes the name of one field"),
    ({"model.fields.u.source": "rate(P)"}, "P is in equilibrium"),
    ({"model.fields.u.source": "log(-mu(c))"}, "source or the flux of u is outside its domain"),
    ({"model.fields.u.source": "mu(c)", "time.scheme": "etdrk4"}, "etdrk4.*cannot take mu"),
    ({"model.unknowns.V": "mean(c)"}, "unknowns.V.*expected an equation"),
    ({"model.unknowns.V": "V == c"}, "unknowns.V.*vary from point to point"),
    ({"model.unknowns.V": "V^2 == -mean(c)"}, "unknowns.V.*no value of V"),
    ({"model.unknowns.V": "inflow(c) == 1"}, "unknowns.V.*no value of V"),
    ({"model.unknowns.c": "c == 1"}, "both a field and an unknown"),
    ({"model.unknowns.time": "time == 1"}, "unknowns.time.*already uses"),
    ({"model.unknowns.V": "V == 1", "output.series.V": "2"}, "series.V.*already uses"),
    ({"model.unknowns.V": "V == mean(mu(c))", "model.free_energy": "c^2 + P^2 + V*u"}, "free_energy.*cannot"),
]


@pytest.mark.parametrize(("changes", "message"), REFUSALS)
def test_refusals(changes, message):
    fields = {"c": {"conserved": True}, "u": {}, "P": {"equilibrium": True}}
    file = {
        "model": {"free_energy": "c^2 + u^2 + P^2", "fields": fields},
        "grid": {"shape": [8], "length": 8, "boundary": "no_flux"},
        "initial": {"c": 1, "u": 1},
        "time": {"t_end": 1},
    }
    with pytest.raises(heq.InputError, match=message):
        heq.run(file, overrides=changes)
