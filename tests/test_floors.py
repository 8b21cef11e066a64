"""The lowest versions that pyproject.toml allows must work."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
NEEDS = [*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["vtk"]]
ALLOWED = {need.name: need.specifier for need in map(Requirement, NEEDS)}
RUN = """
model: {name: cahn_hilliard, epsilon: 0.3}
grid: {shape: [16, 16], length: 2*pi}
initial: {phi: 0.5*sin(x)*cos(y)}
time: {t_end: 0.2, dt: 0.05}
output: {snapshots: {every: 0.1}}
"""


@pytest.mark.parametrize(
    ("name", "version"),
    [
        ("typer", "0.15.0"),  # --help crashes with click 8.2 and later.
        ("typer", "0.17.4"),  # With click 8.3 and later, a missing argument reaches the command as None.
        ("snakemake-executor-plugin-slurm", "2.0.0"),  # It has no --slurm-status-command.
        ("snakemake-executor-plugin-slurm", "2.1.0"),  # Its call of squeue is broken.
        ("snakemake-executor-plugin-slurm", "2.3.0"),  # It crashes unless USER is set.
        ("imagecodecs", "2026.1.14"),  # It cannot decode the fax compression of black and white TIFFs.
        ("scipy", "1.14.0"),  # It cannot list a MATLAB file's variables one by one.
        ("vtk", "9.4.0"),  # It cannot give an array of bits to NumPy.
        ("zarr", "3.1.0"),  # Every export warns.
        ("zarr", "3.1.3"),  # It brings a checksum library that numcodecs warns of.
    ],
)
def test_a_version_that_is_known_to_fail_is_not_allowed(name, version):
    assert version not in ALLOWED[name]


def test_every_dependency_has_a_floor():
    assert [name for name, allowed in ALLOWED.items() if ">=" not in str(allowed)] == []


@pytest.mark.slow
@pytest.mark.full_size
def test_the_lowest_versions_pass_a_smoke_test(tmp_path):
    uv, environment = [sys.executable, "-m", "uv"], tmp_path / "environment"
    subprocess.run([*uv, "venv", "--python", sys.executable, environment], check=True)
    # Only what a file of requirements lists counts as direct.
    lowest = [
        "--resolution",
        "lowest-direct",
        "--requirements",
        ROOT / "pyproject.toml",
        "--extra",
        "vtk",
        ROOT,
    ]
    subprocess.run([*uv, "pip", "install", "--python", environment, *lowest], check=True)

    def call(line, folder=tmp_path, status=0):
        program, *arguments = line.split()
        done = subprocess.run(
            [environment / "bin" / program, *arguments],
            cwd=folder,
            env={"PATH": os.defpath, "HOME": str(tmp_path)},
            capture_output=True,
            text=True,
        )
        assert done.returncode == status, f"{line}\n{done.stdout}{done.stderr}"
        complaints = re.sub(r"Note: .* add --zyx\.\n", "", done.stderr)
        assert program != "heq" or status or not complaints, f"{line}\n{done.stderr}"
        return done.stdout + done.stderr

    for command in ("", "init", "run", "sweep", "status", "clean", "plot", "movie", "export", "schema"):
        assert "Usage" in call(f"heq {command} --help")
    assert "Missing argument" in call("heq run", status=2)
    call("heq schema")
    (tmp_path / "run.yaml").write_text(RUN)
    (tmp_path / "sweep.yaml").write_text(RUN + "sweep: {time.scheme: [icn, gauss4]}\n")
    call("heq run run.yaml")
    call("heq sweep sweep.yaml -o sweep.zarr")
    assert "2 done" in call("heq status sweep.zarr")
    for command, result, kinds in [
        ("plot", "run", "png pdf"),
        ("plot", "sweep", "svg"),
        ("movie", "run", "gif mp4"),
        ("export", "run", "csv nc vti vtk pvd"),
        ("export", "sweep", "csv nc"),
    ]:
        for kind in kinds.split():
            call(f"heq {command} {result}.zarr -o {result}.{kind}")
            assert (tmp_path / f"{result}.{kind}").stat().st_size
    # The exports are read back, as initial data.
    for kind in ("nc", "vti", "vtk"):
        (tmp_path / f"{kind}.yaml").write_text(RUN.replace("0.5*sin(x)*cos(y)", f"{{file: run.{kind}}}"))
        call(f"heq run {kind}.yaml")

    call("heq init paper paper")
    paper, profile = tmp_path / "paper", "workflow/profiles/slurm"
    assert "ac_disk" in call("snakemake --dry-run --cores 1 --config preset=tiny", paper)
    call("snakemake ac_disk --cores 2 --config preset=tiny", paper)
    (flags,) = re.findall(r"add: +(--slurm-.*)", (paper / profile / "config.yaml").read_text())
    call(f"snakemake --dry-run --profile {profile} {flags} --config preset=tiny", paper)

    # A dry run asks nothing of Slurm. This test does, and skips itself where there is none.
    subprocess.run([*uv, "pip", "install", "--python", environment, "pytest", "pytest-xdist"], check=True)
    on_slurm = f"{ROOT}/tests/clusters/test_slurm.py::test_the_slurm_profile_builds_a_figure"
    subprocess.run([environment / "bin" / "pytest", "-m", "slow", on_slurm], cwd=tmp_path, check=True)
