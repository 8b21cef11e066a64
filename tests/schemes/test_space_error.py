"""A run finds the grid that it needs."""

import json
import re
import threading
import warnings

import numpy as np
import pytest
from scipy.special import erfc

import heqcore as heq
from heqcore.runfiles import read_document, resolve
from heqcore.runs import StoppedError, open_result, run_into
from heqcore.schemes import Integrator

pytestmark = pytest.mark.filterwarnings("ignore::heqcore.HeqWarning")

# Each of its two fronts moves at 3 h ε/√2.
FRONT = {
    "model": {
        "free_energy": "0.02^2/2*grad2(u) + (u^2-1)^2/4 - h*u",
        "parameters": {"h": 3e-4},
        "fields": {"u": {}},
    },
    "grid": {"shape": [96], "length": 2, "origin": -1},
    "initial": "tanh((0.3-abs(x))/0.0283)",
    "time": {"t_end": 20000, "stop": "steady"},
    "output": {"series": {"w": "integral((u+1)/2)"}},
}
GROWTH = 2 * 3 * 3e-4 * 0.02 / np.sqrt(2) * 20000
DROPLET = {
    "model": {"name": "allen_cahn", "epsilon": 0.02},
    "grid": {"shape": [48, 48], "length": 2, "origin": -1},
    "initial": "tanh((0.6-hypot(x,y))/(sqrt(2)*0.02))",
    "time": {"t_end": 300},
    "output": {"times": {"every": 5}, "series": {"area": "integral((phi+1)/2)"}},
}
# It loses its area at the rate 2π ε².
LOST_AREA = 2 * np.pi * 0.02**2 * 300


def run(run_file, **overrides):
    return heq.run(run_file, overrides={key.replace("__", "."): value for key, value in overrides.items()})


def doubts(result):
    return json.loads(result.attrs["warnings"])


def change(series):
    return float(series[-1] - series[0])


def test_a_front_does_not_pin_and_the_run_says_so_once():
    result = run(FRONT)
    assert result.status == "completed" and np.isnan(result.stopped_at)
    assert change(result.w) == pytest.approx(GROWTH, rel=0.02)
    assert result.sizes["x"] == 96 and int(result.computed_on.item().split()[0]) > 96
    assert 0 < result.space_error <= 0.05
    (warning,) = doubts(result)
    assert "96 points are too few" in warning and "grid.refine" in warning
    np.testing.assert_array_equal(result.u[0], np.tanh((0.3 - abs(result.x)) / 0.0283))


def test_a_droplet_vanishes_in_time():
    result = run(DROPLET, time__t_end=3000)
    assert result.time[(result.area < 1e-4).argmax("time")] == pytest.approx(450, rel=0.03)


def test_a_droplet_on_finite_volumes():
    result = run(DROPLET, grid__method="finite_volume", grid__shape=[80, 80])
    assert -change(result.area) == pytest.approx(LOST_AREA, rel=0.05)


def test_a_crystal_has_its_energy():
    grid = heq.Grid([32, 32], ["32*pi/sqrt(3)", "16*pi"])
    seed = "0.285+0.3*exp(-((x-29)^2+(y-25)^2)/40)*(cos(sqrt(3)/2*x)*cos(y/2)-0.5*cos(y))"
    result = run(
        {"model": {"name": "phase_field_crystal", "a": 0.325}, "grid": grid.to_spec(), "initial": seed},
        time__t_end=300,
    )
    assert result.energy[-1] == pytest.approx(67.64, abs=0.02)
    np.testing.assert_allclose(result.phi.mean(["x", "y"]), float(result.phi[0].mean()), rtol=1e-12)


@pytest.mark.slow
def test_an_alloy_reaches_its_common_tangent():
    energy = (
        "((1-C)*HA + C*HB)*f^3*(10-15*f+6*f^2) + ((1-C)*WA + C*WB)/2*f^2*(1-f)^2"
        " + R*T/Vm*(C*log(C)+(1-C)*log(1-C)) + ((1-C)*kA + C*kB)/2*grad2(f)"
    )
    parameters = {
        **{"R": 8.314, "Vm": 7.42, "LA": 2350, "LB": 1728, "TA": 1728, "TB": 1358, "d": 7.5e-6},
        **{"T": "(LA+LB)*TA*TB/(LA*TB+LB*TA)", "HA": "LA*(T-TA)/TA", "HB": "LB*(T-TB)/TB"},
        **{"kA": "6*3.7e-5*d", "kB": "6*2.9e-5*d", "WA": "6*3.7e-5/d", "WB": "6*2.9e-5/d"},
    }
    fields = {
        "f": {"mobility": "TA*0.33/(6*LA*d)"},
        "C": {"conserved": True, "mobility": "(1e-5*(1-f) + 1e-9*f)*C*(1-C)*Vm/(R*T)"},
    }
    model = heq.GradientFlow(energy, fields=fields, parameters=parameters)
    grid = heq.Grid(400, 2e-3, boundary="no_flux")
    last = heq.simulate(model, grid, {"f": "x < 1e-3", "C": 0.5}, t_end=1e5).isel(snapshot=-1, time=-1)
    assert [last.C[0], last.C[-1]] == pytest.approx([0.46503, 0.53497], abs=3e-4)
    assert last.mean_f == pytest.approx(0.5, abs=3e-3)


