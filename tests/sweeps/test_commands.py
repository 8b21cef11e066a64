"""``heq sweep``, ``heq status`` and ``heq clean``, on a scheduler that is already running."""

import errno
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import heqcore
from heqcore import sweeps
from heqcore.cli import app
from heqcore.clusters import local
from heqcore.runs.loop import Run
from heqcore.stores import Store
from heqcore.stores.locks import locked
from heqcore.sweeps import collect, dispatch, task
from heqcore.sweeps.store import RunStore


@pytest.fixture
def computed(monkeypatch):
    """The runs that reach the worker, in order."""
    specs, original = [], task.run_into

    def run_into(spec, *arguments, **options):
        specs.append(spec)
        return original(spec, *arguments, **options)

    monkeypatch.setattr(task, "run_into", run_into)
    return specs


def stored(folder="out.runs"):
    return sorted(Path(folder).glob("[0-9a-f]*.run"))


def test_only_missing_runs_are_computed(file, heq_sweep, computed):
    assert heq_sweep(file({"time.dt": [0.1, 0.2]}), "-o", "out.zarr").status == 0
    shutil.rmtree("out.zarr")
    computed.clear()
    assert "3 runs, 1 to compute" in heq_sweep(file({"time.dt": [0.1, 0.2, 0.05]}), "-o", "out.zarr").out
    assert [spec.method.dt for spec in computed] == [0.05]
    assert xr.open_zarr("out.zarr").steps.values.tolist() == [4, 2, 8]
    heq_sweep("sweep.yaml", "-o", "out.zarr", "--recompute")
    assert len(computed) == 4


def test_several_files_share_a_pool_longest_first_and_collect_with_no_cluster(
    file, heq, client, computed, monkeypatch
):
    files = [file({"time.dt": [0.1, 0.01]}, "a.yaml"), file({"time.dt": [0.02, 0.1, 0.2]}, "b.yaml")]
    sweeps.compute(files, "shared", scheduler=client.cluster.scheduler_address)
    assert [spec.method.dt for spec in computed] == [0.01, 0.02, 0.1, 0.2]
    monkeypatch.delattr(local.LocalPool, "open")
    assert heq("sweep", *files, "--store", "shared").status == 0
    assert not list(Path().glob("*.zarr"))
    assert heq("sweep", "b.yaml", "-o", "b.zarr", "--store", "shared").status == 0
    assert xr.open_zarr("b.zarr").steps.values.tolist() == [20, 4, 2]


def test_short_runs_share_tasks_and_leave_one_file_each(file, heq_sweep, computed, monkeypatch):
    batches, submit = [], dispatch._Dispatcher._submit
    monkeypatch.setattr(task, "BATCH_SECONDS", 1e6)
    monkeypatch.setattr(
        dispatch._Dispatcher, "_submit", lambda self, ranks: batches.append(ranks) or submit(self, ranks)
    )
    assert heq_sweep(file({"seed": {"range": [40]}}), "-o", "out.zarr").status == 0
    assert len(batches) < 30 and sorted(spec.seed for spec in computed) == list(range(40))
    assert len(list(Path("out.runs").rglob("*"))) <= 40 + 5


def test_the_runs_that_a_batch_has_no_time_for_are_handed_out_again(file, heq_sweep, computed, monkeypatch):
    def everything(self, room):
        return [self.waiting.pop() for _ in range(len(self.waiting))]

    monkeypatch.setattr(task, "BATCH_SECONDS", 0)
    monkeypatch.setattr(dispatch._Dispatcher, "_next_batch", everything)
    assert heq_sweep(file({"seed": [0, 1, 2]}), "-o", "out.zarr").status == 0
    assert sorted(spec.seed for spec in computed) == [0, 1, 2]


def test_raising_t_end_continues_the_runs(file, heq_sweep, monkeypatch):
    heq_sweep(file({"seed": [1]}, output={"snapshots": []}), "-o", "out.zarr")
    starts, original = [], Run.advance
    monkeypatch.setattr(Run, "advance", lambda run, *rest: starts.append(run.t) or original(run, *rest))
    assert heq_sweep("sweep.yaml", "-o", "out.zarr", "--set", "time.t_end=0.8").status == 0
    assert starts[0] == 0.4


@pytest.mark.parametrize("cut", [100, -100])
def test_a_damaged_run_and_a_damaged_output_are_made_again(
    file, heq, heq_sweep, computed, assert_same_bits, cut
):
    heq_sweep(file({"seed": [1, 2]}), "-o", "out.zarr")
    shutil.copytree("out.zarr", "before.zarr")
    stored()[0].write_bytes(stored()[0].read_bytes()[:cut])
    Path("out.zarr/zarr.json").unlink()
    assert "1 done, 0 running, 0 diverged, 0 failed, 0 missing, 1 damaged" in heq("status", "out.zarr").out
    assert heq_sweep("sweep.yaml", "-o", "out.zarr").status == 0
    assert len(computed) == 3
    assert_same_bits("out.zarr", "before.zarr")


