import importlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture
def script(monkeypatch):
    """Import a module of workflow/scripts, as those scripts import each other."""
    monkeypatch.syspath_prepend(ROOT / "workflow" / "scripts")
    return importlib.import_module
