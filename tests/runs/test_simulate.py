import json
import subprocess
import sys
import warnings

import numpy as np
import pytest

import heqcore as heq
from heqcore.machine import available_cores
from heqcore.runfiles.schedule import default_times

MODEL = heq.AllenCahn(epsilon=0.5)
GRID = heq.Grid(shape=(12, 9), length=("2*pi", 5))


def simulate(initial="0.5*sin(x)", **options):
    return heq.simulate(MODEL, GRID, initial, **options)


def uniform_solution(t):
    """A uniform Allen-Cahn field from 0.2 obeys phi' = phi - phi^3."""
    return 1 / np.sqrt(1 + 24 * np.exp(-2 * np.asarray(t)))


def test_the_result_has_what_the_interface_names():
    result = simulate(t_end=0.1, scheme="gauss4", dt=0.01)
    assert result.phi.dims == ("snapshot", "x", "y")
    assert result.snapshot.values.tolist() == [0, 0.1]
    assert result.energy.dims == result.modified_energy.dims == result.mean_phi.dims == ("time",)
    assert (result.status.item(), result.message.item(), result.steps.item()) == ("completed", "", 10)
    assert result.transforms > 0 and result.wall_seconds > 0 and result.cpu_seconds >= 0
    assert result.max_energy_rise == 0 and result.energy_law_residual < 1e-10
    assert result.modified_energy[0].item() == pytest.approx(result.energy[0].item(), rel=1e-13)
    assert all(variable.attrs["long_name"] for variable in result.variables.values())
    assert result.attrs["format_version"] == 2
    assert json.loads(result.attrs["versions"])["numpy"] == np.__version__


def test_the_run_file_in_a_result_makes_it_again(assert_same):
    result = simulate(
        "0.5*sin(x) + 0.001*rand()", t_end=0.1, scheme="icn", dt=0.01, seed=4, predictor_sweeps=2
    )
    run_file = json.loads(result.attrs["run_file"])
    assert run_file["time"]["predictor_sweeps"] == 2
    assert_same(heq.run(run_file), result)


@pytest.mark.parametrize(
    ("method", "error"),
    [({"scheme": "gauss4", "dt": 0.03}, 1e-6), ({"scheme": "ibdf3", "dt": 0.007}, 1e-6), ({}, 1e-3)],
)
def test_a_value_at_a_time_is_the_solution_there(method, error):
    times, snapshots = [0, 0.001, 0.1 + 0.2, 0.77, 1], [0.3, 0.31, 1]
    result = simulate(0.2, t_end=1, times=times, snapshots=snapshots, **method)
    assert (result.time.values.tolist(), result.snapshot.values.tolist()) == (times, snapshots)
    exact = uniform_solution(times)
    np.testing.assert_allclose(result.mean_phi, exact, atol=error)
    np.testing.assert_allclose(result.energy, GRID.volume * (exact**2 - 1) ** 2 / 4, atol=10 * error)
    np.testing.assert_allclose(result.phi[:, 3, 4], uniform_solution(snapshots), atol=error)


@pytest.mark.parametrize("scheme", ["icn", "ibdf3", "gauss4"])
def test_more_output_does_not_change_the_trajectory(scheme):
    few = simulate(t_end=0.5, scheme=scheme, dt=0.03, times=[], snapshots=[0.5])
    many = simulate(t_end=0.5, scheme=scheme, dt=0.03, times={"every": 0.007}, snapshots={"every": 0.11})
    np.testing.assert_array_equal(few.phi[-1], many.phi[-1])


@pytest.mark.parametrize(
    ("t_end", "dt", "steps"), [(0.3, 0.1, 3), (0.7, 0.1, 7), (1, 1 / 3, 3), (0.25, 0.1, 3)]
)
def test_there_is_no_step_too_many_or_too_few(t_end, dt, steps):
    result = simulate(t_end=t_end, scheme="icn", dt=dt)
    assert (result.steps.item(), result.time[-1].item(), result.time.size) == (steps, t_end, steps + 1)


