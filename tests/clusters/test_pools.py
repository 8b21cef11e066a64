"""Local workers: how many there are, where they listen, and that they end with their command."""

import os
import signal
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

import heqcore
from heqcore.clusters import local
from heqcore.stores import StoreState
from heqcore.sweeps import dispatch
from heqcore.sweeps.progress import Progress

ENDLESS = {"scheme": "icn", "dt": 0.001, "t_end": 10**6}


def test_a_script_on_stdin_needs_no_main_guard_and_stays_on_loopback(spec):
    script = f"""
import asyncio, sys
def watch(event, arguments):
    if event in ("socket.bind", "socket.connect") and arguments[1][0] != "127.0.0.1":
        print("beyond loopback:", arguments[1])
        raise PermissionError
sys.addaudithook(watch)
import heqcore as heq
async def cell():  # As in a notebook, an event loop is already running.
    return heq.sweep({spec({"time.dt": [0.1, 0.2]})!r}, progress=True)
print(asyncio.run(cell()).steps.values.tolist())
"""
    done = subprocess.run([sys.executable, "-"], input=script, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stdout) == (0, "[4, 2]\n"), done.stderr
    assert "2 of 2 runs" in done.stderr and "Warning" not in done.stderr


@pytest.mark.parametrize(
    ("send", "number", "status"),
    [(os.killpg, signal.SIGINT, 130), (os.kill, signal.SIGTERM, 1), (os.kill, signal.SIGKILL, -9)],
    ids=["ctrl-c", "sigterm", "sigkill"],
)
def test_a_signal_leaves_a_checkpoint_and_no_worker(
    file, heq, start, until, reached, tmp_path, send, number, status
):
    command = start(
        "sweep", file({"seed": [1]}, time=ENDLESS), "-o", "out.zarr", "--checkpoint-seconds", 1000
    )
    until(lambda: list(tmp_path.glob("out.runs/.*.partial/*/field0-at-0.0*")))
    (worker,) = command.children()
    assert worker.environ()["OMP_NUM_THREADS"] == "1"
    sockets = [*command.net_connections(), *worker.net_connections()]
    assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}
    assert "1 running" in heq("status", "out.zarr").out

    send(command.pid, number)
    assert command.wait(60) == status
    until(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE, seconds=60)
    assert reached(tmp_path / "out.runs")[0] > 0
    assert "interrupted at t = " in heq("status", "out.zarr").out
    assert "Traceback" not in (tmp_path / "log").read_text()
    assert not (tmp_path / "out.zarr").exists()


def test_a_run_on_a_running_scheduler_stops_when_its_command_dies(
    file, client, start, until, reached, tmp_path
):
    options = ["--scheduler", client.cluster.scheduler_address, "--checkpoint-seconds", 1000]
    command = start("sweep", file({"seed": [1]}, time=ENDLESS), "-o", "out.zarr", *options)
    until(lambda: list(tmp_path.glob("out.runs/.*.partial/*/field0-at-0.0*")))
    command.kill()
    until(lambda: reached(tmp_path / "out.runs")[0] > 0, seconds=60)
    assert client.submit(abs, -1).result(timeout=60) == 1


def test_threads_never_exceed_the_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr("heqcore.machine._control_groups", lambda _: [])
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert [local.LocalPool(None).threads(runs) for runs in (1, 3, 8, 100)] == [8, 2, 1, 1]
    assert [local.LocalPool(workers).threads(1) for workers in (1, 4, 64)] == [1, 4, 8]


def test_no_more_workers_start_than_fit_in_memory_with_their_libraries(monkeypatch):
    started = []
    monkeypatch.setattr(local, "allowed_cores", lambda: 8)
    monkeypatch.setattr(local, "shared_memory_limit", lambda: 10**9)
    monkeypatch.setattr(local.LocalPool, "_start", lambda pool: started.append(pool))
    with local.LocalPool(8).open(SimpleNamespace(memory_bytes=[10**8] * 8)):
        assert len(started) == 2


@pytest.mark.parametrize("ending", ["os._exit(1)", "os._exit(0)", "os.kill(os.getpid(), 9)"])
def test_workers_that_cannot_start_end_the_sweep(file, heq, monkeypatch, ending):
    monkeypatch.setattr(local, "_START_WORKER", f"import os; {ending}")
    outcome = heq("sweep", file({"seed": [1]}))
    assert outcome.status == 1 and "fail as they start" in outcome.err


def test_lost_workers_fail_a_run_only_if_its_checkpoints_stand_still():
    times = iter([1, 2, 3, 3, 3])
    store = SimpleNamespace(state=lambda _: StoreState("interrupted", next(times)))
    dispatcher = dispatch._Dispatcher([], SimpleNamespace(store=store), None, None, None)
    assert [dispatcher._after_losses("key").state for _ in range(5)] == ["interrupted"] * 4 + ["failed"]


def test_the_time_left_goes_by_cost(monkeypatch, capsys):
    clock = SimpleNamespace(now=100)
    monkeypatch.setattr("rich.console.monotonic", lambda: clock.now)
    costs = {"long": 9, "short": 1}
    progress = Progress([SimpleNamespace(key=key, cost=cost) for key, cost in costs.items()], None)
    with progress.bar(True) as redraw:
        clock.now += 1000  # Time in a queue does not count.
        progress.finish("short")
        redraw()
        clock.now += 50
        progress.advance("long", 4 / 9)
    assert "1 of 2 runs, left: 0:01:03" in capsys.readouterr().err


def test_a_long_run_reports_how_far_it_is(spec, client, monkeypatch):
    fractions = []

    def advance(progress, key, fraction):
        fractions.append(fraction)
        raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "advance", advance)
    with pytest.raises(KeyboardInterrupt):
        heqcore.sweep(spec({"seed": [1]}, time=ENDLESS), client, output="out.zarr")
    assert 0 < fractions[0] < 1


@pytest.mark.slow
def test_a_run_that_always_kills_its_worker_fails_alone(file, heq, monkeypatch):
    monkeypatch.setattr(local, "MOST_FALSE_STARTS", 1)  # However soon a worker dies, it had started.
    crash = (
        "import os; from heqcore.sweeps import task; original = task.run_into; "
        "task.run_into = lambda spec, *a, **k: os._exit(9) if spec.seed == 9 else original(spec, *a, **k); "
    )
    monkeypatch.setattr(local, "_START_WORKER", crash + local._START_WORKER)
    outcome = heq("sweep", file({"seed": {"range": [30]}}), "--workers", 2)
    assert outcome.status == 1 and "29 completed, 1 failed" in outcome.out
    assert "seed=9: failed: its worker died" in outcome.err


@pytest.mark.slow
def test_two_commands_on_one_output_both_finish(file, start, heq_sweep, assert_same_bits):
    sweep = file({"seed": list(range(6))}, time={"scheme": "icn", "dt": 0.001, "t_end": 0.5})
    commands = [start("sweep", sweep, "-o", "out.zarr", "--workers", 1) for _ in range(2)]
    assert [command.wait(400) for command in commands] == [0, 0]
    heq_sweep(sweep, "-o", "alone.zarr")
    assert_same_bits("out.zarr", "alone.zarr")
