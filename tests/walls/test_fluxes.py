"""Divergences in sources, and parameters at reservoirs."""

import itertools

import numpy as np
import pytest
from physics.support import cases, distance, simulate, slow
from scipy import ndimage

import heqcore as heq


def line(points, length=1, origin=0, method=None):
    return heq.Grid(points, length, origin, "no_flux", method=method)


def order(errors):
    return np.log2(errors[0] / errors[1])


@pytest.mark.parametrize(("method", "allowed"), [("finite_volume", 0.05), (None, 1e-3)])
def test_drift_in_a_closed_box_keeps_the_mass_and_ends_in_boltzmanns_law(method, allowed):
    model = heq.GradientFlow("c^2/2", {"c": {"conserved": True, "source": "-dx(c*sech(x/sqrt(2))^2)"}})
    run = simulate(model, line(80, 40, -20, method), 1, t_end=5000)
    exact = np.exp(2**0.5 * np.tanh(run.x / 2**0.5))
    assert distance(run.mean_c, 1) < 1e-14
    assert distance(run.c[-1] * exact.mean() / exact, 1) < allowed


def planar_front(points):
    """A dilute alloy with the anti-trapping current, in the frame of the furnace."""
    flux = "D*(1 - p)/2*dx(U) + (1 + 0.7*U)*rate*dx(p)/sqrt(8*grad2(p) + 8e-12)"
    model = heq.GradientFlow(
        "grad2(p)/2 - p^2/2 + p^4/4",
        {
            "p": {"mobility": 0, "source": "rate + V*dx(p)"},
            "c": {"mobility": 0, "source": f"V*dx(c) + 0.7*dx({flux})"},
        },
        {"D": 1.8801, "V": 0.1},
        definitions={
            "U": "(2*c/(1.3 - 0.7*p) - 1)/0.7",
            "rate": "(lap(p) + p - p^3 - 3*(1 - p^2)^2*(U + x/100))/(1 - 0.007*x)",
        },
    )
    layer = "0.3 + 0.7*exp(-V*max(x, 0)/D)"
    initial = {"p": "-tanh(x/sqrt(2))", "c": f"({layer})*(0.65 + 0.35*tanh(x/sqrt(2)))"}
    walls = {"x_high": {"value": {"c": 0.3}}}
    run = simulate(model, line(points, 160, -40), initial, t_end=3000, walls=walls)
    return float(80 * (1 + run.mean_p[-1]) - 40), run.c[-1].sel(x=slice(-40, -10))


def test_an_alloy_front_rests_at_its_solidus_and_leaves_the_nominal_composition():
    (coarse, solid), (fine, _) = planar_front(320), planar_front(640)
    assert abs(coarse) < 1  # The diffusion length is 19.
    assert abs(fine - coarse) < 0.1
    assert distance(solid, 0.3) < 2e-3


FLUXES = [
    "-d{a}({r}*c*(1 + sin(3*{b})))",
    "{r}*d{a}(c)",
    "{r}*lap(c^2 + w)/9",
    "d{a}((1 + c^2)*d{a}(U))*{r}/9",
    "{r}*cos(t)*spread",
    "d{a}(c*d{a}(w))/3",
    "d{a}({r}*d{b}(c))/99",
    "d{a}(rough*d{a}(c))",
    "-d{a}(where({b} < 0.5, c, 2*c^2))/5",
]
STEPS = [{}, {"scheme": "gauss4", "dt": 0.005}, {"scheme": "ibdf2", "dt": 0.002}]


