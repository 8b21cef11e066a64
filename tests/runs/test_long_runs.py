"""A long run says so, and can be stopped at any point of its output."""

import json
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
from hard_flows import BLEND

import heqcore as heq
from heqcore.runfiles import read_document, resolve
from heqcore.runs import StoppedError, open_result, run_into
from heqcore.runs.loop import Run
from heqcore.runs.progress import reporting
from heqcore.schemes import Integrator


def forecasts(position, seconds=4000):
    """When a forecast speaks of work that is at ``position(seconds)`` of 1, and what it says is left."""
    from heqcore.runs.forecast import Forecast

    now = 0.0
    forecast, said = Forecast(1.0, lambda: now), []
    for now in np.arange(0, seconds, 0.25):
        if position(now) < 1 and (left := forecast.seconds_left(position(now))):
            said.append((now, left))
    return said


def test_a_forecast_speaks_early_and_again_only_with_worse_news():
    assert forecasts(lambda seconds: seconds / 1e5) == [(5, pytest.approx(1e5 - 5))]
    (_, first), (when, second) = forecasts(lambda seconds: min(seconds, 20) / 1e5 + seconds / 1e8)
    assert when == 80 and second > 100 * first


def test_steps_that_collapse_for_a_moment_give_no_forecast():
    assert forecasts(lambda seconds: (min(seconds, 10) + max(seconds - 20, 0)) / 600 + seconds / 1e9) == []


def test_a_short_run_or_one_that_gathers_pace_gets_no_forecast():
    assert forecasts(lambda seconds: seconds / 600) == []
    assert forecasts(lambda seconds: 1e-12 * 2 ** min(seconds, 100)) == []


@pytest.mark.parametrize("command", ["run", "sweep"])
def test_a_very_long_run_says_so_in_a_log_and_heeds_a_queues_warning(run_file, tmp_path, command):
    run_file["time"] = {"dt": 1e-9, "t_end": 10}
    if command == "sweep":
        run_file["sweep"] = {"seed": [1]}
    (tmp_path / "long.json").write_text(json.dumps(run_file))
    arguments = [sys.executable, "-m", "heqcore", command, "long.json"]
    with subprocess.Popen(arguments, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        watchdog = threading.Timer(60, process.terminate)
        watchdog.start()
        notice = process.stderr.readline()
        process.send_signal(signal.SIGUSR2)
        rest = process.stderr.read()
        watchdog.cancel()
    assert notice.startswith("Note: ") and " days more: it is at t = " in notice
    assert process.returncode == 1 and "the same command resumes" in rest
    assert list(tmp_path.rglob("checkpoint.npz"))


@pytest.mark.parametrize(
    "time",
    [{"dt": 0.1, "t_end": 0.2}, {"dt": 0.1, "t_end": 0.15}, {"dt": None, "scheme": None, "t_end": 0.2}],
)
@pytest.mark.parametrize("at", [30, 130])
def test_a_stop_within_the_output_of_a_step_loses_nothing(
    make_spec, tmp_path, monkeypatch, assert_same, time, at
):
    changes = {"time.scheme": "radau3", "output.times": {"every": 0.001}, "output.snapshots": {"every": 0.02}}
    spec = make_spec(changes | {f"time.{key}": value for key, value in time.items()})
    run_into(spec, tmp_path / "whole.zarr")
    stop, samples, sample = threading.Event(), [], Integrator.sample

    def counted(self, t, *wanted):
        samples.append(t)
        if len(samples) == at:
            stop.set()
            threading.Event().wait(0.06)
        return sample(self, t, *wanted)

    monkeypatch.setattr(Integrator, "sample", counted)
    with pytest.raises(StoppedError):
        run_into(spec, tmp_path / "parts.zarr", stop=stop)
    assert len(samples) == at
    run_into(spec, tmp_path / "parts.zarr")
    assert samples[at] > 0
    assert_same(open_result(tmp_path / "parts.zarr"), open_result(tmp_path / "whole.zarr"))


@pytest.mark.filterwarnings("ignore::heqcore.HeqWarning")
@pytest.mark.slow
def test_a_resumed_run_stalls_at_the_same_step(make_spec, tmp_path, interrupt, assert_same):
    spec = make_spec(
        {
            "model": heq.GradientFlow(BLEND.replace("c", "phi"), {"phi": {"conserved": True}}).to_spec(),
            "grid": {"shape": [128], "length": 40, "boundary": "no_flux", "method": "spectral"},
            "initial.phi": "where(x < 20, 0.99, 0.01)",
            "time": {"t_end": 100},
        }
    )
    state = run_into(spec, tmp_path / "whole.zarr")
    assert "stalled" in state.message
    whole = open_result(tmp_path / "whole.zarr")
    interrupt(spec, tmp_path / "parts.zarr", at=int(whole.steps) // 2)
    run_into(spec, tmp_path / "parts.zarr")
    assert_same(open_result(tmp_path / "parts.zarr"), whole)


def test_a_run_continues_past_a_time_that_was_taken_for_its_end(make_spec, tmp_path, steps):
    snapshots = {"output.snapshots": [0.1, np.nextafter(0.2, 0)]}
    run_into(make_spec(snapshots), tmp_path / "out.zarr")
    steps.then(None, None)
    run_into(make_spec(snapshots | {"time.t_end": 0.3}), tmp_path / "out.zarr")
    assert steps.count == 10


@pytest.mark.parametrize(
    ("time", "speaks"),
    [({"t_end": 1e6}, False), ({"t_end": 1e6, "max_dt": 1e-6}, True), ({"t_end": 1e6, "dt": 1e-3}, True)],
)
def test_only_even_steps_give_an_early_forecast(run_file, monkeypatch, time, speaks):
    monkeypatch.setattr("heqcore.runs.forecast.Forecast.seconds_left", lambda *_: 7200.0)
    spec, said = resolve(read_document(run_file | {"time": time, "output": {}})), []
    run = Run(spec, spec.integrator(1), lambda *_: None, None)
    for _ in range(10):
        run.integrator.step(spec.t_end)
    reporting(run, None, said.append)()
    assert bool(said) == speaks
