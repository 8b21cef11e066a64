"""Stops, on flows whose solutions are known."""

import numpy as np
import pytest

import heqcore as heq

pytestmark = pytest.mark.filterwarnings("ignore::heqcore.HeqWarning")
DECAY, GRID = heq.GradientFlow("u^2/2", {"u": {}}), heq.Grid(4, 1)
METHODS = [{"tolerance": 1e-9}, {"scheme": "gauss6", "dt": 0.3}]


def decay(stop, t_end=5, **options):
    """u = exp(−t), and the energy is u²/2."""
    return heq.simulate(DECAY, GRID, 1, t_end=t_end, stop=stop, series={"size": "largest(u)"}, **options)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("stop", "time"),
    [
        ("size < 0.25", np.log(4)),
        ("energy <= 1/8 and t > 0.1", np.log(2)),
        ("size < 0.01 or not mean_u > 0.2", np.log(5)),
        ("0.499 < size < 0.5", np.log(2)),
        ("size == 0.5", np.log(2)),
        ("mean(u > 0.5) == 0", np.log(2)),
        ("size < 0.0068", -np.log(0.0068)),  # In the last, shorter step
        ("t > 0.6", 0.6),
        ("size > 0.999", 0),
    ],
)
def test_a_stop_is_located_within_its_step(method, stop, time):
    run = decay(stop, times={"every": 0.5}, snapshots=[], **method)
    assert run.status == "completed" and run.stopped_at == pytest.approx(time, abs=1e-6)
    assert run.time.values.tolist() == [*np.arange(0, time, 0.5), run.stopped_at]
    assert run.snapshot.values.tolist() == [run.stopped_at]
    np.testing.assert_allclose([run.u[-1, 0], run["size"][-1]], np.exp(-time), rtol=1e-6)
    if stop == "t > 0.6":
        assert run.stopped_at == 0.6


def test_a_run_that_reaches_its_end_was_not_stopped():
    for stop in (None, "size < 0", "t >= 5"):
        run = decay(stop)
        assert np.isnan(run.stopped_at) and run.time[-1] == run.snapshot[-1] == 5


def test_a_peak_within_one_adaptive_step_is_seen():
    # t exp(−t) is above this level for a tenth of a unit of time.
    run = decay("t*size > 0.3674", tolerance=1e-3)
    assert run.step_size[-1] > 0.4 and run.stopped_at == pytest.approx(0.95, abs=0.03)


def test_a_callback_sees_each_output_time_and_may_stop():
    seen = []

    def look(state):
        seen.append(state)
        return state["size"] < 0.3 if state.time > 0 else [1]

    run = decay(
        None, times={"every": 0.5}, snapshots=[0.2], derived={"v": "2*u"}, callback=look, **METHODS[0]
    )
    assert [float(state.time) for state in seen] == [0, 0.2, 0.5, 1, 1.5]
    np.testing.assert_allclose([state.v.sel(x=0) for state in seen], 2 * np.exp([0, -0.2, -0.5, -1, -1.5]))
    assert (run.stopped_at, run.time[-1], run.snapshot.values.tolist()) == (1.5, 1.5, [0.2, 1.5])
    np.testing.assert_array_equal(run.u[-1], seen[-1].u)
    with pytest.raises(heq.InputError, match="many truth values"):
        decay(None, callback=lambda state: state.u > 0)


def steady(model, grid, initial, t_end, **options):
    return heq.simulate(model, grid, initial, t_end=t_end, stop="steady", **options)


@pytest.mark.parametrize("method", [{}, {"scheme": "icn", "dt": 0.1}])
def test_a_slow_start_from_noise_is_not_steady(method):
    model, grid = heq.AllenCahn(epsilon=0.5), heq.Grid(16, 1)
    run = steady(model, grid, "1e-12*randn()", 1e4, **method)
    assert 25 < run.stopped_at < 100
    np.testing.assert_allclose(abs(run.phi[-1]), 1, atol=2e-3)
    assert steady(model, grid, 1, 1e4, **method).stopped_at == 0


def test_a_mode_that_decays_does_not_hide_one_that_grows():
    model, grid = heq.CahnHilliard(epsilon=0.5), heq.Grid(32, 4)
    run = steady(model, grid, "cos(2*pi*x)/10 + 1e-10*cos(pi*x/2)", 1e3)
    assert 20 < run.stopped_at < 500 and run.phi[-1, 0] > 0.7


def test_a_plateau_is_steady_only_if_it_outlasts_the_run():
    model, grid, initial = heq.AllenCahn(epsilon=0.2), heq.Grid(96, 6), "tanh((W - abs(x - 3))/0.283)"
    collapsed = steady(model, grid, initial.replace("W", "0.8"), 1e7)
    assert 500 < collapsed.stopped_at < 1e5 and collapsed.phi[-1].max() < -0.999
    kept = steady(model, grid, initial.replace("W", "1.5"), 1e7)
    assert kept.stopped_at < 1e4 and kept.phi[-1].max() > 0.999


def test_a_flow_through_the_box_is_steady():
    model, grid = heq.GradientFlow("c^2/2", {"c": {"conserved": True}}), heq.Grid(8, 1, boundary="no_flux")
    run = steady(model, grid, 0, 1e3, walls={"x_low": {"flux": {"c": 1}}, "x_high": {"value": {"c": 0}}})
    assert run.stopped_at < 100 and run.work[-1] > run.stopped_at / 2
    np.testing.assert_allclose(run.c[-1], 1 - run.x, atol=1e-8)


@pytest.mark.parametrize(
    ("source", "earliest", "latest"),
    [
        ("1 + (t > 200)", 210, 300),
        ("1 + exp(-(t - 200)^2)", 210, 300),
        ("1 - exp(-t)", 14, 50),
        ("1 + 1e-13*t", 0, 0),
    ],
)
def test_a_model_that_will_change_is_not_steady(source, earliest, latest):
    run = steady(heq.GradientFlow("u^2/2", {"u": {"source": source}}), GRID, 1, 1e3)
    assert earliest < run.stopped_at < latest if latest else np.isnan(run.stopped_at)


def test_steady_joins_other_tests():
    assert decay("steady and t > 90", t_end=1e3).stopped_at == 90
    assert decay("steady or size < 0.5").stopped_at == pytest.approx(np.log(2), abs=1e-3)


@pytest.mark.parametrize(
    ("stop", "expected"), [("abs(mean(u) - 0.5) < 1e-4", -np.log(0.5001)), ("abs(t - 2) < 1e-3", 1.999)]
)
def test_a_narrow_band_is_found(stop, expected):
    result = heq.simulate(
        heq.GradientFlow("u^2/2", {"u": {}}), heq.Grid(4, 1), 1, t_end=5, stop=stop, tolerance=1e-6
    )
    assert float(result.stopped_at) == pytest.approx(expected, abs=1e-5)
