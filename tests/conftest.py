import pytest

pytest_plugins = ["fixtures.families", "fixtures.runs", "fixtures.sweeps"]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