@pytest.mark.slow
def test_a_jump_in_orientation_takes_finite_volumes():
    energy = (
        "0.015^2/2*grad2(f) + f^4/4 - f^3/2 + f^2/4 - (f^3/3 - f^4/2 + f^5/5)"
        " + f^2*(0.01*sqrt(grad2(th) + 1e-6) + 0.008^2/2*grad2(th))"
    )
    mobility = "100/(f^2*(1 + exp(-800*sqrt(grad2(th)+1e-12))*124999))"
    model = heq.GradientFlow(energy, fields={"f": {"mobility": 10}, "th": {"mobility": mobility}})
    result = heq.simulate(model, heq.Grid(160, 1, boundary="no_flux"), {"f": 1, "th": "x < 0.5"}, t_end=0.2)
    assert result.attrs["method"] == "finite_volume"
    assert result.f[-1].min() == pytest.approx(0.4807, abs=0.05 * (1 - 0.4807))
    assert result.th.min() > -1e-6 and result.th.max() < 1 + 1e-6


@pytest.mark.parametrize("time", [{"grid__refine": False}, {"time__dt": 5.0, "time__scheme": "radau3"}])
def test_a_grid_that_is_kept_gets_a_warning_with_a_shape_that_suffices(time):
    kept = run(DROPLET, **time)
    assert kept.computed_on == "48 × 48 spectral" and kept.space_error > 0.05
    assert -change(kept.area) < 0.8 * LOST_AREA
    shape = json.loads(re.search(r"too coarse.*grid.shape of (\[.*?\])", doubts(kept)[0])[1])
    again = run(DROPLET, grid__shape=shape, **time)
    assert -change(again.area) == pytest.approx(LOST_AREA, rel=0.05) and not doubts(again)


def test_fixed_steps_refine_if_asked():
    result = run(DROPLET, time__dt=5.0, time__scheme="radau3", grid__refine=True)
    assert -change(result.area) == pytest.approx(LOST_AREA, rel=0.05)


def test_a_tighter_tolerance_gives_a_smaller_error():
    on_volumes = {"grid__method": "finite_volume", "grid__shape": 200, "time__t_end": 5000}
    exact = change(run(FRONT, grid__shape=512, time__t_end=5000).w)
    for tolerance in (0.05, 0.002):
        assert change(run(FRONT, grid__tolerance=tolerance, **on_volumes).w) == pytest.approx(
            exact, 2 * tolerance
        )


@pytest.mark.parametrize("initial", ["0.1*randn()", "2*(abs(x - 32) < 10) - 1"])
def test_a_rough_start_forces_no_finer_grid(initial):
    model = heq.GradientFlow("(u^2-1)^2/4 + grad2(u)/2", fields={"u": {"conserved": True}})
    result = heq.simulate(model, heq.Grid([80, 80], 64), initial, t_end=100)
    assert result.computed_on == "80 × 80 spectral" and not doubts(result)


def test_thermal_noise_is_never_refined():
    result = run(
        DROPLET,
        model={"free_energy": "grad2(phi)/2e4", "fields": {"phi": {"noise": 1e-3}}},
        time={"t_end": 5, "dt": 0.5},
        grid__refine=True,
    )
    assert result.computed_on == "48 × 48 spectral" and not doubts(result)


def test_an_array_parameter_and_a_family_follow():
    x = np.linspace(-1, 1, 96, endpoint=False)
    model = heq.GradientFlow(
        "sum(i, 0.02^2/2*grad2(u[i]) + (u[i]^2-1)^2/4 - i*h*u[i])",
        fields={"u": {"count": 2}},
        parameters={"h": np.full(96, 1.5e-4)},
    )
    start = np.tile(np.tanh((0.3 - abs(x)) / 0.0283), (2, 1))
    result = heq.simulate(model, heq.Grid(96, 2, -1), start, t_end=20000)
    np.testing.assert_allclose(result.mean_u[-1] - result.mean_u[0], [GROWTH / 2, GROWTH], rtol=0.03)