def test_a_time_past_the_end_by_round_off_is_the_end():
    result = simulate(t_end=0.3, scheme="icn", dt=0.1, times=[0.3, 0.1 * 3])
    assert result.time.values.tolist() == [0.3] and np.isfinite(result.energy).all()


@pytest.mark.parametrize("t_end", [0.37, 1, 2, 15, 380, 3000])
@pytest.mark.parametrize("dt", [1e-5, 3e-4, 2**-10])
def test_default_times_are_a_few_hundred_steps(t_end, dt):
    times = default_times(t_end, dt)
    assert 150 <= len(times) <= 760 and (times[0], times[-1]) == (0, t_end)
    assert (np.diff(times) > 0).all()
    np.testing.assert_allclose(times[:-1] / dt, np.round(times[:-1] / dt), rtol=1e-12)


def test_default_times_line_up_across_steps():
    for steps in ([1e-2, 5e-3, 2.5e-3, 1e-3, 1e-5], [2**-8, 2**-9, 2**-12]):
        assert len({tuple(default_times(3, dt)) for dt in steps}) == 1
    assert 0.3 in default_times(1, 0.1)
    assert default_times(2, None).tolist() == [n / 100 for n in range(201)]


def test_a_diverged_run_warns_and_keeps_what_came_before():
    with pytest.warns(heq.HeqWarning) as caught:
        result = simulate(t_end=500, scheme={"a": [[0]], "b": [1]}, dt=2, snapshots=[0, 500])
    assert result.status == "diverged"
    assert result.message.item() in [str(warning.message) for warning in caught]
    reached = int(result.energy.count())
    assert 0 < reached < result.time.size and result.energy[reached:].isnull().all()
    assert result.phi[0].notnull().all() and result.phi[1].isnull().all()


PEAKS = """
import gc, tracemalloc
import heqcore as heq

model, grid = heq.AllenCahn(epsilon=0.5), heq.Grid(shape=(12, 9), length=("2*pi", 5))

def run(steps):
    heq.simulate(model, grid, "0.5*sin(x)", t_end=steps * 1e-4, scheme="gauss2", dt=1e-4, times=[0])

# The first run imports modules, which empties the caches of isinstance. The second fills them again.
run(50)
run(50)
# Python keeps up to 2,000 freed tuples of each size, so even the short run has more steps than that.
for steps in (2500, 7500):
    gc.collect()
    tracemalloc.start()
    run(steps)
    print(tracemalloc.get_traced_memory()[1])
    tracemalloc.stop()
"""


@pytest.mark.slow
def test_memory_does_not_grow_with_the_steps():
    """In a process of its own, since a peak counts the interpreter's caches, which other tests change."""
    short, long = map(int, subprocess.check_output([sys.executable, "-c", PEAKS]).split())
    assert long < short + 8_000


def test_snapshots_that_will_not_fit_are_refused():
    with pytest.raises(heq.InputError, match=r"snapshots will not fit in memory.*store"):
        heq.simulate(MODEL, heq.Grid((1024, 1024), 1), 0, t_end=1, dt=0.1, snapshots=np.linspace(0, 1, 10**5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerence": 1}, "did you mean 'tolerance'"),
        ({"threads": 0}, "threads"),
        ({"times": 5}, "list of times"),
    ],
)
def test_bad_keywords(options, message):
    with pytest.raises(heq.InputError, match=message):
        simulate(t_end=1, **options)


def test_the_bar_shows_only_on_request_away_from_a_terminal(capsys):
    with warnings.catch_warnings(action="error"):
        simulate(t_end=0.1, scheme="icn", dt=0.05)
    assert capsys.readouterr() == ("", "")
    simulate(t_end=0.1, scheme="icn", dt=0.05, progress=True)
    assert "t = 0.1 of 0.1" in capsys.readouterr().err


def test_threads_follow_the_environment(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    cores = available_cores()
    for setting, expected in (("1", 1), ("9999", cores), ("many", cores)):
        monkeypatch.setenv("OMP_NUM_THREADS", setting)
        assert available_cores() == expected
