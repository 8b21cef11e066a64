"""A family and the work in a result: in memory, in a store, and across restarts."""

import numpy as np
import pytest
import xarray as xr

import heqcore as heq
from heqcore.errors import InputError
from heqcore.runs import open_result, run_into
from heqcore.stores import Store
from heqcore.stores.json_layout import PackedRun


def test_a_family_is_one_variable(grains_run, grains_spec):
    run = grains_run
    assert run.eta.dims == ("snapshot", "eta_index", "x", "y")
    assert (run.mean_eta.dims, run.eta_index.values.tolist()) == (("time", "eta_index"), [1, 2, 3])
    np.testing.assert_allclose(run.eta[0], grains_spec().initial_fields()[1:4], atol=1e-14)
    for name in ("a", "eta", "b"):
        np.testing.assert_allclose(run[name].mean(["x", "y"]), run[f"mean_{name}"].sel(time=run.snapshot))
    assert (run.work.dims, run.work.long_name) == (("time",), "work put in so far")
    assert run.work[0] == 0 < run.work[-1]


def test_a_store_is_resumed_and_continued(grains_run, grains_spec, interrupt, steps, assert_same):
    shorter = grains_spec({"time.t_end": 0.1})
    interrupt(shorter, "run.zarr", at=1)
    run_into(shorter, "run.zarr")
    steps.then(None, None)
    run_into(grains_spec(), "run.zarr")
    assert steps.count == 2
    # The end of the shorter run was one more time at which to estimate the error.
    for opened in (open_result("run.zarr", verify=True), xr.open_zarr("run.zarr")):
        assert_same(opened.drop_vars("space_error"), grains_run.drop_vars("space_error"))


def test_a_result_starts_a_new_run_and_its_damage_shows(grains_run, grains_spec, tmp_path):
    run_into(grains_spec(), "run.zarr")
    last = grains_run.isel(snapshot=-1)
    for start in ({"initial.eta": {"file": "run.zarr"}}, {"initial": last}):
        spec = grains_spec(start)
        np.testing.assert_array_equal(spec.initial_fields()[1:4], last.eta)
        assert spec.key and not spec.initial_warnings
    (tmp_path / "run.zarr/eta/c.1.2.0.0").write_bytes(bytes(8 * 12 * 9))
    with pytest.raises(InputError, match=r"eta/c\.1\.2\.0\.0 has changed"):
        open_result("run.zarr")


def test_a_packed_run_whose_energy_rises_is_sound(grains_spec, tmp_path):
    spec = grains_spec({"initial.eta": "0.01*i"})
    run_into(spec, "a.run", packed=True)
    packed = PackedRun(tmp_path / "a.run")
    assert packed.values["energy"][-1] > packed.values["energy"][0]
    assert Store("a.run").state().state == "completed"
    np.testing.assert_allclose(packed.snapshot("eta", 0), spec.initial_fields()[1:4])


def test_a_field_keeps_a_name_that_is_also_built_in(grains_file):
    energy = grains_file["model"]["free_energy"].replace("(a) + a^", "(work) + work^")
    model = {
        "free_energy": energy.replace("(b) + b^", "(eta_index) + eta_index^"),
        "fields": {"work": {"source": 5}, "eta": {"count": 3}, "eta_index": {}},
    }
    run = heq.run(
        grains_file | {"model": model, "initial": {"work": 1, "eta": "i", "eta_index": 2}}, "run.zarr"
    )
    assert run["work"].dims == run["eta_index"].dims == ("snapshot", "x", "y")
    assert (run["heqcore-work"].dims, run.eta.dims[1]) == (("time",), "heqcore-eta_index")


def test_memory_and_disk_count_every_member(grains_spec):
    assert grains_spec().state_bytes() == 5 * 8 * 12 * 9


def test_one_seed_gives_one_noisy_path_across_a_restart(grains_spec, interrupt, assert_same):
    noisy = {"model.fields.eta.noise": 1e-4, "seed": 3}
    interrupt(grains_spec(noisy), "resumed.zarr", at=2)
    for name, changes in (("resumed", noisy), ("whole", noisy), ("other", noisy | {"seed": 4})):
        run_into(grains_spec(changes), f"{name}.zarr")
    resumed, whole, other = (open_result(f"{name}.zarr") for name in ("resumed", "whole", "other"))
    assert_same(resumed, whole)
    assert (other.eta[-1] != whole.eta[-1]).all()
