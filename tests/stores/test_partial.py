"""Looking at runs and sweeps that are not finished."""

import threading
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import heqcore
from heqcore.cli.look import plot
from heqcore.runfiles import read_document, resolve
from heqcore.runs import open_result, opening, run_into
from heqcore.stores import Store, locks
from heqcore.stores.locks import locked
from heqcore.stores.partial import with_latest_state

pytestmark = pytest.mark.filterwarnings("ignore:.* is partial")
OUTPUT = {"snapshots": {"every": 0.05}, "series": {"top": "largest(phi)"}, "derived": {"bend": "lap(phi)"}}
ALONG = ["phi", "bend", "energy", "top", "mean_phi"]


def files():
    return {file: file.stat().st_mtime_ns for file in Path().rglob("*")}


def assert_begins(part, whole):
    xr.testing.assert_equal(part[ALONG], whole[ALONG].sel(time=part.time, snapshot=part.snapshot))
    assert {name: part[name].attrs for name in ALONG} == {name: whole[name].attrs for name in ALONG}


def test_an_interrupted_run_shows_what_it_has(make_spec, interrupt, heq):
    interrupt(spec := make_spec({"output": OUTPUT}), "out.zarr", at=12)
    before = files()
    with pytest.warns(heqcore.HeqWarning, match="out.zarr is partial"):
        part = heqcore.open_result("out.zarr")
    assert "interrupted at t = 0.12 of 0.2" in heq("status", "out.zarr").out
    assert files() == before
    assert (part.partial, part.status) == ("interrupted, at t = 0.12 of 0.2", "interrupted")
    assert part.snapshot.values.tolist() == [0, 0.05, 0.1] and part.time[-1] >= 0.11
    with warnings.catch_warnings(action="always"):
        assert "partial" in heq("export", "out.zarr", "-o", "part.nc").err
    assert_begins(xr.load_dataset("part.nc"), heqcore.run(spec.run_file(), threads=1))


def test_a_lazy_view_of_a_running_run_outlasts_its_end(make_spec, steps, monkeypatch):
    monkeypatch.setattr(opening, "_LOADED_BYTES", 0)
    seen = []
    steps.then(8, lambda: seen.append(heqcore.open_result("out.zarr")))
    run_into(make_spec({"output": OUTPUT}), "out.zarr", checkpoint_seconds=0)
    (part,) = seen
    assert part.phi.chunks and part.partial == "running, at t = 0.07 of 0.2"
    whole = heqcore.open_result("out.zarr")
    assert "partial" not in whole.attrs
    assert_begins(part, whole)
    run_into(make_spec({"seed": 1}), "out.zarr", recompute=True)
    with pytest.raises(heqcore.InputError, match="replaced"):
        part.phi[0].load()


def test_a_continued_run_shows_once_it_is_past_the_finished_one(make_spec, interrupt, heq):
    run_into(make_spec(), "out.zarr")
    interrupt(make_spec({"time.t_end": 1}), "out.zarr", at=5)
    assert heqcore.open_result("out.zarr").partial == "interrupted, at t = 0.25 of 1"
    assert "interrupted at t = 0.25 of 1" in heq("status", "out.zarr").out


def test_a_reader_that_holds_on_to_the_lock_only_delays_a_writer(monkeypatch):
    fcntl = pytest.importorskip("fcntl")
    with locked(path := Path("out.zarr")):
        assert locks.is_locked(path)
    monkeypatch.setattr(locks, "_PATIENCE_SECONDS", 0.01)
    reader = Path(".out.zarr.lock").open("rb")  # noqa: SIM115
    fcntl.flock(reader, fcntl.LOCK_SH)
    assert not locks.is_locked(path)
    threading.Timer(0.2, reader.close).start()
    with locked(path):
        assert reader.closed


