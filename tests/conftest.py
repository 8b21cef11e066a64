import signal

import cuda_stand_in
import pytest
from strict_device import Strict

from heqcore.kernels.cuda import Cuda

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
    "grains",
}


def pytest_addoption(parser):
    parser.addoption(
        "--device",
        choices=["cuda", "stand-in"],
        help="A real GPU or its stand-in, for tests/gpu and in place of the strict device.",
    )


@pytest.fixture
def gpu(request, monkeypatch):
    """Makes the device cuda work: on a real card if there is one, and otherwise on the stand-in."""
    asked = request.config.getoption("device")
    if asked == "stand-in" or not (asked or cuda_stand_in.has_real_card()):
        return request.getfixturevalue("stand_in")
    monkeypatch.setattr("heqcore.kernels.cuda.ptx.compiled", cuda_stand_in.assembled)


@pytest.fixture
def stand_in(monkeypatch):
    yield cuda_stand_in.install(monkeypatch.setattr)
    cuda_stand_in.CARD.repair()


@pytest.fixture
def strict_device(request, monkeypatch):
    device = Strict.with_threads
    if request.config.getoption("device"):
        request.getfixturevalue("gpu")
        device = lambda threads: Cuda()  # noqa: E731
    monkeypatch.setattr("heqcore.kernels.choice.Cpu", device)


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
