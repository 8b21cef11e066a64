import signal

import pytest
from strict_device import Strict

pytest_plugins = ["fixtures.families", "fixtures.runs", "fixtures.sweeps"]
# The runs of these folders' tests are on the strict device, unless they are in another process.
ON_THE_STRICT_DEVICE = {
    "physics",
    "walls",
    "discrete",
    "solvers",
    "schemes",
    "diagnostics",
    "runs",
    "releases",
}


@pytest.fixture
def strict_device(monkeypatch):
    monkeypatch.setattr("heqcore.schemes.integrator.Cpu", Strict.with_threads)


@pytest.fixture(autouse=True)
def _on_its_device(request):
    if request.path.parent.name in ON_THE_STRICT_DEVICE:
        request.getfixturevalue("strict_device")


@pytest.fixture(autouse=True, scope="session")
def _heeding_ctrl_c():
    """A shell starts a background command with SIGINT ignored, which runs and their children respect."""
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
