"""Equations among the fields at each point, against exact solutions."""

import numpy as np
import pytest
from physics.support import cases, distance, line, points, simulate, slow

import heqcore as heq

PLANE = heq.Grid((24, 24), 2 * np.pi)
ANGLE = "sin(x)*cos(y)"
ON_THE_CIRCLE = {"a": f"cos({ANGLE})", "b": f"sin({ANGLE})"}
HARMONIC = heq.GradientFlow("(grad2(a) + grad2(b))/2", {"a": {}, "b": {}}, constraints=["a^2 + b^2 == 1"])


def pair(conserved):
    """With b = 1 − 2a the energy is |∇a|², and a's mobility 3/7. Off the constraint it has no lower bound."""
    fields = {"a": {"conserved": conserved}, "b": {"conserved": conserved, "mobility": 3}}
    return heq.GradientFlow("-dx(a)*dx(b)/2", fields, constraints=["2*a + b == 1"])


def pair_error(conserved, **time):
    grid, start = line(points=16, length=np.pi), {"a": "0.3 + 0.1*cos(2*x)", "b": "0.4 - 0.2*cos(2*x)"}
    rate = 6 / 7 * (16 if conserved is True else 4)
    time = {key: value / rate if key == "dt" else value for key, value in time.items()}
    result = simulate(pair(conserved), grid, start, t_end=1 / rate, **time)
    assert distance(2 * result.a + result.b, 1) < 1e-14
    assert result.max_energy_rise <= 0
    return distance(result.a[-1], 0.3 + 0.1 * np.cos(2 * points(grid)) / np.e)


@pytest.mark.parametrize("conserved", [False, True, "mean"])
def test_a_linear_constraint_gives_the_projected_flow(conserved):
    assert pair_error(conserved, tolerance=1e-8) < 1e-9
    assert pair_error(conserved, scheme="etdrk4", dt=0.1) < 1e-9


@pytest.mark.parametrize(
    ("conserved", "scheme", "order"),
    cases([(True, "gauss4", 4), (False, "lcn", 2), (True, "bdf3", 3)], (True, "gauss4", 4)),
)
def test_its_order(conserved, scheme, order):
    coarse, fine = (pair_error(conserved, scheme=scheme, dt=dt) for dt in (1 / 16, 1 / 32))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.2)


def test_a_source_is_projected_with_the_mobilities():
    fields = {"a": {"source": 1}, "b": {"mobility": 3}}
    model = heq.GradientFlow("grad2(a) + grad2(b)", fields, constraints=["a + b == 1"])
    result = simulate(model, line(points=4), {"a": 0, "b": 1}, t_end=1)
    assert distance(result.a[-1], 0.75) + distance(result.b[-1], 0.25) < 1e-12


def test_mobilities_that_vary_give_the_replicator_equation():
    fields = {"p": {"count": 3, "mobility": "p[i]"}}
    model = heq.GradientFlow("sum(i, i*p[i])", fields, constraints=["sum(i, p[i]) == 1"])
    result = simulate(model, line(points=4), {"p": "i/6"}, t_end=2, tolerance=1e-7)
    weights = np.arange(1, 4) * np.exp(-2 * np.arange(1, 4))
    assert distance(result.p[-1, :, 0], weights / weights.sum()) < 1e-7


@slow
def test_a_family_keeps_its_sum_and_its_modes_decay_alike():
    model = heq.GradientFlow(
        "-sum(i, sum(j, (j > i)*dx(p[i])*dx(p[j])))", {"p": {"count": 7}}, constraints=["sum(i, p[i]) == 1"]
    )
    result = simulate(
        model, line(length=2 * np.pi), {"p": "1/7 + (i - 4)*cos(x)/50"}, t_end=1, tolerance=1e-7
    )
    assert distance(result.p[-1] - 1 / 7, (result.p[0] - 1 / 7) / np.e) < 1e-8


def circle_error(**settings):
    series = {"gap": "largest(abs(a^2 + b^2 - 1))", "error": f"largest(abs(b - sin({ANGLE}*exp(-2*t))))"}
    result = simulate(HARMONIC, PLANE, ON_THE_CIRCLE, t_end=0.5, series=series, **settings)
    assert result.gap.max() < 1e-14
    assert result.max_energy_rise <= 0
    return float(result.error[-1])


def test_a_unit_vector_turns_by_the_heat_equation():
    assert circle_error(tolerance=1e-6) < 1e-7


@pytest.mark.parametrize(
    ("scheme", "order"), cases([("gauss4", 4), ("lcn", 2), ("ibdf2", 2), ("radau3", 3)], ("lcn", 2))
)
def test_the_order_on_a_curved_constraint(scheme, order):
    coarse, fine = (circle_error(scheme=scheme, dt=dt, times=[0, 0.5]) for dt in (1 / 40, 1 / 80))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.3)