def test_a_sweep_shows_its_finished_and_its_running_runs(file, heq, heq_sweep, steps):
    name = file({"seed, model.epsilon": [[1, 0.5], [2, 0.4], [3, 0.3]]}, output=OUTPUT)
    seen = []

    def look():
        before = files()
        seen.extend([heqcore.open_result("out.zarr"), before == files()])

    steps.then(7, look)
    assert heq_sweep(name, "-o", "out.zarr", "--checkpoint-seconds", 0).status == 0
    (part, untouched), whole = seen, heqcore.open_result("out.zarr")
    assert untouched and part.partial == "running, with 1 of 3 runs finished"
    assert part.status.values.tolist() == ["completed", "running", "not_run"]
    assert part.coords["epsilon"].values.tolist() == [0.5, 0.4, 0.3]
    assert_begins(part.sel(seed=1), whole.sel(seed=1))
    assert_begins(part.sel(seed=2).dropna("time").dropna("snapshot"), whole.sel(seed=2))
    assert part.phi.sel(seed=2).dropna("snapshot").snapshot[-1] == 0.2 and part.phi.sel(seed=3).isnull().all()


def test_an_interrupted_sweep_shows_unless_the_old_output_has_other_runs(file, heq_sweep, monkeypatch):
    heq_sweep(file({"seed": [1]}), "-o", "out.zarr")
    monkeypatch.setattr("heqcore.sweeps.api.dispatch", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
    assert heq_sweep(file({"seed": [1, 2]}), "-o", "out.zarr").status == 130
    part = heqcore.open_result("out.zarr")
    assert part.partial == "interrupted, with 1 of 2 runs finished"
    np.testing.assert_array_equal(part.phi.sel(seed=[1]), xr.open_zarr("out.zarr").phi)
    heq_sweep(file({"seed": [2]}), "-o", "out.zarr")
    assert heqcore.open_result("out.zarr").seed.values.tolist() == [1]


@pytest.mark.slow
@pytest.mark.parametrize("command", ["run", "sweep"])
def test_a_reader_that_never_rests_disturbs_no_writer(file, start, heq, command):
    sweep = {"seed": [1, 2, 3]} if command == "sweep" else None
    partial = 0
    for t_end, series in ((150, "t"), (300, "t"), (300, "2*t")):
        output = {"snapshots": {"every": 10}, "series": {"a": series}}
        name = file(sweep, time={"scheme": "icn", "dt": 0.05, "t_end": t_end}, output=output)
        writer = start(command, name, "-o", "out.zarr", *["--workers", 1] * bool(sweep))
        while writer.poll() is None:
            try:
                result = heqcore.open_result("out.zarr")
            except heqcore.InputError as error:
                assert t_end == 150 and ("no result" in str(error) or "nothing to show yet" in str(error))
            else:
                partial += "partial" in result.attrs
                assert "partial" not in result.attrs or not (abs(result.phi) > 1.1).any()
                assert "damaged" not in heq("status", "out.zarr").out
        assert writer.returncode == 0
    assert partial


@pytest.mark.filterwarnings("ignore::heqcore.HeqWarning")
def test_a_picture_of_an_unfinished_run_has_its_latest_state(tmp_path, interrupt):
    run_file = {
        "model": {"free_energy": "u^2/2 + sum(i, eta[i]^2)", "fields": {"u": {}, "eta": {"count": 2}}},
        "grid": {"shape": [6, 4], "length": 4, "mask": "x < 3"},
        "initial": {"u": "1 + x", "eta": "i"},
        "time": {"t_end": 2, "dt": 0.1},
        "output": {"derived": {"square": "u^2"}},
    }
    path = tmp_path / "run.zarr"
    interrupt(resolve(read_document(run_file)), path, 5)
    run = with_latest_state(open_result(path), Store(path))
    start, t = run.snapshot.values
    assert start == 0 < t < 2
    np.testing.assert_allclose(run.u[1], run.u[0] * np.exp(-t), rtol=1e-6)
    np.testing.assert_allclose(run.eta[1], run.eta[0] * np.exp(-2 * t), rtol=1e-6)
    assert run.x.attrs["boundary"] == "periodic"
    for field, shown in ((None, True), ("square", False)):
        plot(path, tmp_path / "run.svg", field=field)
        assert (f"<!-- t = {t:g} -->" in (tmp_path / "run.svg").read_text()) == shown
