import os
import subprocess
import sys
from pathlib import Path

import pytest
from fixtures.workflows import add_from_the_manual, table

import heqcore as heq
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


def test_a_study_holds_nothing_of_the_paper(tmp_path):
    init("study", tmp_path)
    assert not [
        path for path, text in contents(tmp_path).items() if b"ch_energy" in text or b"claims" in text
    ]


@pytest.fixture(scope="module")
def environment(request, tmp_path_factory):
    """One with only heqcore, from a wheel or from git."""
    source, tmp_path = request.param, tmp_path_factory.mktemp("installed")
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
    return environment


@pytest.mark.slow
@pytest.mark.parametrize(
    ("environment", "source"),
    [("wheel", "wheel"), pytest.param("git", "git", marks=pytest.mark.full_size)],
    indirect=["environment"],
    scope="module",
)
def test_an_installed_package_writes_a_workflow_that_runs_without_activation(tmp_path, environment, source):
    bare = {"PATH": os.defpath, "HOME": str(tmp_path)}
    study = tmp_path / "my study"
    subprocess.run([environment / "bin" / "heq", "init", "paper", study], check=True, env=bare, cwd=tmp_path)
    if source == "wheel":
        init("paper", tmp_path / "checkout")
        assert contents(study) == contents(tmp_path / "checkout")
    snakemake = [environment / "bin" / "snakemake", "--cores", "2", "--config", "preset=tiny"]
    subprocess.run(snakemake, check=True, env=bare, cwd=study)
    assert len(list((study / "results" / "tiny" / "figures").iterdir())) == 14


@pytest.mark.slow
@pytest.mark.parametrize("environment", ["wheel"], indirect=True)
def test_a_convergence_study_from_a_wheel_in_an_empty_folder(tmp_path, environment):
    bare = {"PATH": os.defpath, "HOME": str(tmp_path)}
    study = tmp_path / "mine"
    subprocess.run([environment / "bin" / "heq", "init", "study", study], check=True, env=bare)
    init("study", tmp_path / "checkout")
    assert contents(study) == contents(tmp_path / "checkout")
    add_from_the_manual(study, "orders")
    subprocess.run([environment / "bin" / "snakemake", "--cores", "2"], check=True, env=bare, cwd=study)

    finest = table(study, "orders", "orders").query("dt == 0.05").set_index("scheme")["order"]
    assert finest.to_dict() == pytest.approx({"icn": 2, "gauss4": 4}, abs=0.15)
    for name in ("example", "orders"):
        assert (study / f"results/figures/{name}.png").read_bytes().startswith(b"\x89PNG")
    figure = heq.plots.overview(heq.open_result(study / "results/data/orders.zarr"))
    assert "error against cost" in [ax.get_title() for ax in figure.axes]
    assert "<td>gauss4</td>" in (study / "results/report.html").read_text(encoding="utf-8")