@pytest.mark.parametrize("as_image", [False, True])
def test_a_mask_keeps_the_area_of_its_wall(as_image):
    grid = heq.Grid([24, 24], 2.4, -1.2, "no_flux")
    mask = np.hypot(*grid.mesh().values()) < 1 if as_image else "hypot(x, y) < 1"
    model = heq.GradientFlow("u^2/2", fields={"u": {"conserved": True, "mobility": 0.01}})
    result = heq.simulate(
        model,
        heq.Grid([24, 24], 2.4, -1.2, "no_flux", mask=mask, tolerance=0.02),
        0,
        t_end=1,
        walls={"mask": {"flux": {"u": 1}}},
        series={"total": "integral(u)"},
    )
    assert result.status == "completed" and int(result.computed_on.item().split()[0]) > 24
    assert result.total[-1] == pytest.approx(2 * np.pi, rel=0.02)
    np.testing.assert_array_equal(np.isfinite(result.u[-1]), np.hypot(*grid.mesh().values()) < 1)


@pytest.mark.parametrize("points", [24, 96])
def test_the_first_thin_layer_at_a_wall_counts_against_the_whole_motion(points):
    model = heq.GradientFlow("u^2/2", fields={"u": {"conserved": True, "mobility": 0.01}})
    grid, walls = heq.Grid(points, 2.4, boundary="no_flux"), {"x_low": {"potential": {"u": 1}}}
    result = heq.simulate(model, grid, 0, t_end=1, walls=walls)
    exact = erfc(result.x / 0.2)
    assert abs(result.u[-1] - exact).sum() < 0.05 * exact.sum()
    assert int(result.computed_on.item().split()[0]) <= 96


def test_a_trial_on_a_faint_pattern_does_not_excuse_the_grown_one():
    """While the flow is nearly linear, any grid that holds its waves is exact."""
    model = heq.GradientFlow("(u + lap(u))^2/2 - 0.289*u^2/2 + u^4/4", fields={"u": {"conserved": True}})
    seed = "0.27 + 0.3*exp(-((x - 14)^2 + (y - 12)^2)/30)*(cos(sqrt(3)/2*x)*cos(y/2) - cos(y)/2)"
    coarse, fine = (
        heq.simulate(model, heq.Grid(shape, [29.02, 25.13]), seed, t_end=33.5).u.values
        for shape in ([12, 10], [60, 50])
    )
    first, last = fine[[0, -1], ::5, ::5]
    assert abs(coarse[-1] - last).mean() < 0.05 * abs(last - first).mean()


def test_a_series_that_is_added_later_comes_from_the_finer_grid():
    output = {"times": [0, 150, 300], "snapshots": [0, 150, 300]}
    heq.run(DROPLET | {"output": output}, "out.zarr")
    series = {"total": "integral(0.02^2/2*grad2(phi) + (phi^2 - 1)^2/4)"}
    added = heq.run(DROPLET | {"output": output | {"series": series}}, "out.zarr")
    np.testing.assert_allclose(added.total, added.energy, rtol=1e-6)


def test_a_stop_is_found_on_the_finer_grid():
    result = run(DROPLET, time__stop="area < 0.6", time__t_end=1000)
    assert result.stopped_at == pytest.approx(300 * (result.area[0].item() - 0.6) / LOST_AREA, rel=0.03)


def test_a_grid_that_does_not_fit_ends_the_run_and_keeps_what_came_before(monkeypatch):
    enough = 1.2 * resolve(read_document(DROPLET)).memory_bytes()

    def check_fit(needed, what, *_):
        if needed > enough:
            raise heq.InputError(f"{what} needs more memory than there is")

    monkeypatch.setattr("heqcore.machine.check_fit", check_fit)
    result = run(DROPLET)
    assert result.status == "diverged" and np.isfinite(result.area[0])
    assert re.search(
        r"a grid of shape \d+ × \d+ needs more memory.*grid.refine to false", result.message.item()
    )


@pytest.mark.parametrize("steps", [3, 20, 30])
def test_a_run_resumes_bit_for_bit_across_a_change_of_grid(tmp_path, monkeypatch, assert_same, steps):
    spec = resolve(read_document(DROPLET).override({"output.snapshots": [0, 0.1, 100, 300]}))
    run_into(spec, tmp_path / "whole.zarr")
    stop, taken, step = threading.Event(), [], Integrator.step

    def counted(self, t_end):
        taken.append(self.computed_on)
        if len(taken) == steps:
            stop.set()
            threading.Event().wait(0.06)
        step(self, t_end)

    monkeypatch.setattr(Integrator, "step", counted)
    with pytest.raises(StoppedError):
        run_into(spec, tmp_path / "parts.zarr", stop=stop)
    run_into(spec, tmp_path / "parts.zarr")
    assert (taken[steps - 1] == taken[0]) == (steps == 3) and taken[-1] != taken[0]
    assert_same(open_result(tmp_path / "parts.zarr"), open_result(tmp_path / "whole.zarr"))