@pytest.mark.parametrize("seed", cases(range(18), 1, 2, 3, 4))
def test_any_divergence_keeps_the_mass_of_each_piece(seed):
    generator, ndim = np.random.default_rng(seed), 1 + seed % 3
    shape, axes = (30, 14, 7)[ndim - 1 : ndim] * ndim, list("xyz"[:ndim])
    inside = generator.random(shape) < 0.65
    terms = [
        term.format(a=generator.choice(axes), b=generator.choice(axes), r=generator.uniform(0.3, 1))
        for term in generator.choice(FLUXES, 3, replace=False)
    ]
    model = heq.GradientFlow(
        "c^2/2 + grad2(w)/20",
        {"c": {"conserved": True, "source": " + ".join(terms)}, "w": {}},
        {"rough": generator.random(shape)},
        definitions={"U": "c + w^2/9", "current": "c*w", "spread": "dx(current)"},
    )
    grid, initial = heq.Grid(shape, 2, boundary="no_flux", mask=inside), {"c": "1 + rand()/2", "w": "x/2"}
    run = simulate(model, grid, initial, t_end=0.02, snapshots=[0, 0.0071, 0.02], **STEPS[seed // 3 % 3])
    labels, count = ndimage.label(inside)
    means = np.array([ndimage.mean(c, labels, range(1, count + 1)) for c in run.c.values])
    assert distance(means, means[0]) < 1e-14
    assert abs(run.c[-1] - run.c[0]).max() > 0.01


WRITTEN_OUT = [
    {"conserved": True, "source": "-2*dx(c)"},
    {"mobility": 0, "source": "dx(dx(c) - 2*c)"},
    {"mobility": 0, "source": "lap(c) - dx(2*c)"},
    {"mobility": 0, "source": "dx(c*dx(log(c) - 2*x))"},
]


@pytest.mark.parametrize("field", WRITTEN_OUT, ids=[field["source"] for field in WRITTEN_OUT])
def test_a_drift_stops_at_a_closed_wall_by_default(field):
    runs = [simulate(heq.GradientFlow("c^2/2", {"c": field}), line(n), 1, t_end=9) for n in (16, 32)]
    errors = [distance(run.c[-1], 2 * np.exp(2 * run.x) / np.expm1(2)) for run in runs]
    assert errors[1] < 1e-3 and order(errors) > 1.8
    assert distance(runs[0].mean_c, 1) < 1e-14
    with pytest.raises(heq.InputError, match=r"grid\.method: .* would pass through a no_flux wall"):
        simulate(heq.GradientFlow("c^2/2", {"c": field}), line(8, method="spectral"), 1, t_end=9)


def test_a_slope_carries_a_field_that_is_not_conserved_through_the_walls():
    model = heq.GradientFlow("grad2(p)/2 + (p^2 - 1)^2/4", {"p": {"source": "dx(p)"}})
    run = simulate(model, line(200, 40, -20, "finite_volume"), "tanh(x/sqrt(2))", t_end=5)
    assert distance(run.p[-1], np.tanh((run.x + 5) / 2**0.5)) < 0.02


# Each has a steady state in which the flux 2 c − c' is 2, and c = 1 + exp(2 x − 2).
OPENINGS = {
    "value": {"x_low": {"value": {"c": "1 + exp(-2)"}}, "x_high": {"value": {"c": 2}}},
    "potential": {"x_low": {"potential": {"c": "1 + exp(-2)"}}, "x_high": {"potential": {"c": 2}}},
    "flux": {"x_low": {"flux": {"c": 2}}, "x_high": {"value": {"c": 2}}},
}


@pytest.mark.parametrize("kind", OPENINGS)
def test_a_drift_passes_an_open_wall(kind):
    model = heq.GradientFlow("c^2/2", {"c": {"conserved": True, "source": "-dx(2*c)"}})
    runs = [simulate(model, line(n), 1, t_end=30, walls=OPENINGS[kind]) for n in (16, 32)]
    errors = [distance(run.c[-1], 1 + np.exp(2 * run.x - 2)) for run in runs]
    assert errors[1] < 2e-3 and order(errors) > 1.8


@pytest.mark.parametrize("source", ["lap(c^2)", "dx(2*c*dx(c))"])
def test_nonlinear_diffusion_drains_through_a_wall_at_which_it_vanishes(source):
    model = heq.GradientFlow("c^2/2", {"c": {"mobility": 0, "source": source}})
    walls = {"x_low": {"value": {"c": 0}}, "x_high": {"value": {"c": 1}}}
    run = simulate(model, line(16), 1, t_end=30, walls=walls)
    assert distance(run.c[-1], run.x**0.5) < 1e-6


def test_an_electrode_does_not_let_the_ions_out():
    model = heq.GradientFlow(
        "c^2/2 - grad2(P)/2", {"c": {"conserved": True, "source": "dx(c*dx(P))"}, "P": {"equilibrium": True}}
    )
    walls = {"x_low": {"value": {"P": 0}}, "x_high": {"value": {"P": 1}}}
    run = simulate(model, line(32), {"c": 1}, t_end=9, walls=walls)
    assert distance(run.mean_c, 1) < 1e-14
    assert distance(run.c[-1], np.exp(-run.x) / -np.expm1(-1)) < 2e-4


@pytest.mark.parametrize(
    "conductivity", ["where(x < 1, 1, 4)", np.repeat([1.0, 4.0], 32)], ids=["test", "array"]
)
def test_a_jump_of_a_coefficient_keeps_the_flux(conductivity):
    model = heq.GradientFlow("c^2/2", {"c": {"mobility": 0, "source": "dx(k*dx(c))"}}, {"k": conductivity})
    walls = {"x_low": {"value": {"c": 0}}, "x_high": {"value": {"c": 5}}}
    run = simulate(model, line(64, 2), 0, t_end=30, walls=walls)
    assert distance(run.c[-1], np.minimum(4 * run.x, 3 + run.x)) < 0.03
    assert simulate(model, heq.Grid(64, 2), 0, t_end=0).attrs["method"] == "finite_volume"


def test_a_divergence_over_a_weight_keeps_the_weighted_mass():
    model = heq.GradientFlow("c^2/2", {"c": {"mobility": 0, "source": "dx(x^2*dx(c))/x^2"}})
    run = simulate(model, line(32, method="finite_volume"), "cos(pi*x)", t_end=2, tolerance=1e-8)
    masses = (run.c * run.x**2).sum("x") / (run.x**2).sum()
    assert distance(masses, masses[0]) < 1e-9
    assert distance(run.c[-1], -6 / np.pi**2) < 1e-3


@slow
def test_a_change_of_variables_keeps_the_divergences():
    fields = {
        "a": {"conserved": True, "source": "-dx(a*b)"},
        "b": {"conserved": True, "source": "lap(a^2)/9"},
    }
    model = heq.GradientFlow("(a^2 + b^2)/2", fields, mobility_matrix=[[2, 1], [1, 2]])
    run = simulate(model, line(16), {"a": 1, "b": "1 + cos(pi*x)"}, t_end=1)
    assert distance([run.mean_a, run.mean_b], 1) < 1e-14
    assert np.ptp(run.a[-1].values) > 0.1


def test_a_flux_on_a_gradient_term_gives_the_exact_slope_and_energy():
    walls = {"x_low": {"flux": {"u": -3}}, "x_high": {"flux": {"u": 3}}}
    run = simulate(heq.GradientFlow("grad2(u)/2", {"u": {}}), line(8), 0, t_end=9, walls=walls)
    assert distance(run.u[-1], 3 * run.x - 1.5) < 1e-8
    assert run.energy[-1] == pytest.approx(4.5)


def in_a_field(potential):
    fields = {"c": {"conserved": True, "mobility": "c"}}
    return heq.GradientFlow("c*log(c) - c + V*c", fields, {"V": potential})


@pytest.mark.parametrize(("form", "bend"), list(itertools.product(["expression", "array"], [0, 3])))
def test_a_reservoir_in_a_field_of_force_is_of_second_order(form, bend):
    errors = []
    for points in (16, 32):
        x = (np.arange(points) + 0.5) / points
        values = 5 * x + bend * x**2
        model = in_a_field(values if form == "array" else f"5*x + {bend}*x^2")
        run = simulate(model, line(points), 1, t_end=50, walls={"x_low": {"value": {"c": 1}}})
        assert run.steps < 80
        assert distance(run.c[-1] * np.exp(values), 1) < 3 / points**2
        fine = (np.arange(10**5) + 0.5) / 10**5
        errors.append(abs(float(run.mean_c[-1]) - np.exp(-5 * fine - bend * fine**2).mean()))
    assert errors[1] < 7e-4 and order(errors) > 1.9


def test_a_flow_between_reservoirs_in_a_field_of_force_is_of_second_order():
    errors, walls = [], {"x_low": {"value": {"c": 1}}, "x_high": {"value": {"c": "2 + V"}}}
    for points in (32, 64):
        run = simulate(in_a_field((np.arange(points) + 0.5) / points), line(points), 1, t_end=50, walls=walls)
        errors.append(distance(run.c[-1], 1 + 2 * np.expm1(-run.x) / np.expm1(-1)))
    assert errors[1] < 1e-3 and order(errors) > 1.8


def test_a_jump_in_an_array_is_not_carried_on_to_the_wall():
    values = np.array([0.0, *[3.0] * 7])
    run = simulate(in_a_field(values), line(8), 1, t_end=99, walls={"x_low": {"value": {"c": 1}}})
    assert distance(run.c[-1], np.exp(-values)) < 1e-6


def test_a_reservoir_sees_the_potential_on_a_charged_wall():
    """With no space charge, the wall's own charge gives P = 2 (1 − x)."""
    fields = {"c": {"conserved": True, "mobility": "c"}, "P": {"equilibrium": True}}
    model = heq.GradientFlow("c*log(c) + c*P - 1e9*grad2(P)/2", fields)
    walls = {"x_low": {"value": {"c": 1}, "energy": "2e9*P"}, "x_high": {"value": {"P": 0}}}
    run = simulate(model, line(16), {"c": 1}, t_end=50, walls=walls)
    assert distance(run.c[-1], np.exp(2 * run.x)) < 1e-5


def test_a_slowly_filled_particle_is_right_between_the_steps():
    energy = "c*log(c) + (1 - c)*log(1 - c) + 4.48*c*(1 - c) + 0.001*grad2(c)"
    model = heq.GradientFlow(energy, {"c": {"conserved": True, "mobility": "c*(1 - c)"}})
    grid, walls = heq.Grid(100, 1, boundary="no_flux"), {"x_high": {"flux": {"c": 1e-3}}}
    run = simulate(model, grid, 0.01, t_end=950, walls=walls)
    assert distance(run.mean_c, 0.01 + 1e-3 * run.time) < 1e-12
