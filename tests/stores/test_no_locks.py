"""Runs and sweeps on a file system that has no ``flock``."""

import errno
import os
from pathlib import Path

import pytest

fcntl = pytest.importorskip("fcntl")


@pytest.fixture
def lose_locks(monkeypatch):
    def lose(number):
        def flock(*_):
            raise OSError(number, os.strerror(number))

        monkeypatch.setattr(fcntl, "flock", flock)

    return lose


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
@pytest.mark.parametrize(
    "command",
    ["run run.yaml -o new/a.zarr", "sweep sweep.yaml -o a.zarr", "sweep sweep.yaml --store runs"],
)
def test_work_is_refused_before_it_starts(file, heq, heq_sweep, lose_locks, command, number):
    files = {file(None, "run.yaml"), file({"seed": [1]})}
    lose_locks(number)
    verb, *arguments = command.split()
    outcome = heq_sweep(*arguments) if verb == "sweep" else heq(verb, *arguments)
    assert outcome.status == 2
    assert all(words in outcome.err for words in ("flock", os.strerror(number), "another file system"))
    assert {path.name for path in Path().iterdir()} == files


def test_results_can_still_be_read(file, heq, lose_locks):
    heq("run", file(None, "run.yaml"), "-o", "a.zarr")
    Path(".a.zarr.partial").mkdir()
    lose_locks(errno.ENOSYS)
    assert "1 done, 0 running" in heq("status", "a.zarr").out
    assert heq("export", "a.zarr", "-o", "a.nc").status == 0
    assert Path(".a.zarr.lock").exists()
