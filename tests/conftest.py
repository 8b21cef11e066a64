import signal

import pytest

pytest_plugins = ["fixtures.families", "fixtures.runs", "fixtures.sweeps"]


@pytest.fixture(autouse=True, scope="session")
def _heeding_ctrl_c():
    """A shell starts a background command with SIGINT ignored, which runs and their children respect."""
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
