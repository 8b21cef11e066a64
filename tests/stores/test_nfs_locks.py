"""On NFS, an exclusive ``flock`` needs a file that is open for writing, and a shared one for reading."""

import contextlib
import errno
import os
from pathlib import Path

import pytest

from heqcore.stores import locks
from heqcore.sweeps import api

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(autouse=True)
def _nfs(monkeypatch):
    flock = fcntl.flock

    def as_on_nfs(file, operation):
        access = fcntl.fcntl(file, fcntl.F_GETFL) & os.O_ACCMODE
        if operation & {os.O_RDONLY: fcntl.LOCK_EX, os.O_WRONLY: fcntl.LOCK_SH}.get(access, 0):
            raise OSError(errno.EBADF, os.strerror(errno.EBADF))
        flock(file, operation)

    monkeypatch.setattr(fcntl, "flock", as_on_nfs)


def test_a_live_sweep_reads_as_running(file, heq_sweep, monkeypatch):
    from heqcore import open_result

    dispatch, seen = api.dispatch, []

    def dispatch_one_and_look(runs, *arguments):
        states = dispatch(runs[:1], *arguments)
        with pytest.warns(match="partial"):
            seen.append(open_result("out.zarr").attrs["partial"])
        return states | dispatch(runs[1:], *arguments)

    monkeypatch.setattr(api, "dispatch", dispatch_one_and_look)
    assert heq_sweep(file({"seed": [1, 2]}), "-o", "out.zarr").status == 0
    assert "running" in seen[0] and "interrupted" not in seen[0]


def test_a_sweep_is_present_until_the_last_of_its_commands_ends():
    file = Path("[sweeps]/a[1].lock")
    with contextlib.ExitStack() as second:
        with locks.present(file):
            second.enter_context(locks.present(file))
            assert locks.anyone_present(file)
        assert locks.anyone_present(file)
    assert not locks.anyone_present(file)
