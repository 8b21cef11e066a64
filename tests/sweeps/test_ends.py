"""Runs that stop at times of their own, and sweeps that are joined: each run must stay what it was alone."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import heqcore as heq
from heqcore import analysis, exports

pytestmark = pytest.mark.filterwarnings("ignore::heqcore.HeqWarning")
# u = (1 + cos(x)/2) exp(-k t), so the run stops at t = ln(3)/k.
DECAY = {
    "model": {"free_energy": "k*u^2/2", "fields": {"u": {}}, "parameters": {"k": 1}},
    "grid": {"shape": [8], "length": "2*pi"},
    "initial": "1 + cos(x)/2",
    "time": {"scheme": "gauss6", "dt": 0.05, "t_end": 1, "stop": "top < 0.5"},
    "output": {"series": {"top": "largest(u)"}, "snapshots": {"every": 0.25}},
}


@pytest.fixture
def decays(client):
    def sweep(rates, output=None, **changes):
        overrides = {key.replace("__", "."): value for key, value in changes.items()}
        spec = DECAY | {"sweep": {"model.parameters.k": rates}}
        return heq.sweep(spec, client, output=output, overrides=overrides)

    return sweep


def assert_exact(last, ends):
    np.testing.assert_allclose(last.time, ends, rtol=1e-6)
    np.testing.assert_allclose(last.u, np.exp(-last.k * last.snapshot) * (1 + np.cos(last.x) / 2), rtol=1e-6)
    np.testing.assert_allclose(last.top, 1.5 * np.exp(-last.k * last.time), rtol=1e-6)
    assert not {"time", "snapshot"} & set(last.dims) and last.u.notnull().all()


def test_stops_add_nothing_to_the_axes(decays):
    result, endless = decays([0.5, 2, 3], "out.zarr"), decays([0.5, 2, 3], time__stop=None)
    assert result.sizes == endless.sizes and (result.time == endless.time).all()
    xr.testing.assert_equal(result.u, endless.u.where(endless.snapshot <= result.stopped_at.fillna(1)))
    assert analysis.final(result).u.chunks
    assert_exact(analysis.final(result), [1, np.log(3) / 2, np.log(3) / 3])
    assert_exact(analysis.final(result.sel(k=3)), np.log(3) / 3)
    assert_exact(analysis.final(endless), [1, 1, 1])
    assert set(analysis.final(result)) == set(endless)
    errors = analysis.error(analysis.final(result), "(1 + cos(x)/2)*exp(-k*t)")
    assert (analysis.error_against_cost(result, errors).error < 1e-6).all()
    # What the user has added is known only at the times that are on the axis.
    doubled = analysis.final(result.assign(twice=2 * result.top)).twice
    np.testing.assert_allclose(doubled, [3 * np.exp(-0.5), np.nan, np.nan])


def test_the_end_of_a_run_and_of_runs_with_other_ends(client):
    run = heq.run(DECAY, overrides={"model.parameters.k": 2})
    xr.testing.assert_identical(analysis.final(run), run.isel(time=-1, snapshot=-1))
    sweep = DECAY | {"sweep": {"time.t_end": [0.3, 0.6], "output.snapshots": [None, []]}}
    last = analysis.final(heq.sweep(sweep, client))
    assert_exact(last.isel(snapshots=0).assign_coords(k=1), [0.3, 0.6])
    assert last.u.isel(snapshots=1).isnull().all() and last.top.notnull().all()
    with pytest.raises(heq.InputError, match="whole result"):
        analysis.final(run.u)


def test_a_stop_at_the_start_or_at_a_time_that_was_asked_for(client):
    sweep = DECAY | {"sweep": {"time.stop": ["t >= 0", "t >= 0.5", "t >= 0.51"]}}
    result = heq.sweep(sweep, client)
    assert result.u.count("snapshot").max("x").values.tolist() == [1, 3, 3]
    assert_exact(analysis.final(result).assign_coords(k=1), [0, 0.5, 0.51])


def test_a_run_that_diverged_or_failed_has_no_end_but_has_its_file(client, monkeypatch):
    model = {"free_energy": "u^2", "fields": {"u": {"source": "(1 - k)*u^3"}}, "parameters": {"k": 1}}
    sweep = DECAY | {"model": model, "sweep": {"model.parameters.k": [1, -1]}}
    result = heq.sweep(sweep, client)
    assert result.status.values.tolist() == ["completed", "diverged"]
    assert analysis.final(result).top.notnull().values.tolist() == [True, False]
    assert analysis.final(result).u.notnull().any("x").values.tolist() == [True, False]
    monkeypatch.setattr("heqcore.sweeps.task.run_into", lambda *_, **__: 1 / 0)
    failed = heq.sweep(sweep, client).sel(k=-1)
    assert failed.status == "failed" and heq.run_file(failed) == heq.run_file(result.sel(k=-1))
    assert analysis.final(failed).u.isnull().all()


def test_an_unfinished_sweep_has_the_ends_of_its_finished_runs(client, steps):
    seen = []
    steps.then(12 + 3, lambda: seen.append(heq.open_result("out.zarr")))
    overrides = {"sweep": {"model.parameters.k": [2, 3, 4]}}
    heq.sweep(DECAY, client, output="out.zarr", overrides=overrides)
    assert_exact(analysis.final(seen[0]).sel(k=2), np.log(3) / 2)
    assert analysis.final(seen[0]).sel(k=4).u.isnull().all()


def test_the_ends_of_runs_are_compared_over_steps(client):
    sweep = DECAY | {"sweep": {"time.dt": [0.1, 0.05, 0.025], "output.dtype": ["float64"]}}
    changes = {"time.scheme": "gauss2", "time.t_end": 2, "time.stop": "t >= 0.8"}
    last = analysis.final(heq.sweep(sweep, client, overrides=changes))
    for reference in (None, "(1 + cos(x)/2)*exp(-t)"):
        orders = analysis.observed_order(analysis.error(last, reference))
        np.testing.assert_allclose(orders.sel(dt=0.05), 2, atol=0.02)
    assert (analysis.error(last, last) == 0).all()


def test_a_selected_run_is_exported_and_continued_from_its_stop(decays):
    result = decays([2, 3], "out.zarr")
    alone = heq.run(heq.run_file(result.sel(k=3)))
    exports.export(alone, "alone.csv")
    exports.export(result, "all.csv")
    rows, wanted = pd.read_csv("all.csv").query("k == 3"), pd.read_csv("alone.csv")
    np.testing.assert_array_equal(rows[wanted.columns], wanted)
    for name, run in (("alone", alone), ("part", result.sel(k=3))):
        exports.export(run, f"{name}.vti")
    assert Path("alone.vti").read_bytes() == Path("part.vti").read_bytes()
    decays([3], "one.zarr")
    exports.export(result, "out.nc")
    starts = [{"file": name, "select": {"k": 3}} for name in ("out.zarr", "out.nc")]
    for start in (*starts, {"file": "one.zarr"}, analysis.final(result).u.sel(k=3)):
        np.testing.assert_allclose(heq.run(DECAY | {"initial": {"u": start}}).u[0], alone.u[-1], atol=1e-14)


@pytest.mark.parametrize(
    "join",
    [
        lambda parts: xr.concat(parts, "k", data_vars="all", join="outer"),
        lambda parts: xr.merge(parts, join="outer", compat="no_conflicts", combine_attrs="drop_conflicts"),
    ],
)
@pytest.mark.parametrize("opened", [heq.open_result, xr.open_zarr])
def test_joined_sweeps_keep_the_record_of_each_run(decays, join, opened):
    decays([2, 3], "a.zarr")
    decays([4], "b.zarr", time__stop=None, time__scheme="radau5", time__dt=0.01)
    joined = join([opened("b.zarr"), opened("a.zarr")]).sortby("k")
    assert_exact(analysis.final(joined), [np.log(3) / 2, np.log(3) / 3, 1])
    for k in (2, 4):
        run = joined.sel(k=k)
        again = heq.run(heq.run_file(run), threads=1)
        np.testing.assert_array_equal(again.u[-1], analysis.final(run).u)
        assert json.loads(run.run_record.values.item()) == again.attrs
    with pytest.raises(heq.InputError, match="holds 3 runs"):
        heq.run_file(joined)
    joined.load().to_zarr("joined.zarr", consolidated=False)
    assert heq.run_file(xr.open_zarr("joined.zarr", consolidated=False).sel(k=4))["time"]["dt"] == 0.01


def test_a_users_own_names_win(client):
    series = {"top": "largest(u)", "final_top": "2*top", "cpu_seconds": "3*top", "run_record": "4*top"}
    result = heq.sweep(DECAY | {"output": {"series": series}, "sweep": {"model.parameters.k": [2]}}, client)
    last = analysis.final(result).sel(k=2)
    np.testing.assert_allclose([last[name] for name in series], [0.5, 1, 1.5, 2])
    assert last["heqcore-cpu_seconds"] >= 0 and heq.run_file(last)["model"]["parameters"] == {"k": 2}