@pytest.mark.parametrize("method", ["spectral", "finite_volume"])
def test_the_solver_chooses_a_shape(method):
    result = run(DROPLET | {"grid": {"length": [2, 2], "origin": -1, "method": method}})
    assert -change(result.area) == pytest.approx(LOST_AREA, rel=0.05)
    assert result.sizes["x"] <= (96 if method == "spectral" else 200)
    assert heq.run_file(result)["grid"]["shape"] == [result.sizes["x"], result.sizes["y"]]


def test_a_chosen_shape_holds_a_start_that_is_finer_than_the_model():
    model = heq.GradientFlow("grad2(u)/2", fields={"u": {}})
    with warnings.catch_warnings(action="error"):
        result = heq.simulate(model, heq.Grid(length="2*pi"), lambda x: np.sin(100 * x), t_end=1e-4)
    np.testing.assert_allclose(result.u[-1], np.sin(100 * result.x) / np.e, atol=1e-4)


@pytest.mark.parametrize("initial", ["0.1*rand()", np.zeros((8, 8)), {"file": "start.npy"}])
def test_a_start_with_points_of_its_own_needs_a_shape(initial):
    with pytest.raises(heq.InputError, match=r"give a shape, since initial has"):
        run(DROPLET | {"grid": {"length": [2, 2]}, "initial": initial})


@pytest.mark.parametrize(
    ("points", "method"), [(200, "finite_volume"), pytest.param(280, None, marks=pytest.mark.slow)]
)
def test_a_front_between_bounds_does_not_pin(points, method):
    model = heq.GradientFlow("0.03^2/2*grad2(u) + (1 - u^2)/2 - 0.004*u", {"u": {"bounds": [-1, 1]}})
    grid = heq.Grid(points, 2, boundary="no_flux", method=method)
    result = heq.simulate(model, grid, "sin(max(min((0.5 - x)/0.03, pi/2), -pi/2))", t_end=1000)
    assert change(result.mean_u) == pytest.approx(4 / np.pi * 0.03 * 0.004 * 1000, rel=0.05)


def test_a_wall_in_a_unit_vector_that_shrinks_to_a_jump_is_refined():
    model = heq.GradientFlow(
        "0.02^2/2*(grad2(a) + grad2(b)) + b^2/2 - 0.01*a", {"a": {}, "b": {}}, constraints=["a^2 + b^2 == 1"]
    )
    start = {"a": "tanh((0.5 - x)/0.02)", "b": "sech((0.5 - x)/0.02)"}
    result = heq.simulate(
        model, heq.Grid(64, 2, boundary="no_flux", method="finite_volume"), start, t_end=1000
    )
    assert change(result.mean_a) == pytest.approx(0.02 * 0.01 * 1000, rel=0.05)


@pytest.mark.parametrize(
    ("length", "initial", "source", "mask", "mass"),
    [
        ([1, 1], "hypot(x - 0.5, y - 0.5) < 0.03", 0, None, np.pi * 0.03**2),
        ([1], 0, "exp(-((x - 0.5)/0.002)^2)/1e-3", None, 0.002 * np.sqrt(np.pi)),
        ([1], 0, "where(x < 0.01 and c < 10, 1e3, where(c > 0, 0, 1e-9*x))", None, 0.01),
        ([1], 1, 0, "abs(x - 0.5) < 0.005", 0.01),
    ],
)
def test_a_chosen_shape_holds_a_small_grain_a_narrow_source_and_a_thin_mask(
    length, initial, source, mask, mass
):
    model = heq.GradientFlow("c^2/2", {"c": {"conserved": True, "mobility": 1e-3, "source": source}})
    grid = heq.Grid(length=length, mask=mask, refine=False)
    result = heq.simulate(model, grid, initial, t_end=1e-3, series={"mass": "integral(c)"})
    assert result.mass[-1] == pytest.approx(mass, rel=0.2 if mask else 0.1)


def test_a_chosen_shape_holds_the_boundaries_between_grains():
    energy = "sum(i, p[i]^4/4 - p[i]^2/2 + grad2(p[i])/2) + 1.5*sum(i, sum(j, (j > i)*p[i]^2*p[j]^2))"
    model = {"free_energy": energy, "fields": {"p": {"count": 2}}}
    given = {"model": model, "grid": {"length": [400]}, "initial": {"voronoi": 2}, "time": {"t_end": 1}}
    # About p = 0, waves up to k = 1 grow.
    assert resolve(read_document(given)).grid.shape[0] > 2 * 400 / np.pi
