"""A result that reads its store lazily gives its own values, or an error."""

import pickle
import shutil
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

import heqcore as heq
from heqcore.cli import main
from heqcore.runs import api, open_result, run_into
from heqcore.stores import store
from heqcore.stores.json_layout import PackedRun

DIVERGING = {"time": {"scheme": {"a": [[0]], "b": [1]}, "dt": 2, "t_end": 500}}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def zero(file):
    file.write_bytes(bytes(file.stat().st_size))


@pytest.mark.parametrize("event", ["replaced", "continued", "deleted"])
def test_a_result_never_takes_on_other_values(run_file, event):
    first = heq.run(run_file, "o.zarr")
    results = [first, open_result("o.zarr"), pickle.loads(pickle.dumps(first))]
    assert all(result.phi.chunks for result in results)
    if event == "deleted":
        shutil.rmtree("o.zarr")
    else:
        change = {"seed": 1} if event == "replaced" else {"time.t_end": 0.3}
        heq.run(run_file, "o.zarr", overrides=change, recompute=event == "replaced")
    for result in results:
        with pytest.raises(heq.HeqError, match=r"o\.zarr.*replaced or deleted"):
            result.phi.compute()


@pytest.mark.filterwarnings("ignore::heqcore.HeqWarning")
def test_a_diverged_result_does_not_gain_the_snapshots_of_the_next(run_file):
    diverged = heq.run(run_file, "o.zarr", overrides=DIVERGING)
    heq.run(run_file, "o.zarr", recompute=True)
    assert diverged.phi[-1].isnull().all()


def test_a_result_keeps_its_store_after_a_change_of_folder(run_file, monkeypatch):
    first = heq.run(run_file, "o.zarr")
    Path("other").mkdir()
    monkeypatch.chdir("other")
    second = heq.run(run_file, "o.zarr", overrides={"seed": 1})
    for seed, phi in enumerate(dask.compute(first.phi, second.phi)):
        np.testing.assert_array_equal(phi, heq.run(run_file, overrides={"seed": seed}).phi)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("consolidated", [True, False])
def test_a_copy_with_no_checksums_is_held_to_its_state_too(run_file, consolidated):
    run = heq.run(run_file)
    run.to_zarr("copy.zarr", consolidated=consolidated)
    copy = open_result("copy.zarr")
    xr.testing.assert_equal(copy.phi, run.phi)
    run.assign(phi=-run.phi).to_zarr("copy.zarr", mode="w", consolidated=consolidated)
    with pytest.raises(heq.HeqError, match="replaced or deleted"):
        copy.phi.compute()


def test_a_store_that_is_replaced_before_it_is_opened_is_not_returned(run_file, make_spec, monkeypatch):
    def overtaken(spec, path, **options):
        state = run_into(spec, path, **options)
        run_into(make_spec({"seed": 1}), path, recompute=True)
        return state

    monkeypatch.setattr(api, "run_to", overtaken)
    with pytest.raises(heq.HeqError, match="another command replaced"):
        heq.run(run_file, "o.zarr")


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("command", ["plot a.png", "movie a.gif", "export a.nc", "export a.vti"])
def test_no_command_uses_a_zeroed_snapshot(run_file, capsys, monkeypatch, command, large):
    if large:
        monkeypatch.setattr(store, "_VERIFIED_BYTES", 0, raising=False)
    heq.run(run_file, "o.zarr")
    zero(Path("o.zarr/phi/c.1.0.0"))
    before = set(Path().iterdir())
    verb, output = command.split()
    with pytest.raises(SystemExit, match="2"):
        main([verb, "o.zarr", "-o", output])
    error = capsys.readouterr().err
    assert "damaged" in error and "phi/c.1.0.0" in error
    assert set(Path().iterdir()) == before


def test_a_large_store_is_checked_only_where_it_is_read(run_file, monkeypatch):
    start = heq.run(run_file, "o.zarr").phi[0].values
    zero(Path("o.zarr/phi/c.1.0.0"))
    with pytest.raises(heq.InputError, match="damaged"):
        open_result("o.zarr")
    monkeypatch.setattr(store, "_VERIFIED_BYTES", 0)
    np.testing.assert_array_equal(open_result("o.zarr").phi[0], start)
    with pytest.raises(heq.InputError, match="damaged"):
        open_result("o.zarr", verify=True)


@pytest.mark.filterwarnings("ignore::heqcore.HeqWarning")
@pytest.mark.parametrize("damage", [zero, Path.unlink])
def test_a_packed_run_checks_each_snapshot(make_spec, tmp_path, damage):
    run_into(make_spec(DIVERGING), "a.run", packed=True)
    opened = PackedRun(tmp_path / "a.run")
    damage(tmp_path / "a.run")
    with pytest.raises(heq.InputError, match="damaged"):
        opened.snapshot("phi", 0)


def test_the_workflow_refuses_a_damaged_dataset(run_file, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "workflow" / "scripts")
    import measure

    heq.run(run_file, "o.zarr")
    zero(Path("o.zarr/phi/c.1.0.0"))
    with pytest.raises(heq.InputError, match="damaged"):
        measure.load("o.zarr")
