import errno
import json
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import heqcore as heq
from heqcore.runs import StoppedError, open_result, run_into
from heqcore.stores import Store
from heqcore.stores.json_layout import PackedRun
from heqcore.stores.locks import BusyError, locked


def work_folder(path):
    return path.with_name(f".{path.name}.partial")


METHODS = {
    "one-step": {"time.scheme": "gauss4"},
    "multistep": {},
    "adaptive": {"time": {"tolerance": 1e-6, "t_end": 2}},
}


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.zarr"


def in_memory(spec):
    return heq.run(spec.run_file(), threads=1)


def contents(folder):
    return {
        file: (file.read_bytes(), file.stat().st_mtime_ns) for file in folder.rglob("*") if file.is_file()
    }


@pytest.mark.parametrize("consolidated", [None, False])
@pytest.mark.parametrize("output", [{}, {"times": [], "snapshots": []}])
def test_plain_xarray_opens_a_store(make_spec, out, assert_same, consolidated, output):
    spec = make_spec({"output": output})
    assert run_into(spec, out).state == "completed"
    with warnings.catch_warnings(action="error"):
        stored = xr.open_zarr(out, consolidated=consolidated).load()
    assert_same(stored, in_memory(spec))
    assert not work_folder(out).exists()


@pytest.mark.filterwarnings("ignore::heqcore.HeqWarning")
def test_a_diverged_run_is_a_finished_store(make_spec, out, assert_same):
    spec = make_spec({"time": {"scheme": {"a": [[0]], "b": [1]}, "dt": 2, "t_end": 500}})
    state = run_into(spec, out)
    assert state.state == "diverged" and state.message and state.t < 500
    assert_same(open_result(out), in_memory(spec))
    assert not run_into(spec, out).computed


@pytest.mark.filterwarnings("ignore::heqcore.HeqWarning")
@pytest.mark.parametrize("changes", [{}, {"time": {"scheme": {"a": [[0]], "b": [1]}, "dt": 2, "t_end": 500}}])
@pytest.mark.parametrize(("limit", "most"), [(10**7, 1), (2000, 9), (0, 9)])
def test_a_packed_run_holds_the_same_in_few_files(make_spec, out, changes, monkeypatch, limit, most):
    for module in ("store", "draft"):
        monkeypatch.setattr(f"heqcore.stores.{module}.MOST_BYTES", limit)
    spec = make_spec(changes)
    run_into(spec, out, packed=True)
    assert len(list(out.parent.rglob("*"))) <= most and Store(out).state().finished
    packed, expected = PackedRun(out), in_memory(spec)
    np.testing.assert_array_equal([packed.snapshot("phi", index) for index in (0, 1)], expected.phi)
    for name in set(expected.variables) - {"phi", "wall_seconds", "cpu_seconds"}:
        np.testing.assert_array_equal(packed.values[name], expected[name])


def test_a_finished_store_is_left_alone_unless_recomputed(make_spec, out, steps):
    run_into(make_spec(), out)
    before = contents(out)
    assert not run_into(make_spec(), out).computed
    assert (contents(out), steps.count) == (before, 20)
    assert run_into(make_spec(), out, recompute=True).computed
    assert steps.count == 40


@pytest.mark.parametrize("method", METHODS)
def test_a_stopped_run_resumes_bit_for_bit(make_spec, out, interrupt, steps, assert_same, method):
    spec = make_spec({**METHODS[method], "output.snapshots": [0, 0.015, 0.2]})
    interrupt(spec, out, at=1)
    interrupt(spec, out, at=3)
    state = Store(out).state()
    assert not out.exists() and state.state == "interrupted" and 0 < state.t < state.t_end
    assert work_folder(out).exists()
    with pytest.warns(heq.HeqWarning, match="is partial: interrupted"):
        open_result(out)
    run_into(spec, out)
    assert steps.count == open_result(out).steps - 4
    assert_same(open_result(out), in_memory(spec))


@pytest.mark.parametrize("pattern", ["checkpoint.npz", "field0-at-0.0.float64"])
def test_damaged_work_is_done_again(make_spec, out, interrupt, assert_same, pattern):
    interrupt(make_spec(), out, at=5)
    (file,) = out.parent.rglob(pattern)
    file.write_bytes(file.read_bytes()[:-40])
    run_into(make_spec(), out)
    assert_same(open_result(out), in_memory(make_spec()))


@pytest.mark.parametrize(
    ("number", "error"), [(signal.SIGTERM, StoppedError), (signal.SIGINT, KeyboardInterrupt)]
)
def test_a_signal_leaves_a_checkpoint(make_spec, out, steps, number, error):
    handler = signal.getsignal(number)
    steps.then(7, lambda: (signal.raise_signal(number), time.sleep(0.06)))
    with pytest.raises(error):
        run_into(make_spec(), out)
    assert Store(out).state().t == 0.07
    assert signal.getsignal(number) is handler


