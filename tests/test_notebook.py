"""The notebook runs in a real kernel, shows its figures by itself, and finds the exponent of theory."""

import re
from pathlib import Path

import nbclient
import nbformat
import pytest

NOTEBOOK = Path(__file__).parents[1] / "config" / "examples" / "notebook.ipynb"


@pytest.mark.slow
def test_the_notebook_finds_the_exponent(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    model, sweep, fit = (cell.outputs for cell in notebook.cells if cell.cell_type == "code")
    assert "text/latex" in model[0].data
    for outputs in (sweep, fit):
        assert sum("image/png" in output.get("data", {}) for output in outputs) == 1
        assert not any("Warning" in output.get("text", "") for output in outputs)
    exponent = re.search(r"exponent (\S+)", "".join(output.get("text", "") for output in fit))[1]
    assert float(exponent) == pytest.approx(2, abs=0.02)
