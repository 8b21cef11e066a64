"""The whole workflow at the tiny preset, as a user runs it: by full path, with no environment active."""

import csv
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr
from filelock import FileLock
from fixtures import workflows
from fixtures.workflows import edit, jobs

from heqcore.cli.init import init
from heqcore.stores.manifest import seal, unseal_bytes
from heqcore.versions import NUMERICS_REVISION

pytestmark = pytest.mark.slow

FIGURES = ["ch_convergence", "ch_energy", "ch_coarsening", "ac_volume", "ac_disk", "pfc_growth", "mbe_energy"]
RESULTS = Path("results/tiny")


def snakemake(folder, *arguments, config=("preset=tiny",), **options):
    return workflows.snakemake(folder, *arguments, config=config, **options)


def run_stamps(folder):
    return {run.name: run.stat().st_mtime_ns for run in (folder / RESULTS).glob("runs/*.run")}


@pytest.fixture(scope="session")
def built(tmp_path_factory):
    """A folder in which the workflow has run, made once even if the tests run in several processes."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    folder = base / "the paper"
    with FileLock(base / "workflow.lock"):
        if not (folder / RESULTS / "claims.md").exists():
            init("paper", folder)
            snakemake(folder)
    return folder


@pytest.fixture
def study(built, tmp_path):
    return shutil.copytree(built, tmp_path / "study")


def test_one_command_draws_every_figure_and_judges_the_claims(built):
    for figure in FIGURES:
        assert (built / RESULTS / f"figures/{figure}.pdf").read_bytes().startswith(b"%PDF")
        assert (built / RESULTS / f"figures/{figure}.png").read_bytes().startswith(b"\x89PNG")
    with (built / RESULTS / "tables/claims.csv").open(encoding="utf-8") as file:
        claims = list(csv.DictReader(file))
    assert {claim["Figure"] for claim in claims} == set(FIGURES)
    assert {claim["Holds"] for claim in claims} == {"yes", "no", "not measured"}
    page = (built / RESULTS / "claims.md").read_text(encoding="utf-8")
    assert all(claim["Measured"] in page for claim in claims)
    assert "reduced size" in page


def test_a_reduced_figure_says_so(built, script):
    data, stamp = script("measure").load(built / RESULTS / "data/ac_disk.zarr"), "tiny preset: reduced size"
    assert stamp in script("draw").compose(vars(script("figures.ac_disk")), data, stamp).get_suptitle()
    assert f"--stamp='{stamp}" in snakemake(built, "ac_disk", "-n", "-p", "-F")


def test_a_second_run_does_nothing(study):
    assert "Nothing to be done" in snakemake(study)


def test_only_what_a_change_affects_is_made_again(study):
    before = run_stamps(study)
    edit(study / "config/tiny/ac_disk.yaml", "[0.1]", "[0.1, 0.05]")
    deleted = f"{xr.open_zarr(study / RESULTS / 'data/pfc_growth.zarr').run_key.values.item()}.run"
    (study / RESULTS / "runs" / deleted).unlink()

    assert jobs(snakemake(study, "ac_disk", "pfc_growth")) == [
        ("figure", "ac_disk"),
        ("figure", "pfc_growth"),
        ("sweep", "ac_disk"),
        ("sweep", "pfc_growth"),
    ]
    after = run_stamps(study)
    assert len(after) == len(before) + 1
    assert [name for name in before if after[name] != before[name]] == [deleted]
    assert sorted(xr.open_zarr(study / RESULTS / "data/ac_disk.zarr").dt.values) == [0.05, 0.1]
    assert jobs(snakemake(study, "--dry-run")) == [("claims", ""), ("page", "")]


def test_a_figure_is_drawn_from_one_revision_of_the_numerics(study):
    before, data = run_stamps(study), study / RESULTS / "data/ch_energy.zarr"
    old = f"{xr.open_zarr(data).run_key.values.flat[0]}.run"
    run = study / RESULTS / "runs" / old
    manifest, _, files = run.read_bytes().partition(b"\n")
    outdated = unseal_bytes(manifest, run) | {"numerics_revision": NUMERICS_REVISION - 1}
    run.write_bytes(seal(outdated) + b"\n" + files)

    assert jobs(snakemake(study, "ch_energy")) == [("figure", "ch_energy"), ("sweep", "ch_energy")]
    after = run_stamps(study)
    assert [name for name in before if after[name] != before[name]] == [old]
    assert xr.open_zarr(data).numerics_revision.min() == NUMERICS_REVISION


def test_editing_a_plot_or_deleting_a_figure_computes_no_run(study):
    edit(study / "workflow/scripts/figures/pfc_growth.py", "columns=3", "columns=2")
    (study / RESULTS / "figures/ac_disk.pdf").unlink()
    assert jobs(snakemake(study, "--dry-run")) == [
        ("figure", "ac_disk"),
        ("figure", "pfc_growth"),
        ("page", ""),
    ]


def test_an_experiment_added_to_one_preset_leaves_the_others_alone(study):
    shutil.copy(study / "config/tiny/ac_disk.yaml", study / "config/quick/mine.yaml")
    assert "Nothing to be done" in snakemake(study, "--dry-run")
    assert ("figure", "mine") in jobs(snakemake(study, "--dry-run", config=["preset=quick"]))


def test_one_figure_at_the_papers_size_needs_only_its_own_sweep(tmp_path):
    init("paper", tmp_path)
    output = snakemake(
        tmp_path, "results/paper/figures/ch_energy.png", "--dry-run", config=["cluster=q.yaml"]
    )
    assert jobs(output) == [("figure", "ch_energy"), ("sweep", "ch_energy")]
    assert "--cluster=q.yaml" in output
    assert not (tmp_path / "results/paper").exists()


def test_the_report_holds_the_figures_the_claims_and_the_run_times(study):
    snakemake(study, "--report", "report.html")
    page = (study / "report.html").read_text(encoding="utf-8")
    for number, figure in enumerate(FIGURES, 1):
        assert f"{figure}.png" in page
        assert f"Figure {number}. " in page
    assert re.findall(r"Figure (\d)\. ", page) == list("1234567")
    assert "<td>gauss4 reaches order 4</td>" in page
    assert "Seconds, longest run</th>" in page
    assert "System Message" not in page


def test_a_misspelt_preset_is_named(tmp_path):
    init("paper", tmp_path)
    assert "no preset 'quik'" in snakemake(tmp_path, config=["preset=quik"], status=1)


@pytest.mark.parametrize("name", ["paper", "study"])
def test_the_workflow_passes_lint_and_snakefmt(tmp_path, name):
    init(name, tmp_path)
    assert "good condition" in snakemake(tmp_path, "--lint", config=())
    snakefmt = Path(sys.executable).with_name("snakefmt")
    subprocess.run([snakefmt, "--check", "Snakefile", "workflow"], cwd=tmp_path, check=True)