KILLER = """
import json, os, signal, sys
from heqcore.runs import run_into
from heqcore.stores import Store
from heqcore.runfiles import read_document, resolve

# One process forks each attempt, so that the imports and the compilation happen once.
first, second = (resolve(read_document(run_file)) for run_file in json.loads(sys.argv[1]))
run_into(first, "warm.zarr")
for moment in range(1, 10_000, int(sys.argv[2])):
    for attempt in (moment, moment // 3 + 1, 0):
        if os.fork() == 0:
            def countdown(event, arguments):
                global attempt
                if event in ("open", "os.rename", "os.link", "os.remove", "os.mkdir", "os.rmdir"):
                    if (attempt := attempt - 1) == 0:
                        os.kill(os.getpid(), signal.SIGKILL)
            sys.addaudithook(countdown)
            path = f"{moment}.zarr"
            if not os.path.exists(path):
                run_into(first, path, checkpoint_seconds=0)
            run_into(second, path, checkpoint_seconds=0)
            os._exit(0)
        status = os.wait()[1]
        assert status in (0, signal.SIGKILL)
        assert not os.path.exists(f"{moment}.zarr") or Store(f"{moment}.zarr").state().finished
        if status == 0 and attempt == moment:
            sys.exit()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize(
    ("stride", "change"),
    [
        (53, {"time.t_end": 0.05}),
        pytest.param(1, {"time.t_end": 0.05}, marks=[pytest.mark.slow, pytest.mark.full_size]),
        pytest.param(
            7, {"output": {"snapshots": [0.03], "derived": {"a": "dx(phi)"}}}, marks=pytest.mark.slow
        ),
        pytest.param(7, {"output.series.a": "least(phi)", "time.stop": "t > 0.015"}, marks=pytest.mark.slow),
    ],
)
def test_a_kill_between_any_two_writes_loses_nothing(make_spec, tmp_path, assert_same, stride, change):
    first, second = (make_spec({"time.t_end": 0.03} | changes) for changes in ({}, change))
    run_files = json.dumps([first.run_file(), second.run_file()])
    subprocess.run([sys.executable, "-c", KILLER, run_files, str(stride)], cwd=tmp_path, check=True)
    stores, expected = list(tmp_path.glob("[0-9]*.zarr")), in_memory(second)
    assert len(stores) > 200 / stride
    for store in stores:
        assert_same(open_result(store), expected)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize(("stride", "seconds"), [(2, "None"), (7, "0")])
@pytest.mark.slow
def test_a_kill_between_any_two_writes_of_a_bundle_loses_nothing(make_spec, tmp_path, stride, seconds):
    first, second = (make_spec({"time.t_end": t_end}) for t_end in (0.02, 0.03))
    script = KILLER.replace("checkpoint_seconds=0", f"packed=True, checkpoint_seconds={seconds}")
    run_files = json.dumps([first.run_file(), second.run_file()])
    subprocess.run([sys.executable, "-c", script, run_files, str(stride)], cwd=tmp_path, check=True)
    stores, expected = list(tmp_path.glob("[0-9]*.zarr")), in_memory(second)
    assert len(stores) > 10 and all(map(Path.is_file, stores))
    for store in stores:
        np.testing.assert_array_equal(PackedRun(store).snapshot("phi", 1), expected.phi[1])


def test_damage_to_any_part_of_a_bundle_is_found(make_spec, out):
    run_into(make_spec(), out, packed=True)
    data = out.read_bytes()
    for at in range(0, len(data), 97):
        for spoilt in (data[:at], data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]):
            out.write_bytes(spoilt)
            assert not Store(out).state().finished


@pytest.mark.parametrize("first_end", [0.2, 0.205])
@pytest.mark.parametrize("method", ["one-step", "multistep"])
def test_a_higher_end_time_continues_the_run(make_spec, out, steps, assert_same, method, first_end):
    run_into(make_spec({**METHODS[method], "time.t_end": first_end}), out)
    longer = make_spec({**METHODS[method], "time.t_end": 0.3})
    steps.count = 0
    run_into(longer, out)
    assert steps.count == 10
    assert_same(open_result(out), in_memory(longer))


def test_an_adaptive_run_continues_from_another_store(make_spec, tmp_path, out, steps):
    shorter, longer = (make_spec({"time": {"tolerance": 1e-7, "t_end": t_end}}) for t_end in (1, 1.3))
    run_into(shorter, tmp_path / "shorter.zarr")
    before = contents(tmp_path / "shorter.zarr")
    run_into(longer, out, earlier=[tmp_path / "shorter.zarr"])
    result = open_result(out)
    assert steps.count == result.steps and contents(tmp_path / "shorter.zarr") == before
    assert result.energy.notnull().all() and result.time[-1] == 1.3 and (result.time.diff("time") > 0).all()
    np.testing.assert_allclose(result.phi, in_memory(longer).phi, atol=1e-5)


def test_output_that_was_never_recorded_means_starting_again(make_spec, out, assert_same):
    run_into(make_spec(), out)
    longer = make_spec({"time.t_end": 0.3, "output.snapshots": [0.1, 0.3]})
    run_into(longer, out)
    assert_same(open_result(out), in_memory(longer))


DAMAGE = {
    "removed": Path.unlink,
    "cut": lambda file: file.write_bytes(file.read_bytes()[:-1]),
    "flipped": lambda file: file.write_bytes(
        bytes([*(data := file.read_bytes())[:-2], data[-2] ^ 1, data[-1]])
    ),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_to_any_file_is_found_and_mended(make_spec, out, assert_same, damage):
    run_into(make_spec(), out)
    for file, (data, _) in contents(out).items():
        DAMAGE[damage](file)
        assert Store(out).state().state == "damaged", file
        file.write_bytes(data)
    assert Store(out).state().state == "completed"
    for name in ("phi/c.0.0.0", "energy/c.0", "zarr.json", "restart/heqcore.json"):
        DAMAGE[damage](out / name)
        with pytest.raises(heq.InputError, match="damaged"):
            open_result(out, verify=True)
        assert run_into(make_spec(), out).computed
        assert Store(out).state().state == "completed"
    assert_same(open_result(out), in_memory(make_spec()))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("kind", ["file", "folder", "saved copy"])
def test_something_else_is_never_overwritten(make_spec, tmp_path, out, kind):
    if kind == "saved copy":
        in_memory(make_spec()).to_zarr(out)
        assert open_result(out).status == "completed"
    else:
        file = out if kind == "file" else out / "thesis.tex"
        file.parent.mkdir(exist_ok=True)
        file.write_text("years of work")
    before = contents(tmp_path)
    with pytest.raises(heq.InputError, match="not a heqcore run"):
        run_into(make_spec(), out, recompute=True)
    assert contents(tmp_path) == before
    with pytest.raises(heq.InputError, match="not a heqcore run"):
        Store(out).remove()
    assert out.exists()


@pytest.mark.parametrize("change", [{"seed": 1}, {"time.t_end": 0.1}])
def test_another_run_is_replaced_only_on_request(make_spec, out, interrupt, steps, assert_same, change):
    out.mkdir()
    run_into(make_spec(), out)
    before = contents(out)
    with pytest.raises(heq.InputError, match=r"different run.*--recompute"):
        run_into(make_spec(change), out)
    interrupt(make_spec(change), out, at=4, recompute=True)
    assert contents(out) == before
    run_into(make_spec(change), out, recompute=True)
    assert steps.count == open_result(out).steps - 4
    assert_same(open_result(out), in_memory(make_spec(change)))


def test_one_command_at_a_time(make_spec, out, steps):
    with locked(out), pytest.raises(BusyError, match="another command"):
        run_into(make_spec(), out)
    seen = []
    steps.then(3, lambda: seen.append(Store(out).state().state))
    rivals = [threading.Thread(target=run_into, args=(make_spec(), out), kwargs={"wait": True}) for _ in "ab"]
    for action in (threading.Thread.start, threading.Thread.join):
        for rival in rivals:
            action(rival)
    assert (seen, steps.count, Store(out).state().state) == (["running"], 20, "completed")


@pytest.mark.parametrize("full_at", ["field0-at-0.1.float64", "heqcore.json"])
def test_a_full_disk_stops_clearly_and_resumes(make_spec, out, monkeypatch, steps, assert_same, full_at):
    spec, write = make_spec({"output.snapshots": [0, 0.1]}), Path.write_bytes

    def write_until_full(file, data):
        if file.name != full_at:
            return write(file, data)
        write(file, bytes(data)[:10])
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", write_until_full)
        with pytest.raises(heq.HeqError, match=r"disk is full.*same command"):
            run_into(spec, out, checkpoint_seconds=0)
    assert not out.exists()
    run_into(spec, out)
    assert steps.count <= 21
    assert_same(open_result(out), in_memory(spec))


def test_snapshots_reach_the_disk_as_they_are_made(make_spec, out, steps):
    seen = []
    steps.then(11, lambda: seen.extend(out.parent.rglob("field0-at-*")))
    run_into(make_spec({"output.snapshots": {"every": 0.05}}), out)
    assert len(seen) == 3


def test_removal(make_spec, out, interrupt):
    run_into(make_spec(), out)
    interrupt(make_spec({"time.t_end": 1}), out, at=2)
    assert not run_into(make_spec(), out).computed and work_folder(out).exists()
    Store(out).remove()
    assert Store(out).state().state == "missing"


def test_a_newer_format_is_refused(make_spec, out):
    run_into(make_spec(), out)
    root = out / "zarr.json"
    root.write_text(root.read_text().replace('"format_version": 2', '"format_version": 3'))
    for action in (
        open_result,
        lambda path: Store(path).state(),
        lambda path: run_into(make_spec(), path, recompute=True),
    ):
        with pytest.raises(heq.InputError, match=r"format_version 3.*upgrade"):
            action(out)


def test_a_store_that_could_name_the_pickle_codec_is_not_opened(make_spec, out):
    in_memory(make_spec()).to_zarr(out, zarr_format=2)
    with pytest.raises(heq.InputError, match="not a heqcore result"):
        open_result(out)
