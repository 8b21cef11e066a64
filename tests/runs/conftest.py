import copy
import threading

import pytest
import xarray as xr

from heqcore.runs import StoppedError, read_document, resolve, run_into
from heqcore.schemes import Integrator

RUN = {
    "model": {"name": "allen_cahn", "epsilon": 0.5},
    "grid": {"shape": [12, 9], "length": ["2*pi", 5]},
    "initial": {"phi": "0.5*sin(x) + 0.001*(2*rand() - 1)"},
    "time": {"scheme": "ibdf3", "dt": 0.01, "t_end": 0.2},
}


@pytest.fixture
def run_file():
    return copy.deepcopy(RUN)


@pytest.fixture
def make_spec():
    """The small run, with overrides by dotted key."""
    return lambda overrides=None: resolve(read_document(RUN).override(overrides or {}))


@pytest.fixture
def assert_same():
    """Two results are equal bit for bit, apart from the time that they took."""

    def check(first, second):
        xr.testing.assert_identical(*(ds.drop_vars("wall_seconds").load() for ds in (first, second)))

    return check


class Steps:
    """Counts the steps taken, and calls ``action`` after step number ``at``."""

    count, at, action = 0, None, None

    def then(self, at, action):
        self.count, self.at, self.action = 0, at, action


@pytest.fixture
def steps(monkeypatch):
    counter, step = Steps(), Integrator.step

    def counted(self, t_end):
        step(self, t_end)
        counter.count += 1
        if counter.count == counter.at:
            counter.action()

    monkeypatch.setattr(Integrator, "step", counted)
    return counter


@pytest.fixture
def interrupt(steps):
    def interrupt(spec, path, at, **options):
        stop = threading.Event()
        steps.then(at, stop.set)
        with pytest.raises(StoppedError):
            run_into(spec, path, stop=stop, checkpoint_seconds=0, **options)
        steps.then(None, None)

    return interrupt
