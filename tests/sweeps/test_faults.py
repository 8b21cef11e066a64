"""SIGKILL at random moments must change no bit of a sweep's result."""

import contextlib
import itertools
import os
import random
import shutil
import signal
import time
from collections import Counter

import psutil
import pytest

# One-step, multistep and adaptive schemes.
SWEEP = [
    {"time.scheme": ["gauss4", "ibdf3"], "time.dt": [0.005], "seed": [1, 2, 3]},
    {"time.scheme": ["radau5"], "time.tolerance": [1e-6], "time.max_dt": [0.01], "seed": [1, 2, 3]},
]
# What is on disk only while a checkpoint, a run's store or the output is being written.
WRITES = {
    "checkpoint": "out.runs/.*.partial/*/.heq-*.npz",
    "run": "out.runs/.*.run.new",
    "output": ".out.zarr.new",
}


def alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def plan_of_kills(chance):
    """Victims and moments. The first three between them have each victim and the commonest moments."""
    yield from [("worker", "checkpoint"), ("group", "any"), ("command", "output")]
    while True:
        moment = chance.choices(["any", *WRITES], [4, 3, 3, 0.3])[0]
        yield chance.choices(["worker", "command", "group"], [4 * (moment != "output"), 1, 1])[0], moment


@pytest.mark.parametrize("kills", [3, pytest.param(100, marks=[pytest.mark.slow, pytest.mark.full_size])])
def test_kills_change_no_bit(kills, file, start, until, heq_sweep, assert_same_bits, tmp_path):
    sweep = file(SWEEP, time={"t_end": 1}, output={"snapshots": {"every": 0.1}})
    assert heq_sweep(sweep, "-o", "undisturbed.zarr").status == 0
    chance, output, store = random.Random(kills), tmp_path / "out.zarr", tmp_path / "out.runs"

    def launch():
        return start("sweep", sweep, "-o", output, "--workers", 2, "--checkpoint-seconds", 0.01)

    def check():
        assert command.wait(400) == 0, (tmp_path / "log").read_text()
        assert_same_bits(output, "undisturbed.zarr")

    def computing():
        """The workers that hold a run's lock."""
        with contextlib.suppress(psutil.Error):
            return [w for w in command.children() if any(f.path.endswith(".lock") for f in w.open_files())]

    def writing(moment, since):
        # What an earlier kill left behind is no sign of a write.
        with contextlib.suppress(FileNotFoundError):
            return any(path.stat().st_ctime > since for path in tmp_path.glob(WRITES[moment]))

    def kill(victim, moment):
        """Whether the kill came before the command ended."""
        since = time.time()
        workers = until(lambda: computing() or writing("output", since) or not alive(command), pause=0.005)
        if moment == "any":
            time.sleep(chance.uniform(0, 0.2))
        else:
            until(lambda: writing(moment, since) or not alive(command), pause=0.0002)
        if not alive(command):
            return False
        if victim == "worker":
            if workers is True or not alive(worker := chance.choice(workers)):
                return False
            worker.kill()
            return True
        command.suspend()
        orphans = command.children()
        os.killpg(command.pid, signal.SIGKILL) if victim == "group" else command.kill()
        ending = command.wait()
        until(lambda: not any(map(alive, orphans)), seconds=60)
        if output.exists():
            assert_same_bits(output, "undisturbed.zarr")
        return ending == -signal.SIGKILL

    command, landed = launch(), Counter()
    for victim, moment in itertools.islice(plan_of_kills(chance), kills):
        while not kill(victim, moment):
            check()
            shutil.rmtree(output)
            shutil.rmtree(store)
            command = launch()
        landed[victim, moment] += 1
        if victim != "worker":
            command = launch()
    check()
    print(landed)
    assert "Traceback" not in (tmp_path / "log").read_text()
