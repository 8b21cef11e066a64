"""A flow that the chosen method or scheme cannot follow stops soon, with its cause and a cure that works."""

import re

import numpy as np
import pytest
from hard_flows import FOURFOLD, run
from independent import simulate

import heqcore as heq

EDGE = r"edge of the (energy's domain|domain of a logarithm, log\((1 - )?c\),) at x = "
VOLUMES = ".*Set grid.method to finite_volume"


@pytest.mark.parametrize(
    ("name", "words"),
    [
        pytest.param("bump", EDGE + VOLUMES, marks=pytest.mark.slow),
        ("layers", EDGE + VOLUMES),
        pytest.param("polymer", EDGE + VOLUMES, marks=pytest.mark.slow),
        ("binary_image", "vanishes on both sides of a jump of c at x = 15,.*nothing would move" + VOLUMES),
        ("slab", "vanishes on both sides of a jump of c at x = 31.875,.*leak" + VOLUMES),
        ("overshoot", r"mobility 1 - c\^2 is negative.* at x = .*max\(1 - c\^2, 0\)"),
        ("anisotropy", r"stalled.*ill-posed.* at x = .*lap\(c\)\^2"),
    ],
)
def test_a_spectral_grid_stops_soon_with_the_cause(name, words):
    result = run(name, method="spectral")
    assert result.status == "diverged"
    assert re.search(words, result.message.item()), result.message.item()
    assert result.iterations < 60_000
    assert np.isfinite(result.c[0]).all() and np.isfinite(result.energy[0])


@pytest.mark.parametrize(
    ("name", "steps", "scheme", "words"),
    [
        ("heat", 5, "radau5", "could not be solved.*" + EDGE + ".*leave out scheme and dt"),
        ("heat", 100, "icn", "stabiliser.*holds the whole flow back.*" + EDGE),
        ("droplet", 100, "bdf3", "stabiliser.*holds the whole flow back.*" + EDGE),
        ("heat_on_1e-4", 100, "lbdf2", "stabiliser.*holds the whole flow back.*" + EDGE),
        ("polymer", 100, "icn", "outside its domain at x = .*too long.*smaller dt"),
        ("rupture", 100, "radau5", "could not be solved. The flow is fastest at x = 30,.*smaller dt"),
        ("rupture", 100, "icn", "negative or undefined at x = .*too long.*smaller dt"),
    ],
)
def test_fixed_steps_that_fail_say_why(name, steps, scheme, words):
    result = run(name, steps=steps, scheme=scheme)
    assert re.search(words, result.message.item()), result.message.item()


def test_the_cures_that_the_messages_give_work():
    for cured in (
        run("overshoot", mobility="max(1 - c^2, 0)", method="spectral"),
        run("anisotropy", FOURFOLD.format(0.2) + " + 0.1*lap(c)^2"),
        run("anisotropy", FOURFOLD.format(0.05)),
    ):
        assert cured.status == "completed"
        assert "ill-posed" not in cured.attrs["warnings"]


@pytest.mark.parametrize("tail", [1e-5, 1e-20])
def test_a_linear_scheme_that_holds_a_tail_back_says_so(tail):
    model = heq.GradientFlow("u*log(u) + v^2/2", {"u": {}, "v": {}})
    start = {"u": tail, "v": "cos(pi*x/4)"}
    result = simulate(model, heq.Grid(8, 8), start, t_end=10, dt=0.1, scheme="lbdf2")
    assert abs(result.u[-1] - 1 / np.e).min() > 0.1
    assert "stabiliser suits the start of u" in result.attrs["warnings"]


def test_a_mobility_matrix_must_stay_dissipative():
    def run_with(matrix):
        model = heq.GradientFlow("(a^2 + b^2)/2", {"a": {}, "b": {}}, mobility_matrix=matrix)
        return simulate(model, heq.Grid(8, 8), {"a": 1, "b": 1}, t_end=10)

    with pytest.raises(heq.InputError, match="symmetric, but its entries for a and b differ"):
        run_with([["a", "a"], ["b", "b"]])
    with pytest.raises(heq.InputError, match="negative eigenvalue at x = 0"):
        run_with([["a", 2], [2, "b"]])
    message = run_with([["a", 0.5], [0.5, "b"]]).message.item()
    assert re.search("negative eigenvalue at x = .*Weaken its entries off the diagonal", message), message