def test_a_failed_run_stops_no_other_and_is_tried_again(file, spec, client, heq, heq_sweep, monkeypatch):
    original = task.run_into
    with monkeypatch.context() as patch:
        patch.setattr(
            task, "run_into", lambda run, *a, **k: 1 / 0 if run.seed == 1 else original(run, *a, **k)
        )
        outcome = heq_sweep(file({"seed": [1, 2]}), "-o", "out.zarr")
        with pytest.warns(heqcore.HeqWarning, match="1 of 1 runs failed"):
            assert heqcore.sweep(spec({"seed": [1]}), client).status.item() == "failed"
    assert outcome.status == 1
    assert "seed=1: failed: ZeroDivisionError" in outcome.err
    result = xr.open_zarr("out.zarr").load()
    assert result.status.values.tolist() == ["failed", "completed"]
    assert "division by zero" in result.message.values[0]
    assert result.energy.sel(seed=1).isnull().all()
    shutil.copytree("out.zarr", "moved.zarr")
    for path in ("out.zarr", "out.runs", "sweep.yaml", "moved.zarr"):
        assert "seed=1: failed: ZeroDivisionError" in heq("status", path).out
    assert heq_sweep("sweep.yaml", "-o", "out.zarr").status == 0
    assert "2 done, 0 running, 0 diverged, 0 failed" in heq("status", "out.zarr").out


def test_a_diverged_run_is_a_result(file, heq, heq_sweep):
    euler = {"a": [[0]], "b": [1]}
    sweep = file({"time.scheme": ["icn", euler]}, time={"dt": 2, "t_end": 100})
    assert heq_sweep(sweep, "-o", "out.zarr").status == 0
    result = xr.open_zarr("out.zarr").load()
    assert result.status.values.tolist() == ["completed", "diverged"]
    assert (
        result.energy[1, 0].notnull() and result.energy[1, -1].isnull() and result.phi[1, -1].isnull().all()
    )
    assert "1 diverged" in heq("status", "out.zarr").out


def test_a_run_that_another_command_holds_is_waited_for(file, heq_sweep, computed, until):
    sweep = file({"seed": [1]})
    holding = threading.Event()

    def hold():
        with locked(RunStore.at("out.runs").path(*sweeps.run_keys(sweep))):
            holding.set()
            until(lambda: len(computed) > 1)

    (other := threading.Thread(target=hold)).start()
    holding.wait()
    assert heq_sweep(sweep, "-o", "out.zarr").status == 0
    other.join()
    assert xr.open_zarr("out.zarr").status.values.tolist() == ["completed"]


@pytest.mark.parametrize("writer", [(Store, "publish"), (collect.ChunkedArray, "flush")])
def test_a_full_disk_stops_the_sweep_and_keeps_the_old_output(file, heq_sweep, monkeypatch, writer):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    heq_sweep(file({"seed": [1]}), "-o", "out.zarr")
    with monkeypatch.context() as patch:
        patch.setattr(*writer, full)
        outcome = heq_sweep(file({"seed": [1, 2]}), "-o", "out.zarr")
    assert outcome.status == 1 and "the disk is full" in outcome.err
    assert xr.open_zarr("out.zarr").sizes["seed"] == 1
    assert heq_sweep("sweep.yaml", "-o", "out.zarr").status == 0


def test_a_dry_run_shows_what_is_missing_and_writes_nothing(file, heq, heq_sweep):
    assert "Would compute 1 of 1 run" in heq("sweep", file({"seed": [1]}), "--dry-run").out
    assert [path.name for path in Path().iterdir()] == ["sweep.yaml"]
    heq_sweep("sweep.yaml")
    out = heq("sweep", file({"seed": [1, 2]}), "--dry-run").out
    assert "1 of 2 runs" in out and "seed=2: memory" in out and "seed=1" not in out
    assert "Memory: about" in out and "Disk: about" in out
    assert "1 done, 0 running, 0 diverged, 0 failed, 1 missing" in heq("status", "sweep.yaml").out


def test_clean_removes_only_runs_that_no_sweep_uses(file, heq, heq_sweep):
    heq_sweep(file({"seed": [1, 2, 3]}, "a.yaml"), "-o", "a.zarr", "--store", "shared")
    heq_sweep(file({"seed": [2]}, "b.yaml"), "-o", "b.zarr", "--store", "shared")
    heq_sweep(file({"seed": [1]}, "a.yaml"), "-o", "a.zarr", "--store", "shared")
    Path("shared/notes.txt").write_text("mine")
    assert "Would remove 1 unused run," in heq("clean", "shared", "--dry-run").out
    assert len(stored("shared")) == 3
    assert "Removed 1 unused run," in heq("clean", "a.zarr").out
    assert {path.stem for path in stored("shared")} == {
        *sweeps.run_keys("a.yaml"),
        *sweeps.run_keys("b.yaml"),
    }
    Path("b.yaml").unlink()
    assert "Removed 0" in heq("clean", "shared").out
    shutil.rmtree("b.zarr")
    assert "Removed 1" in heq("clean", "shared").out
    assert Path("shared/notes.txt").exists()


