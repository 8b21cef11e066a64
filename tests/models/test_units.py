"""The quadratization has no constant with a unit, so other units give the same numbers."""

import numpy as np
import pytest

import heqcore as heq

WAVES = "0.2*cos(pi*x/4) + 0.25*cos(pi*x/12)"
FLOWS = {
    "faint start": ("cos(3*w)", f"({WAVES})/100", 0),
    "driven from 0": ("cosh(w)", 0, "cos(pi*x/12)"),
    "out of a tail": ("w*log(w)", 1e-10, 0),
}


def in_units(unit, density, start, source, **time):
    model = heq.GradientFlow(
        f"{density} + grad2(w)/2",
        {"u": {"mobility": "unit^2", "source": f"unit*{source}"}},
        {"unit": unit},
        definitions={"w": "u/unit"},
    )
    return heq.simulate(model, heq.Grid(64, 24), f"unit*({start})", t_end=3, **time)


@pytest.mark.parametrize("unit", [1e-15, 1e15])
@pytest.mark.parametrize("flow", FLOWS)
def test_the_constant_under_the_root(flow, unit):
    plain, scaled = (in_units(each, *FLOWS[flow], scheme="gauss6", dt=0.05) for each in (1, unit))
    np.testing.assert_allclose(scaled.u / unit, plain.u, rtol=0, atol=1e-9)
    # A start deep in a tail has so large a constant that the modified energy keeps only five digits.
    name = "energy" if flow == "out of a tail" else "modified_energy"
    np.testing.assert_allclose(scaled[name], plain[name], rtol=1e-9, atol=1e-9)


def test_the_sweeps_of_the_predictor():
    plain, scaled = (in_units(unit, "w^4/4 - w^2/2", WAVES, 0, scheme="icn", dt=0.1) for unit in (1, 1e-15))
    np.testing.assert_allclose(scaled.u / 1e-15, plain.u, rtol=0, atol=1e-12)
    model = heq.GradientFlow("u^2/2 + grad2(u)/2", {"u": {}})
    plain, scaled = (
        heq.simulate(model, heq.Grid(32, 24), f"{unit}*({WAVES})", t_end=3, scheme="icn", dt=0.1)
        for unit in (1, 1e-15)
    )
    assert scaled.iterations == plain.iterations


@pytest.mark.parametrize("unit", [1e-10, 1e10])
def test_a_mobility_matrix_between_fields_of_unlike_units(unit):
    matrix = np.array([[1, 0.3], [0.3, 2]])
    model = heq.GradientFlow(
        "(u/unit)^2/2 + v^2/2",
        {"u": {}, "v": {}},
        {"unit": unit},
        mobility_matrix=(matrix * np.outer([unit, 1], [unit, 1])).tolist(),
    )
    result = heq.simulate(model, heq.Grid(4, 1), {"u": unit, "v": -1}, t_end=1, scheme="gauss6", dt=0.05)
    rates, vectors = np.linalg.eigh(matrix)
    exact = vectors @ (np.exp(-rates) * (vectors.T @ [1, -1]))
    np.testing.assert_allclose([result.mean_u[-1] / unit, result.mean_v[-1]], exact, rtol=1e-8)
