"""Work that version 0.8.0 left on disk. If these tests fail, mend the code and keep the files."""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import heqcore
from heqcore.runfiles import read_document
from heqcore.stores import Store
from heqcore.stores.finals import with_own_end
from heqcore.sweeps import run_keys
from heqcore.sweeps.store import RunStore

KEPT = Path(__file__).parent / "0.8.0"
CASES = read_document(KEPT / "cases.yaml").data
# The release solved these with other fluxes or other walls, so its steps are not those of a fresh run.
OTHER_EQUATIONS = ["grains", "drift", "drift_bdf", "settling", "swelling", "disc", "phases"]
SAME_EQUATIONS = [name for name in CASES if name not in (*OTHER_EQUATIONS, "sluggish")]

pytestmark = pytest.mark.filterwarnings("ignore::heqcore.HeqWarning")


@pytest.fixture(autouse=True)
def _with_the_kept_files(tmp_path):
    with tarfile.open(KEPT / "stores.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    shutil.copy(KEPT / "sweep.yaml", tmp_path)


def last_fields(result):
    return {name: each.values[-1] for name, each in result.items() if "snapshot" in each.dims}


def assert_ends_like(result, fresh, tolerance):
    """As the solver's own, the tolerance is for the root mean square. All fields vary by about 1."""
    assert result.status == "completed" and result.attrs["method"] == fresh.attrs["method"]
    for name, wanted in last_fields(fresh).items():
        errors = (last_fields(result)[name] - wanted)[np.isfinite(wanted)]
        assert np.sqrt(np.mean(errors**2)) <= tolerance, name


def resume(name, steps):
    """The result, which must keep all that was recorded and repeat no step."""
    path = f"interrupted/{name}.zarr"
    partial = heqcore.open_result(path, verify=True).load()
    assert partial.status == "interrupted"
    (file,) = Path("interrupted").glob(f".{name}.zarr.partial/*/checkpoint.npz")
    with np.load(file) as checkpoint:
        taken = int(checkpoint["integrator.tally.steps"])

    result = heqcore.run(CASES[name], path).load()
    assert result.status == "completed" and steps.count == result.steps - taken > 0
    assert (result.attrs["release"], result.attrs["numerics_revision"]) == ("0.8.0", 7)
    for key, recorded in partial.items():
        if recorded.dims:
            start = result[key][tuple(map(slice, recorded.shape))]
            np.testing.assert_array_equal(start, recorded)
    assert np.isfinite(result.energy).all()
    return result


@pytest.mark.parametrize("name", SAME_EQUATIONS)
def test_an_interrupted_run_ends_like_a_fresh_one(name, steps):
    result = resume(name, steps)
    fresh = heqcore.run(CASES[name], overrides={"grid.refine": False})
    # Fixed steps are the very same, unless they have a root, whose constant has changed.
    assert_ends_like(result, fresh, 1e-9 if name == "fed" else 1e-4)
    common = slice(min(len(result.time), len(fresh.time)) - 1)
    np.testing.assert_allclose(
        result.energy[common], fresh.energy[common], atol=1e-3 * np.ptp(fresh.energy.values)
    )
    assert np.isnan(result.stopped_at) == np.isnan(fresh.stopped_at)


@pytest.mark.parametrize("name", OTHER_EQUATIONS)
def test_a_run_whose_equations_were_mended_goes_on_from_its_fields(name, steps):
    t, rows = Store(f"interrupted/{name}.zarr").previews()[0].draft.latest()
    result, case = resume(name, steps), CASES[name]
    names = list(case["model"]["fields"])
    fields = dict(zip(names, rows, strict=True)) if len(names) == len(rows) else {names[0]: rows}
    overrides = {"time.t_start": t, "output.times": None, "grid.refine": False}
    fresh = heqcore.run(case | {"initial": fields}, overrides=overrides)
    # A multistep scheme also looks back on a step of the old equations.
    assert_ends_like(result, fresh, 1e-3 if name == "drift_bdf" else 1e-4)


def test_fields_that_were_mixed_in_another_way_are_stepped_again(steps, caplog):
    result = heqcore.run(CASES["sluggish"], "interrupted/sluggish.zarr")
    assert "stepping again from t = 0" in caplog.text and steps.count == result.steps
    assert_ends_like(result, heqcore.run(CASES["sluggish"]), 0)


@pytest.mark.parametrize("name", ["grains", "sweep"])
def test_a_result_opens_whole(name):
    result = heqcore.open_result(f"{name}.zarr", verify=True).load()
    xr.testing.assert_identical(result, xr.open_zarr(f"{name}.zarr").load())
    assert (result.status == "completed").all() and np.isfinite(result.stopped_at).all()


def test_a_finished_run_is_found_and_its_stop_can_be_moved(steps):
    old = xr.open_zarr("grains.zarr").load()
    xr.testing.assert_identical(heqcore.run(CASES["grains"], "grains.zarr").load(), old)
    assert steps.count == 0

    further = {"time.stop": "area < 4"}
    result = heqcore.run(CASES["grains"], "grains.zarr", overrides=further)
    assert steps.count == result.steps - old.steps > 0
    assert result.area[-1] == pytest.approx(4) and (result.area.diff("time") < 0).all()
    xr.testing.assert_equal(result.area[: len(old.time) - 1], old.area[:-1])


def test_a_finished_sweep_is_found_though_its_models_now_take_finite_volumes(heq_sweep, steps):
    old = xr.open_zarr("sweep.zarr").load()
    assert set(run_keys("sweep.yaml")) == RunStore.at("sweep.runs").entries().keys()
    assert "4 runs, 0 to compute" in heq_sweep("sweep.yaml").out and steps.count == 0
    new = heqcore.open_result("sweep.zarr")
    assert new.tilt.values.tolist() == [0, 0.1, 0.2, 0.3]
    assert new.sizes["snapshot"] < old.sizes["snapshot"]
    for name in ("u", "peak", "energy", "stopped_at"):
        np.testing.assert_array_equal(heqcore.analysis.final(new)[name], heqcore.analysis.final(old)[name])
    for index in range(4):
        ours, theirs = with_own_end(new.isel(tilt=index)), old.isel(tilt=index)
        np.testing.assert_array_equal(ours.u, theirs.u.dropna("snapshot"))
        np.testing.assert_array_equal(ours.peak, theirs.peak.dropna("time"))
        np.testing.assert_array_equal(heqcore.analysis.final(old).u[index], ours.u[-1])
        assert heqcore.run_file(theirs) == heqcore.run_file(ours)


def test_a_finished_sweep_continues_without_its_stop(heq_sweep, steps):
    before = int(xr.open_zarr("sweep.zarr").steps.sum())
    assert heq_sweep("sweep.yaml", "--set", "time.stop=null").status == 0
    result = heqcore.open_result("sweep.zarr")
    assert steps.count == result.steps.sum() - before > 0
    assert abs(result.mean_u - np.exp(-result.time)).max(skipna=False) < 1e-4
    # The wall's condition, du/dx = tilt, has had the time to show.
    slope = result.u.isel(snapshot=-1, x=[0, 1]).diff("x").squeeze() / (2 / 16)
    np.testing.assert_allclose(slope, result.tilt, atol=0.04)