def test_what_the_output_path_holds_is_never_overwritten(file, heq, heq_sweep):
    heq_sweep(file({"seed": [1]}), "-o", "out.zarr")
    xr.open_zarr("out.zarr").to_zarr("copy.zarr", consolidated=False)
    heq("run", file(None, "run.yaml"), "-o", "run.zarr")
    for path in ("copy.zarr", "run.zarr", "run.yaml", "out.runs", "."):
        outcome = heq_sweep("sweep.yaml", "-o", path, "--recompute")
        assert outcome.status == 2 and "left as it is" in outcome.err


@pytest.mark.parametrize(
    ("sweep", "options", "words"),
    [
        ({"grid.shape": [[8, 8], [10**6, 10**6]]}, [], "will not fit in memory"),
        ({"initial.phi": ["0", "log(x - 9)"]}, [], "NaN"),
        ({"initial.phi": [{"file": "absent.npy"}]}, [], "absent.npy"),
        ({"seed": [1]}, ["--workers", 1, "--scheduler", "tcp://127.0.0.1:1"], "only one"),
        ({"seed": [1]}, ["--workers", 0], "--workers"),
        ({"seed": [1]}, ["--store", "out.zarr/runs"], "outside the output"),
        ({"seed": [1]}, ["--store", "sweep.yaml"], "is a file"),
        ({"seed": [1]}, ["sweep.yaml"], "several sweep files"),
    ],
)
def test_bad_input_exits_2_before_any_work(file, heq, sweep, options, words):
    outcome = heq("sweep", file(sweep), "-o", "out.zarr", *options)
    assert outcome.status == 2 and words in outcome.err
    assert [path.name for path in Path().iterdir()] == ["sweep.yaml"]


def test_workers_must_see_the_store_and_the_input_files(file, heq_sweep, computed, monkeypatch):
    store = RunStore.at("out.runs")
    store.create()
    np.save("start.npy", np.zeros((8, 8)))
    assert not task.Site(store, store.identity(), (Path("start.npy"),), task.this_release()).fault()
    assert (
        "other.npy" in task.Site(store, store.identity(), (Path("other.npy"),), task.this_release()).fault()
    )

    # To every thread but the command's, the path holds some other folder.
    monkeypatch.setattr(RunStore, "identity", lambda _: threading.current_thread().name)
    outcome = heq_sweep(file({"seed": [1]}), "-o", "out.zarr")
    assert outcome.status == 2 and "cannot see the run store" in outcome.err
    assert not computed


def test_a_sweep_passes_on_the_warnings_of_its_runs(spec, client):
    rough = spec({"seed": [1]}) | {"initial": "sin(3*x)", "time": {"t_end": 1, "dt": 0.05}, "output": {}}
    with pytest.warns(heqcore.HeqWarning, match="Runs with warnings: 1 .*seed=1: the grid may be too coarse"):
        heqcore.sweep(rough, client)


def test_a_long_sweep_of_short_runs_says_so(file, heq_sweep, monkeypatch):
    monkeypatch.setattr("heqcore.runs.forecast.Forecast.seconds_left", lambda *_: 7200.0)
    monkeypatch.setattr("heqcore.sweeps.dispatch._TEND_SECONDS", 0.001)
    outcome = heq_sweep(file({"seed": list(range(8))}), "-o", "out.zarr")
    assert "this sweep needs about 2 hours more" in outcome.err


def test_a_sweep_over_shapes_keeps_them_and_its_warning_reaches_the_plot(client, tmp_path):
    front = {
        "model": {"free_energy": "grad2(u)/2 + (u^2-1)^2/4 - u/100", "fields": {"u": {}}},
        "grid": {"shape": 16, "length": 40, "boundary": "no_flux"},
        "initial": "tanh((10 - x)/sqrt(2))",
        "time": {"t_end": 300},
    }
    with pytest.warns(heqcore.HeqWarning, match="shape=16: the grid may be too coarse"):
        kept = heqcore.sweep(front | {"sweep": {"grid.shape": [16, 128]}}, client, output=tmp_path / "k.zarr")
    assert kept.computed_on.values.tolist() == ["16 spectral", "128 spectral"]
    assert kept.space_error[0] > 0.05 > kept.space_error[1]
    outcome = CliRunner().invoke(app, ["plot", str(tmp_path / "k.zarr"), "-o", str(tmp_path / "k.png")])
    assert "1 of the runs warned; the grid may be too coarse" in outcome.output

    with pytest.warns(heqcore.HeqWarning, match="16 points are too few"):
        refined = heqcore.sweep(front | {"sweep": {"seed": [1, 2]}}, client)
    moved = kept.mean_u.isel(shape=1).dropna("time")
    assert abs(refined.mean_u.isel(time=-1) - moved[-1].item()).max() < 0.05 * (moved[-1] - moved[0])
