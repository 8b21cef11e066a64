import contextlib
import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass

import numpy as np
import psutil
import pytest
import xarray as xr

from heqcore.cli import main
from heqcore.runs import inspect_store
from heqcore.sweeps import batch, dispatch
from heqcore.sweeps.store import RunStore


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def spec():
    """Makes a small sweep, as a mapping."""

    def make(sweep, **changes):
        return {
            "model": {"name": "allen_cahn", "epsilon": 0.5},
            "grid": {"shape": [8, 8], "length": "2*pi"},
            "initial": {"phi": "0.5*sin(x)*cos(y) + 0.1*rand()"},
            "time": {"scheme": "icn", "dt": 0.1, "t_end": 0.4},
            "sweep": sweep,
            **changes,
        }

    return make


@pytest.fixture
def file(spec, tmp_path):
    """Makes a small sweep, as a file."""

    def make(sweep, name="sweep.yaml", **changes):
        (tmp_path / name).write_text(json.dumps(spec(sweep, **changes)))
        return name

    return make


@pytest.fixture(scope="session")
def client():
    """One worker in this process: it starts at once, and sees what a test patches."""
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            processes=False,
            memory_limit=0,
            scheduler_kwargs={"dashboard": False},
            worker_dashboard_address="127.0.0.1:0",
            **loopback,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def heq(capsys):
    """Runs a command in this process."""

    def run(*arguments):
        with pytest.raises(SystemExit) as ending:
            main(list(map(str, arguments)))
        return Outcome(ending.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def heq_sweep(heq, client):
    """Runs `heq sweep` on the shared worker."""
    return lambda *arguments: heq("sweep", *arguments, "--scheduler", client.cluster.scheduler_address)


@pytest.fixture
def start(tmp_path):
    """Starts a command in a process group of its own. Its output goes to the file ``log``."""
    started = []

    def run(*arguments, prefix=()):
        command = [*prefix, sys.executable, "-m", "heqcore", *map(str, arguments)]
        with (tmp_path / "log").open("a") as log:
            started.append(
                psutil.Popen(command, stdout=log, stderr=subprocess.STDOUT, start_new_session=True)
            )
        return started[-1]

    yield run
    for process in started:
        with contextlib.suppress(psutil.NoSuchProcess):
            for member in (*process.children(recursive=True), process):
                member.kill()
        process.wait()


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Makes a stand-in for a queue's command. A sweep in this process asks it with no pause."""
    (tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(batch, "_ASK_QUEUE_SECONDS", 0)
    monkeypatch.setattr(dispatch, "_TEND_SECONDS", 0.002)

    def make(name, body):
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / "bin" / name).chmod(0o755)

    return make


@pytest.fixture
def cluster(tmp_path):
    """Makes a cluster file whose scheduler stays on loopback."""

    def make(text):
        (tmp_path / "cluster.yaml").write_text(f"{text}\nscheduler_options: {{host: 127.0.0.1}}\n")
        return "cluster.yaml"

    return make


@pytest.fixture
def until(tmp_path):
    """Waits for a condition and returns its value. The limit only keeps a broken test from hanging."""

    def wait(condition, seconds=180, pause=0.02):
        deadline = time.monotonic() + seconds
        while not (value := condition()):
            log = tmp_path / "log"
            assert time.monotonic() < deadline, log.read_text() if log.exists() else "timed out"
            time.sleep(pause)
        return value

    return wait


@pytest.fixture
def reached():
    """The time in the checkpoint of each unfinished run in a store."""

    def times(folder):
        store = RunStore.at(folder)
        states = (inspect_store(store.path(key)) for key in store.entries())
        return [state.t for state in states if not state.finished]

    return times


@pytest.fixture
def assert_same_bits():
    def compare(first, second):
        first, second = (
            xr.open_zarr(path, chunks=None).drop_vars("wall_seconds") for path in (first, second)
        )
        assert set(first.variables) == set(second.variables)
        for name in first.variables:
            np.testing.assert_array_equal(first[name].values, second[name].values, err_msg=name, strict=True)

    return compare
