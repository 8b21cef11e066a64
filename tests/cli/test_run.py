import json
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import heqcore
from heqcore.cli import main

RUN = """\
model: {name: allen_cahn, epsilon: 0.5}
grid: {shape: [8, 8], length: 2*pi}
initial: {phi: 0.5*sin(x)*cos(y)}
time: {scheme: icn, dt: 0.1, t_end: 0.4}
"""


@pytest.fixture
def heq(capsys, tmp_path, monkeypatch):
    """Runs a command beside run.yaml, and gives its exit status and all that it printed."""
    monkeypatch.chdir(tmp_path)
    Path("run.yaml").write_text(RUN)

    def run(*arguments):
        with pytest.raises(SystemExit) as ending:
            main(list(arguments))
        return ending.value.code, "".join(capsys.readouterr())

    return run


def test_a_run_is_computed_once_and_replaced_only_on_request(heq):
    command = ("run", "run.yaml", "-o", "out.zarr")
    assert heq(*command, "--set", "time.dt=0.05") == (0, "Wrote out.zarr\n")
    assert xr.open_zarr("out.zarr").steps.values == 8
    assert "Nothing to compute" in heq(*command, "--set", "time.dt=0.05")[1]
    assert "1 done" in heq("status", "out.zarr")[1]
    assert heq(*command)[0] == 2
    assert heq(*command, "--recompute")[0] == 0
    assert xr.open_zarr("out.zarr").steps.values == 4


def test_a_dry_run_writes_nothing(heq):
    status, text = heq("run", "run.yaml", "--dry-run")
    assert status == 0 and "Memory: about" in text and "Disk: about" in text
    assert [path.name for path in Path().iterdir()] == ["run.yaml"]


def test_a_diverged_run_exits_3_each_time(heq):
    for _ in range(2):
        status, text = heq("run", "run.yaml", "--set", "time={scheme: {a: [[0]], b: [1]}, dt: 2, t_end: 100}")
        assert status == 3 and "diverged" in text
    assert xr.open_zarr("run.zarr").status.values == "diverged"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "absent.yaml"], "absent.yaml: cannot be read"),
        (["run", "run.yaml", "--set", "time.dtt=1"], "did you mean 'dt'"),
        (["run", "run.yaml", "--set", "sweep={seed: [1]}"], "heq sweep"),
        (["run", "run.yaml", "-o", "run.yaml"], "left as it is"),
        (["sweep", "run.yaml"], "heq run"),
        (["status", "absent.zarr"], "there is no run"),
        (["clean", "."], "neither a run store"),
    ],
)
def test_bad_input_exits_2(heq, arguments, words):
    status, text = heq(*arguments)
    assert status == 2 and words in text


def test_the_version_and_the_schema(heq):
    assert heq("--version") == (0, f"heqcore {heqcore.__version__}\n")
    assert "sweep" in json.loads(heq("schema")[1])["properties"]


def test_help_imports_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "heqcore", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "sweep" in done.stdout and "typer" in imported
    assert not {"numpy", "sympy", "pydantic", "dask"} & imported
