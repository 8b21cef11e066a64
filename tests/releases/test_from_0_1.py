"""Work that version 0.1.0 left on disk. If these tests fail, mend the code and keep the files."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import heqcore
from heqcore import versions
from heqcore.analysis.selection import narrowed
from heqcore.runfiles import read_document, resolve
from heqcore.runs import open_result, run_into
from heqcore.stores import Store
from heqcore.stores.bundle import RunFiles
from heqcore.stores.json_layout import PackedRun
from heqcore.sweeps import run_keys, task
from heqcore.sweeps.store import RunStore

pytestmark = pytest.mark.filterwarnings("error::heqcore.HeqWarning")
KEPT = Path(__file__).parent / "0.1.0"
NOW = versions.NUMERICS_REVISION
EARLIER = "from an earlier revision of the numerics"


@pytest.fixture(autouse=True)
def _with_the_kept_files(tmp_path):
    shutil.copytree(KEPT, tmp_path, dirs_exist_ok=True)


def assert_is_heat(result, t_end):
    """In every cell that has a run. The least accurate scheme, icn, is of second order at dt = 0.01."""
    ran = result.status != "not_run"
    assert ((result.status == "completed") == ran).all() and result.snapshot[-1] == t_end
    error = abs(result.c - 1 - np.exp(-result.snapshot) * np.cos(result.x) / 2).max(
        ["snapshot", "x"], skipna=False
    )
    assert ((error < 5e-6) == ran).all()
    assert ((result.energy.diff("time") < 0).all("time") == ran).all()


def revisions(path):
    values = xr.open_zarr(path).numerics_revision.values
    return sorted(values[~np.isnan(values)])


def stamps(folder):
    return {run.name: str(RunFiles(run).manifest) for run in Path(folder).glob("*.run")}


@pytest.mark.parametrize("name", ["run", "sweep"])
def test_a_result_opens_whole(name):
    result = open_result(f"{name}.zarr", verify=True)
    xr.testing.assert_identical(result.load(), xr.open_zarr(KEPT / f"{name}.zarr").load())
    assert_is_heat(result, 0.2)


def test_the_same_command_gives_each_run_its_own_record(heq_sweep, steps):
    old = narrowed(open_result("sweep.zarr").sel(scheme="icn")).load()
    with pytest.raises(heqcore.InputError, match="the command that made its sweep"):
        heqcore.run_file(old)
    assert heq_sweep("sweep.yaml").status == 0 and steps.count == 0
    new = narrowed(open_result("sweep.zarr").sel(scheme="icn"))
    np.testing.assert_array_equal(heqcore.analysis.final(old).c, new.c[-1])
    assert heqcore.run_file(new)["time"]["scheme"] == "icn"
    assert_is_heat(heqcore.run(heqcore.run_file(new)), 0.2)


def test_runs_keep_their_names():
    assert set(run_keys("sweep.yaml")) == RunStore.at("sweep.runs").entries().keys()


def test_a_finished_run_is_kept_until_the_switch_is_given(heq, steps):
    for command in (["run", "run.yaml"], ["run", "run.yaml", "--dry-run"], ["status", "run.zarr"]):
        assert f"1 run comes {EARLIER}, and is kept: revision 1 (heqcore 0.1.0)" in heq(*command).out
    assert "Would compute" in heq("run", "run.yaml", "--dry-run", "--recompute-outdated").out
    assert steps.count == 0

    assert heq("run", "run.yaml", "--recompute-outdated").out == "Wrote run.zarr\n"
    result = heqcore.run("run.yaml", "run.zarr", recompute_outdated=True)
    assert_is_heat(result, 0.2)
    assert steps.count == result.steps
    assert (result.attrs["release"], result.attrs["numerics_revision"]) == (heqcore.__version__, NOW)


def test_a_finished_run_continues_and_stays_outdated(steps, caplog):
    before = int(xr.open_zarr("run.zarr").steps)
    result = heqcore.run("run.yaml", "run.zarr", overrides={"time.t_end": 0.3})
    assert_is_heat(result, 0.3)
    assert steps.count == result.steps - before
    assert (result.attrs["release"], result.attrs["numerics_revision"]) == ("0.1.0", 1)
    assert EARLIER in caplog.text


def test_an_interrupted_recomputation_loses_neither_the_old_run_nor_the_new_steps(interrupt, steps):
    spec = resolve(read_document("run.yaml"))
    interrupt(spec, "run.zarr", 2, recompute_outdated=True)
    assert run_into(spec, "run.zarr").revision == 1
    assert run_into(spec, "run.zarr", recompute_outdated=True).revision == NOW
    assert steps.count == xr.open_zarr("run.zarr").steps - 2


def test_adding_a_value_to_a_sweep_computes_only_the_new_run(heq, heq_sweep, steps):
    old, before = xr.open_zarr("sweep.zarr").load(), stamps("sweep.runs")
    Path("sweep.yaml").write_text(Path("sweep.yaml").read_text().replace("icn, ibdf3", "icn, ibdf3, radau3"))
    out = heq_sweep("sweep.yaml").out
    assert "6 runs, 1 to compute" in out and f"5 runs come {EARLIER}" in out
    assert steps.count == 20 and before.items() < stamps("sweep.runs").items()
    new = open_result("sweep.zarr")
    assert_is_heat(new, 0.2)
    xr.testing.assert_equal(new[list(old)].drop_sel(scheme="radau3"), old)
    assert set(new.release.values.flat) == {"", "0.1.0", heqcore.__version__}
    assert "Removed 0 unused runs" in heq("clean", "sweep.runs").out
    for path in ("sweep.yaml", "sweep.zarr", "sweep.runs"):
        assert f"5 runs come {EARLIER}" in heq("status", path, "-o", "sweep.zarr").out

    newest = stamps("sweep.runs").items() - before.items()
    out = heq_sweep("sweep.yaml", "--recompute-outdated").out
    assert "6 runs, 5 to compute" in out and EARLIER not in out
    assert stamps("sweep.runs").items() & (before.items() | newest) == newest
    assert revisions("sweep.zarr") == [NOW] * 6
    assert_is_heat(open_result("sweep.zarr"), 0.2)
    assert "0 to compute" in heq_sweep("sweep.yaml", "--recompute-outdated").out


def test_an_output_with_no_run_store_tells_its_revisions(heq, client, capsys):
    shutil.copytree("sweep.zarr", "old.zarr")
    heqcore.sweep("sweep.yaml", client, output="sweep.zarr", overrides={"seed": 0})
    assert f"5 runs come {EARLIER}" in capsys.readouterr().err
    shutil.copytree("sweep.zarr", "new.zarr")
    for name in ("old.zarr", "new.zarr"):
        out = heq("status", name).out
        assert "5 runs: 5 done" in out and f"5 runs come {EARLIER}" in out


@pytest.mark.parametrize(("switch", "saved", "revision"), [([], 8, 1), (["--recompute-outdated"], 0, NOW)])
class TestUnfinishedSweeps:
    def test_an_interrupted_one_resumes(self, heq_sweep, steps, switch, saved, revision):
        assert heq_sweep("sweep.yaml", "-o", "stopped.zarr", *switch).status == 0
        result = open_result("stopped.zarr")
        assert_is_heat(result, 0.2)
        assert steps.count == result.steps.sum() - 5 * saved
        assert revisions("stopped.zarr") == [revision] * 5

    def test_one_continues_to_a_higher_end(self, heq_sweep, steps, switch, saved, revision):
        before = int(xr.open_zarr("sweep.zarr").steps.sum())
        assert heq_sweep("sweep.yaml", "--set", "time.t_end=0.3", *switch).status == 0
        result = open_result("sweep.zarr")
        assert_is_heat(result, 0.3)
        assert steps.count == result.steps.sum() - (before if saved else 0)
        assert revisions("sweep.zarr") == [revision] * 5


FROZEN = ["frozen.yaml", "--set", "sweep=null"]


def test_a_frozen_run_is_kept_until_it_is_computed_again(heq):
    """Revision 1 took a small correction as proof that a step was solved."""
    assert f"1 run comes {EARLIER}" in heq("run", *FROZEN, "-o", "frozen_run.zarr").out
    frozen = open_result("frozen_run.zarr").load()
    np.testing.assert_allclose(frozen.c[-1], frozen.c[0], atol=1e-12)

    heq("run", *FROZEN, "-o", "frozen_run.zarr", "--recompute-outdated")
    result = open_result("frozen_run.zarr")
    assert result.attrs["numerics_revision"] == NOW
    assert not result.c.isel(snapshot=-1).max() > 0.5


def test_a_frozen_checkpoint_is_not_resumed_with_the_switch(heq):
    heq("run", *FROZEN, "--set", "time.max_dt=0.1", "-o", "frozen_stopped.zarr", "--recompute-outdated")
    assert Store("frozen_stopped.zarr").state().revision == NOW


def test_the_runs_with_faults_of_revision_1_come_out_right_when_computed_again(heq_sweep):
    out = heq_sweep("faults.yaml", "--store", "frozen.runs", "--dry-run").out
    assert f"5 runs come {EARLIER}" in out

    assert heq_sweep("faults.yaml", "--store", "frozen.runs", "--recompute-outdated").status == 0
    store = RunStore.at("frozen.runs")
    tied, *_, dying, turned = runs = [PackedRun(store.path(key)) for key in run_keys("faults.yaml")]
    assert [run.attrs["numerics_revision"] for run in runs] == [NOW] * 5
    np.testing.assert_allclose(tied.snapshot("u", 1), tied.snapshot("u", 0) / np.e, atol=2e-3)
    assert dying.values["status"] == "completed"
    assert turned.snapshot("phi", 0)[:, 0].tolist() == [0.1, 0.2, 0.3, 0.4]


def test_the_next_revision_finds_todays_runs_outdated(file, heq, heq_sweep, monkeypatch):
    heq_sweep(file({"seed": [1, 2]}, "new.yaml"))
    assert EARLIER not in heq("status", "new.zarr").out
    monkeypatch.setattr(versions, "NUMERICS_REVISION", NOW + 1)
    out = heq_sweep(file({"seed": [1, 2, 3]}, "new.yaml")).out
    assert "3 runs, 1 to compute" in out and f"2 runs come {EARLIER}" in out
    assert revisions("new.zarr") == [NOW, NOW, NOW + 1]


def test_a_worker_with_other_numerics_is_refused(file, heq_sweep, monkeypatch):
    monkeypatch.setattr(task, "this_release", lambda: versions.Origin("9.9", 99))
    done = heq_sweep(file({"seed": [1]}, "new.yaml"))
    assert done.status == 2 and "another version of heqcore, revision 99" in done.err


def test_a_users_own_names_win_over_the_new_variables(spec, client, heq):
    model = {"free_energy": "numerics_revision*release^2", "fields": {"release": {}}}
    sweep = spec({"model.parameters.numerics_revision": [7, 8]}, model=model, initial=1)
    result = heqcore.sweep(sweep, client, output="own.zarr")
    assert result.numerics_revision.values.tolist() == [7, 8] and "x" in result.release.dims
    assert result["heqcore-numerics_revision"].values.tolist() == [NOW, NOW]
    shutil.copytree("own.zarr", "copy.zarr")
    assert heq("status", "copy.zarr").out == "2 runs: 2 done, 0 running, 0 diverged, 0 failed, 0 missing\n"
