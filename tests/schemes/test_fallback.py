"""Which space a run takes, and that the choice outlasts a restart."""

import json
import re

import numpy as np
import pytest
from hard_flows import BLEND, FLOWS, conserved, run, walled
from harsh import draw
from independent import simulate

import heqcore as heq
from heqcore.runfiles import read_document, resolve
from heqcore.runs import open_result, run_into


def run_file(name, method=None, **time):
    energy, mobility, grid, initial, t_end = FLOWS[name]
    return {
        "model": conserved(energy, mobility).to_spec(),
        "grid": grid.to_spec() | {"method": method},
        "initial": initial,
        "time": {"t_end": t_end, **time},
    }


@pytest.mark.parametrize(("name", "since"), [("heat", "0"), ("slab", "0"), ("polymer", r"2\d\d\.\d+")])
def test_a_fall_back_says_when_and_why(name, since):
    with pytest.warns(heq.HeqWarning) as caught:
        result = heq.run(run_file(name))
    said = json.loads(result.attrs["warnings"])[0]
    assert result.attrs["method"] == "finite_volume" and said in str(caught[0].message)
    assert re.search(f"from t = {since} the run uses finite volumes.* at x = ", said)


@pytest.mark.filterwarnings("error")
def test_finite_volumes_that_were_asked_for_earn_no_warning():
    asked = heq.run(run_file("heat", "finite_volume"))
    assert asked.attrs["method"] == json.loads(asked.attrs["run_file"])["grid"]["method"] == "finite_volume"
    np.testing.assert_array_equal(asked.c, run("heat").c)


@pytest.mark.parametrize("seed", [12, 33, 112, 118, 150, 197])
def test_a_tail_that_is_soon_lifted_stays_on_the_spectral_grid(seed):
    flow = draw(seed)
    result = flow.run()
    assert result.c[0].min() < 1e-9
    assert result.attrs["method"] == "spectral" and flow.error(result) < 1e-4


def test_a_wall_in_the_mobility_lets_nothing_through():
    model = conserved("c^2/2", "where(14 < x < 18, 0, 1)")
    result = simulate(model, walled(64, 32), "exp(-(x - 5)^2/4)", t_end=1e4)
    assert result.attrs["method"] == "finite_volume"
    np.testing.assert_allclose(result.c[-1, :28], result.c[0, :29].mean(), rtol=0.04)
    assert abs(result.c[-1, 36:]).max() < 1e-15


def test_a_smooth_flow_with_a_wide_mobility_is_spectrally_accurate():
    def final(points):
        model = conserved("c^2/2 + grad2(c)/2", "10^(1.5*c)")
        result = simulate(model, heq.Grid(points, "2*pi"), "sin(x)", t_end=0.2, tolerance=1e-10)
        assert result.attrs["method"] == "spectral"
        return result.c[-1].values[:: points // 16]

    errors = [np.abs(final(points) - final(256)).max() for points in (16, 64)]
    assert errors[1] < 1e-5 * errors[0]


def test_a_gradient_term_that_varies_leaves_no_chequerboard():
    """A first derivative cannot see the shortest wave, which here would grow fastest of all."""
    model = conserved(BLEND.replace("grad2(c)", "grad2(c)/(4*c*(1 - c))"), "c*(1 - c)")
    start = "0.4 + 0.05*cos(pi*x/6) + 1e-6*cos(2*pi*x*4/3)"
    even, odd = (simulate(model, heq.Grid(points, 12), start, t_end=100) for points in (32, 33))
    assert even.attrs["method"] == "spectral"
    np.testing.assert_allclose(even.energy[-1], odd.energy[-1], rtol=1e-5)


@pytest.mark.filterwarnings("ignore::heqcore.HeqWarning")
@pytest.mark.parametrize(
    ("name", "method", "time", "stops"),
    [
        ("droplet", "finite_volume", {}, (1, 4, 3)),
        ("droplet", None, {"dt": 0.5, "t_end": 5, "scheme": "gauss4"}, (2, 3)),
        ("binary_image", None, {"dt": 1, "scheme": "ibdf2"}, (1, 40)),
        # Before and after its fall back
        ("polymer", None, {}, (15, 30, 35, 50)),
        # On a spectral grid, with both of its iterations
        ("rupture", None, {}, (10, 20, 20)),
    ],
)
def test_a_stopped_run_resumes_bit_for_bit(tmp_path, interrupt, assert_same, name, method, time, stops):
    spec, out = resolve(read_document(run_file(name, method, **time))), tmp_path / "out.zarr"
    for steps in stops:
        interrupt(spec, out, at=steps)
    run_into(spec, out)
    assert_same(open_result(out), heq.run(spec.run_file(), threads=1))


@pytest.mark.filterwarnings("ignore::heqcore.HeqWarning")
def test_a_sweep_runs_over_the_method(tmp_path):
    sweep = run_file("heat_on_1e-4") | {"sweep": {"grid.method": ["spectral", "finite_volume"]}}
    result = heq.sweep(sweep, output=tmp_path / "sweep.zarr", workers=1)
    errors = abs(result.c.isel(snapshot=-1) - np.exp(-(result.x**2) / 5) / np.sqrt(5) - 1e-4).max("x").values
    assert errors[0] < 1e-5 < errors[1] < 1e-3
    assert result.attrs["method"] == "spectral and finite_volume"


def test_a_wrong_method_is_refused():
    with pytest.raises(heq.InputError, match="unknown method 'fem'; use spectral or finite_volume"):
        heq.Grid(8, 8, method="fem")
    with pytest.raises(heq.InputError, match="dealias is for spectral grids"):
        heq.Grid(8, 8, dealias=True, method="finite_volume")
