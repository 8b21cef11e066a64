"""``time.t_start``: a run that begins at another time is the run from 0 of the model moved in time."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import heqcore as heq
from heqcore.exports.netcdf import write_netcdf
from heqcore.runfiles import read_document, resolve
from heqcore.runs import run_into

LINE = heq.Grid(4, 1)
STEPS = [{"tolerance": 1e-8}, {"scheme": "gauss6", "dt": 0.05}, {"scheme": "ibdf4", "dt": 0.005}]
STARTS = [0.1, -1.3, -2.0, 1e9 + 0.1, -1e9]


def relaxing(source, **more):
    return heq.GradientFlow("u^2/2", fields={"u": {"source": source}}, **more)


def run_file(source="cos(t)", **time):
    model = {"free_energy": "u^2/2 + grad2(u)/2", "fields": {"u": {"source": source}}}
    return {"model": model, "grid": {"shape": [8], "length": 4}, "initial": "cos(pi*x/2)", "time": time}


@pytest.mark.parametrize("time", STEPS)
@pytest.mark.parametrize("start", STARTS)
def test_a_forced_field_follows_its_exact_path(start, time):
    model = relaxing("force", parameters={"force": "cos(t)"})
    result = heq.simulate(
        *(model, LINE, "(force + sin(t))/2"), t_start=start, t_end=start + 2, series={"clock": "t"}, **time
    )
    assert result.snapshot.values.tolist() == [start, start + 2]
    assert result.time[0] == start and result.sizes["time"] > 40
    np.testing.assert_array_equal(result.clock, result.time)
    np.testing.assert_allclose(result.mean_u, (np.cos(result.time) + np.sin(result.time)) / 2, atol=2e-7)


@pytest.mark.parametrize("time", STEPS)
@pytest.mark.parametrize("start", [0.1, -1.0, -0.5, 1e6 + 0.1])
def test_switches_act_at_their_own_times(start, time):
    on, off = start + 0.5, start + 1.013
    model = heq.GradientFlow(f"u^2/2 - u*((t > {start}) + 3*({on} < t < {off}))", fields={"u": {}})
    result = heq.simulate(model, LINE, 0, t_start=start, t_end=start + 2, **time)
    rises = (1 - np.exp(-np.maximum(result.time - t, 0)) for t in (start, on, off))
    np.testing.assert_allclose(result.mean_u, np.dot([1, 3, -3], list(rises)), atol=2e-7)


@pytest.mark.parametrize("start", [-700.0, 1e7])
def test_a_short_pulse_in_a_long_run_is_found(start):
    source = f"exp(-((t - {start + 500})/0.01)^2)"
    model = heq.GradientFlow("grad2(u)/2", fields={"u": {"source": source}})
    result = heq.simulate(model, LINE, 0, t_start=start, t_end=start + 1000)
    assert float(result.mean_u[-1]) == pytest.approx(0.01 * np.sqrt(np.pi), rel=1e-4)


def test_a_model_with_no_past_starts_at_its_beginning():
    model = heq.GradientFlow("u^2/2 - u*sqrt(t - 5)", fields={"u": {}})
    result = heq.simulate(model, LINE, 1, t_start=5, t_end=6, tolerance=1e-7)
    exact = solve_ivp(lambda t, u: np.sqrt(t) - u, (0, 1), [1.0], rtol=1e-11, atol=1e-12).y[0, -1]
    assert float(result.mean_u[-1]) == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("time", [{}, {"scheme": "icn", "dt": 0.001}])
@pytest.mark.parametrize("start", [-3.7, 1e12])
def test_a_model_without_t_takes_the_same_steps(start, time):
    problem = heq.AllenCahn(0.5), heq.Grid(16, "2*pi"), "0.5*sin(x)"
    plain, moved = (heq.simulate(*problem, t_start=t, t_end=t + 0.5, **time) for t in (0, start))
    np.testing.assert_array_equal(moved.phi, plain.phi)
    assert moved.steps == plain.steps and moved.sizes["time"] == plain.sizes["time"]


def test_noise_has_the_temperature_of_its_time():
    def noisy(temperature, start):
        model = heq.GradientFlow("u^2/2", fields={"u": {"noise": temperature}})
        return heq.simulate(model, LINE, 0, t_start=start, t_end=start + 1, dt=0.1).u[-1]

    np.testing.assert_allclose(noisy("t + 9", -7), noisy("t + 2", 0), rtol=1e-10)


def test_times_count_from_the_start():
    spec = run_file(t_start=-0.3, t_end=0.25, dt=0.1)
    spec["output"] = {"times": {"every": 0.2}, "snapshots": [{"linspace": ["t_start", "t_end", 2]}, 0]}
    result = heq.run(spec)
    assert result.time.values.tolist() == [-0.3, -0.1, 0.1, 0.25]
    assert result.snapshot.values.tolist() == [-0.3, 0, 0.25]
    assert result.steps == 6
    assert heq.run(run_file(t_start=2, t_end=2)).time.values.tolist() == [2]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time.t_end": 4}, "t_start, which is 5"),
        ({"output.snapshots": [0, 6]}, "0 is outside the run, from 5"),
        ({"time.t_start": -1e308, "time.t_end": 1e308}, "too far"),
        ({"time.t_start": -1e12, "time.dt": 1}, "too many steps"),
    ],
)
def test_times_outside_the_run_are_refused(changes, message):
    with pytest.raises(heq.InputError, match=message):
        heq.run(run_file(t_start=5, t_end=6), overrides=changes)


@pytest.mark.parametrize("time", STEPS[:2])
@pytest.mark.parametrize("start", [-10.0, -0.3, 1e6])
def test_stops_are_on_the_same_clock(start, time):
    def stopped(stop, source=0, **more):
        options = {"t_start": start, "t_end": start + 60, "series": {"size": "mean(u)"}} | time
        return float(heq.simulate(relaxing(source), LINE, 1, stop=stop, **options).stopped_at)

    assert stopped("size < 0.5") - start == pytest.approx(np.log(2), abs=1e-7)
    assert stopped(f"t > {start + 0.3}") == start + 0.3
    assert 10 < stopped("steady") - start < 25
    assert 35 < stopped("steady", f"t > {start + 25}") - start < 55


@pytest.mark.parametrize("time", [{}, {"scheme": "ibdf3", "dt": 0.01}])
@pytest.mark.parametrize("start", [-1.1, 1e9 + 0.1])
def test_a_run_resumes_and_continues(tmp_path, interrupt, steps, assert_same, start, time):
    given = run_file(t_start=start, t_end=start + np.pi / 2, **time) | {"output": {"times": {"every": 0.25}}}
    whole, spec = heq.run(given), resolve(read_document(given))
    interrupt(spec, tmp_path / "run.zarr", at=3)
    assert_same(heq.run(given, tmp_path / "run.zarr"), whole)
    assert steps.count == whole.steps - 3

    further = {"time.t_end": start + 2}
    steps.then(None, None)
    continued = heq.run(given, tmp_path / "run.zarr", overrides=further)
    assert 0 < steps.count < whole.steps
    xr.testing.assert_allclose(continued.u, heq.run(given, overrides=further).u, atol=0 if time else 1e-4)
    with pytest.raises(heq.InputError, match="different run"):
        run_into(resolve(read_document(given).override({"time.t_start": start - 1})), tmp_path / "run.zarr")


def test_a_start_at_zero_is_the_same_run():
    left_out, zero, other = (resolve(read_document(run_file(t_start=t, t_end=2))) for t in (None, 0, 1))
    assert left_out.key == zero.key != other.key
    assert "t_start" not in left_out.run_file()["time"] and zero.run_file()["time"]["t_start"] == 0


def test_a_sweep_over_the_start(client):
    spec = run_file(t_end=1) | {"sweep": {"time.t_start": [-1.37, 0, 0.5]}}
    sweep = heq.sweep(spec, client)
    for start in (-1.37, 0, 0.5):
        alone, run = heq.run(run_file(t_start=start, t_end=1)), sweep.sel(t_start=start)
        np.testing.assert_array_equal(run.u.dropna("snapshot"), alone.u)
        xr.testing.assert_equal(run.energy.dropna("time").drop_vars("t_start"), alone.energy)


def test_a_sweep_far_from_zero_keeps_its_times_apart(client):
    spec = run_file(0, t_start=1e12, t_end=1e12 + 1) | {"sweep": {"seed": [0, 1]}}
    assert heq.sweep(spec, client).energy.notnull().sum() == 2 * 201


@pytest.fixture(params=["store", "netcdf", "dataset", "array", "unmarked dataset", "unmarked netcdf"])
def last_state(request, tmp_path):
    """Gives the end of a run as an ``initial``. Earlier releases did not mark their snapshots."""

    def make(spec):
        result = heq.run(spec, tmp_path / "first.zarr").load()
        if request.param.startswith("unmarked"):
            result["snapshot"].attrs = {}
        if request.param.endswith("netcdf"):
            write_netcdf(result, tmp_path / "first.nc")
            return {"file": str(tmp_path / "first.nc")}
        state = result.isel(snapshot=-1)
        return {"store": {"file": str(tmp_path / "first.zarr")}, "array": {"u": state.u}}.get(
            request.param, state
        )

    return make


def test_a_start_from_a_later_state_must_say_its_time(last_state):
    second = run_file(t_end=3, tolerance=1e-8) | {"initial": last_state(run_file(t_end=2, tolerance=1e-8))}
    with pytest.raises(heq.InputError, match=r"time\.t_start.*from t = 2 .*both models depend on t"):
        heq.run(second)
    continued = heq.run(second, overrides={"time.t_start": 2})
    np.testing.assert_allclose(continued.u[-1], heq.run(run_file(t_end=3, tolerance=1e-8)).u[-1], atol=1e-7)
    assert heq.run(second, overrides={"time.t_start": 0}).time[0] == 0
    assert heq.run(second, overrides={"model.fields.u.source": 1}).time[0] == 0


def test_a_state_that_knows_no_time_needs_no_start(last_state):
    result = heq.run(run_file(t_end=1) | {"initial": last_state(run_file(source=1, t_end=2))})
    assert "t_start" not in json.loads(result.attrs["run_file"])["time"]


def test_a_state_from_zero_needs_no_start():
    first = heq.run(run_file(t_end=2))
    assert heq.run(run_file(t_end=1) | {"initial": first.isel(snapshot=0)}).status == "completed"


def test_a_picture_shows_negative_times():
    result = heq.run(run_file(0, t_start=-1, t_end=1000))
    for scale in (None, "symlog"):
        assert heq.plots.overview(result, xscale=scale).axes[-1].get_xlim()[0] <= -1


def test_the_bar_shows_the_share_that_is_done(capsys):
    heq.run(run_file(t_start=-3, t_end=-1), progress=True)
    assert "t = -1 of -1" in capsys.readouterr().err


@pytest.mark.parametrize("time", STEPS[:2])
@pytest.mark.parametrize("wave", ["sin(2*pi*t) > 0", "mod(t, 1) < 0.5"])
def test_a_late_start_keeps_the_phase_of_a_wave(wave, time):
    model = heq.GradientFlow("grad2(u)/2", fields={"u": {"source": wave}})
    result = heq.simulate(model, LINE, 0, t_start=1e9 + 0.125, t_end=1e9 + 2.25, **time)
    assert float(result.mean_u[-1]) == pytest.approx(0.375 + 0.5 + 0.25, abs=1e-9)


def test_a_wall_and_a_mobility_follow_the_time():
    model = heq.GradientFlow("c^2/2", fields={"c": {"conserved": True, "mobility": "t^2"}})
    grid, walls = heq.Grid(8, 1, boundary="no_flux"), {"x_low": {"flux": {"c": "t"}}}
    result = heq.simulate(model, grid, 0, walls=walls, t_start=-3, t_end=-1)
    np.testing.assert_allclose(result.mean_c, (result.time**2 - 9) / 2, atol=1e-9)