@slow
@pytest.mark.parametrize("scheme", ["gauss2", "radau3", "lcn"])
def test_the_energy_falls_on_a_curved_constraint_at_any_step(scheme):
    result = simulate(HARMONIC, PLANE, ON_THE_CIRCLE, t_end=12, dt=4, scheme=scheme, times=[0, 4, 8, 12])
    assert (np.diff(result.energy) < 0).all()
    assert distance(result.a**2 + result.b**2, 1) < 1e-14


@slow
def test_a_stiff_penalty_in_place_of_the_constraint_takes_long_steps_too():
    model = heq.GradientFlow("(grad2(a) + grad2(b))/2 + 1e6/4*(a^2 + b^2 - 1)^2", {"a": {}, "b": {}})
    series = {"error": f"largest(abs(b - sin({ANGLE}*exp(-2*t))))"}
    result = simulate(model, PLANE, ON_THE_CIRCLE, t_end=1, series=series)
    assert result.error.max() < 1e-4
    assert result.steps < 40


@slow
def test_a_mixture_that_is_zero_by_symmetry_does_not_set_the_steps():
    energy, fields = "sum(i, p[i]^2*(1 - p[i])^2 + grad2(p[i]))", {"p": {"count": 12}}
    model = heq.GradientFlow(energy, fields, constraints=["sum(i, p[i]) == 1"])
    result = simulate(model, heq.Grid((32, 32), 32), {"voronoi": 10}, t_end=2)
    assert distance(result.p[-1, 10], result.p[-1, 11]) < 1e-12
    assert result.steps < 60


def test_the_energy_need_be_well_posed_only_on_the_range_of_a_matrix():
    matrix = [[1, -1], [-1, 1]]
    model = heq.GradientFlow("-dx(a)*dx(b)/2", {"a": {}, "b": {}}, mobility_matrix=matrix)
    start = {"a": "cos(x)", "b": "1 - cos(x)"}
    result = simulate(model, line(length=2 * np.pi), start, t_end=1, tolerance=1e-7)
    assert distance(result.a[-1], result.a[0] / np.e) < 1e-7


RUN = """model:
  free_energy: {energy}
  fields:
    a: {a}
    b: {b}
  constraints:
    - {constraint}
grid: {{shape: 8, length: 1, dealias: {dealias}}}
initial: {{a: 1, b: {start}}}
time: {{t_end: 1, {time}}}
"""
SOUND = {"energy": "grad2(a) + grad2(b)", "a": "{}", "b": "{}", "constraint": "a + b == 1"}
SOUND |= {"dealias": "false", "start": 0, "time": ""}
CIRCLE, CONSERVED = {"constraint": "a^2 + b^2 == 1"}, {"a": "{conserved: true}", "b": "{conserved: true}"}


@pytest.mark.parametrize(
    ("changes", "line_number", "words"),
    [
        ({"start": 0.01}, 9, r"breaks the constraint a \+ b == 1 by 0.01 at x"),
        (CIRCLE | {"start": "x"}, 9, "breaks the constraint"),
        ({"constraint": "a + b <= 1"}, 7, "an equation such as.*bounds"),
        ({"constraint": "a + b = 1"}, 7, "an equation such as"),
        ({"constraint": "a + q == 1"}, 7, "q"),
        ({"constraint": "a + b == 1 + t"}, 7, "a derivative, a mean or t"),
        ({"constraint": "dx(a) == b"}, 7, "a derivative, a mean or t"),
        ({"constraint": "x == 1"}, 7, "depends on no field"),
        ({"a": "{conserved: true}"}, 7, "conserved alike"),
        ({"b": "{equilibrium: true}"}, 7, "b is in equilibrium"),
        (CIRCLE | CONSERVED, 7, "must be linear"),
        ({"energy": "dx(a)*dx(b)"}, 2, "can be negative even where"),
        ({"a": "{noise: 1}", "time": "dt: 1"}, 4, "the same noise"),
        (CIRCLE | {"a": "{noise: 1}", "b": "{noise: 1}", "time": "dt: 1"}, 4, "no nonlinear constraint"),
        (CIRCLE | {"time": "scheme: etdrk4"}, 10, "cannot keep a nonlinear constraint"),
        (CIRCLE | {"dealias": "true"}, 8, "dealiasing"),
    ],
)
def test_refusals_name_their_line(tmp_path, changes, line_number, words):
    (path := tmp_path / "run.yaml").write_text(RUN.format(**SOUND | changes))
    with pytest.raises(heq.InputError, match=rf"run.yaml\D+{line_number}\b.*{words}"):
        heq.run(path)
