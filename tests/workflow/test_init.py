import os
import subprocess
import sys
from pathlib import Path

import pytest

from heqcore.cli.init import init
from heqcore.errors import InputError

ROOT = Path(__file__).parents[2]
EXAMPLES = sorted((ROOT / "config" / "examples").glob("*.yaml"))


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_without_a_name_it_lists_every_example_with_its_description(capsys):
    init()
    lines = {line.split()[0]: line for line in capsys.readouterr().out.splitlines() if line}
    assert "paper" in lines
    for example in EXAMPLES:
        assert lines[example.stem].endswith(example.read_text().splitlines()[0].removeprefix("# "))


@pytest.mark.parametrize(("name", "command"), [("spinodal", "heq run"), ("Convergence", "heq sweep")])
def test_an_example_is_written_with_the_command_that_runs_it(tmp_path, capsys, name, command):
    init(name, tmp_path / "new")
    file = Path(f"{name.lower()}.yaml")
    assert contents(tmp_path / "new") == {file: (ROOT / "config" / "examples" / file).read_bytes()}
    assert command in capsys.readouterr().out


@pytest.mark.parametrize("files", [["porous.tif", "porous.yaml"], ["notebook.ipynb"]])
def test_an_example_comes_with_all_its_files(tmp_path, files):
    init(Path(files[0]).stem, tmp_path)
    assert sorted(path.name for path in contents(tmp_path)) == files


def test_a_misspelt_name_gets_a_suggestion(tmp_path):
    with pytest.raises(InputError, match="did you mean 'spinodal'"):
        init("spinodl", tmp_path)
    assert not contents(tmp_path)


def test_writing_again_restores_what_is_missing_and_touches_nothing_else(tmp_path):
    init("paper", tmp_path)
    whole, written = contents(tmp_path), (tmp_path / "Snakefile").stat().st_mtime_ns
    (tmp_path / "config" / "config.yaml").unlink()
    init("paper", tmp_path)
    assert contents(tmp_path) == whole
    assert (tmp_path / "Snakefile").stat().st_mtime_ns == written


@pytest.mark.parametrize("mine", ["config/config.yaml", "workflow"])
def test_nothing_is_written_if_a_file_of_the_user_is_in_the_way(tmp_path, mine):
    (tmp_path / mine).parent.mkdir(exist_ok=True)
    (tmp_path / mine).write_text("mine")
    with pytest.raises(InputError, match=mine):
        init("paper", tmp_path)
    assert contents(tmp_path) == {Path(mine): b"mine"}


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.full_size)])
def test_an_installed_package_writes_a_workflow_that_runs_without_activation(tmp_path, source):
    uv = [sys.executable, "-m", "uv"]
    if source == "wheel":
        # By way of the source archive, as a release is built.
        subprocess.run([*uv, "build", "--out-dir", tmp_path / "dist", ROOT], check=True)
        (package,) = (tmp_path / "dist").glob("*.whl")
    else:
        package = f"git+{ROOT.as_uri()}"
    environment = tmp_path / "environment"
    subprocess.run([*uv, "venv", "--python", sys.executable, environment], check=True)
    subprocess.run([*uv, "pip", "install", "--python", environment, package], check=True)

    bare = {"PATH": os.defpath, "HOME": str(tmp_path)}
    study = tmp_path / "my study"
    subprocess.run([environment / "bin" / "heq", "init", "paper", study], check=True, env=bare, cwd=tmp_path)
    if source == "wheel":
        init("paper", tmp_path / "checkout")
        assert contents(study) == contents(tmp_path / "checkout")
    snakemake = [environment / "bin" / "snakemake", "--cores", "2", "--config", "preset=tiny"]
    subprocess.run(snakemake, check=True, env=bare, cwd=study)
    assert len(list((study / "results" / "tiny" / "figures").iterdir())) == 14
