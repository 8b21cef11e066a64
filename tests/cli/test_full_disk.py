"""Every picture, movie and export as the disk fills, in a process of its own in case a library crashes."""

import json
import subprocess
import sys

import pytest

import heqcore as heq

pytest.importorskip("resource")

COMMANDS = {
    "export": ["nc", "csv", "vti", "vtk", "pvd"],
    "movie": ["mp4", "gif"],
    "plot": ["png", "tif"],
}
# NetCDF fails in its metadata, in its values, and at its very end.
SCRIPT = """
import contextlib, io, json, resource, sys
from heqcore.cli import main

def attempt(command, kind, limit):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
    with contextlib.redirect_stderr(io.StringIO()) as err, contextlib.redirect_stdout(io.StringIO()):
        try:
            main([command, "run.zarr", "-o", f"out/old.{kind}"])
        except SystemExit as end:
            return [kind, end.code, err.getvalue()]

outcomes = [attempt("export", "nc", limit) for limit in (20_000, int(sys.argv[2]) - 1)]
for command, kinds in json.loads(sys.argv[1]).items():
    outcomes += [attempt(command, kind, 1000) for kind in kinds]
print(json.dumps(outcomes))
"""


def test_a_full_disk_is_named_and_leaves_only_the_old_files(tmp_path):
    run_file = {
        "model": {"name": "allen_cahn", "epsilon": 0.5},
        "grid": {"shape": [48, 32], "length": "2*pi"},
        "initial": "sin(x)*cos(y)",
        "time": {"scheme": "icn", "dt": 0.01, "t_end": 0.3},
        "output": {"snapshots": [0.3]},
    }
    heq.exports.export(heq.run(run_file, tmp_path / "run.zarr"), tmp_path / "whole.nc")
    (tmp_path / "out").mkdir()
    old = {tmp_path / "out" / f"old.{kind}": "old" for kinds in COMMANDS.values() for kind in kinds}
    for file, text in old.items():
        file.write_text(text)
    arguments = [json.dumps(COMMANDS), str((tmp_path / "whole.nc").stat().st_size)]
    done = subprocess.run(
        [sys.executable, "-Bc", SCRIPT, *arguments], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    for kind, status, message in json.loads(done.stdout):
        assert status == 1 and f"old.{kind}: the disk is full" in message
    assert {file: file.read_text() for file in (tmp_path / "out").iterdir()} == old
