"""The manual's studies, and a study in which things go wrong. Two more run from a wheel and on Slurm."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fixtures.workflows import MANUAL, add_from_the_manual, check_quench, edit, jobs, snakemake, table

import heqcore as heq
from heqcore.cli.init import init
from heqcore.sweeps import task


@pytest.fixture
def study(tmp_path):
    init("study", folder := tmp_path / "my study")
    (folder / "config/example.yaml").unlink()
    return folder


@pytest.mark.slow
def test_a_phase_diagram_from_64_sobol_points(study):
    add_from_the_manual(study, "phases")
    snakemake(study, "phases")
    runs = table(study, "phases", "runs")
    assert runs["sample"].tolist() == list(range(64))
    # The field ends in the deeper well of its Landau energy.
    wells = [
        max(np.roots([1, 0, a, -h]), key=lambda u: u.real).real for a, h in zip(runs.a, runs.h, strict=True)
    ]
    np.testing.assert_allclose(runs["order"], wells, atol=1e-3)
    assert (study / "results/figures/phases.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_an_ensembles_exponent_with_its_spread(study):
    add_from_the_manual(study, "growth")
    snakemake(study, "growth")
    (fit,) = table(study, "growth", "exponent").itertuples()
    length = heq.analysis.characteristic_length(heq.open_result(study / "results/data/growth.zarr"))
    slopes = np.polyfit(np.log(length.snapshot), np.log(length.transpose("snapshot", "seed").values), 1)[0]
    assert (fit.exponent, fit.uncertainty) == pytest.approx((slopes.mean(), slopes.std(ddof=1) / 2))
    assert fit.samples == 4 and 0.2 < fit.exponent < 0.4


@pytest.mark.slow
def test_a_stage_follows_the_one_before_it_also_in_a_module(study):
    add_from_the_manual(study, "equilibrate", "quench")
    (module,) = re.findall(r"```text\n(module .*?)```", MANUAL.read_text(encoding="utf-8"), re.S)
    mine = study.rename(study.with_name("mine"))
    (mine.parent / "Snakefile").write_text(module)
    snakemake(mine.parent)
    check_quench(mine)
    assert "Nothing to be done" in snakemake(mine.parent)

    edit(mine / "config/equilibrate.yaml", "epsilon: 0.5", "epsilon: 0.6")
    made = jobs(snakemake(mine.parent, "mine_quench", "--dry-run"))
    assert made == [("mine_figure", "quench"), ("mine_sweep", "equilibrate"), ("mine_sweep", "quench")]


@pytest.mark.slow
def test_a_module_runs_the_experiments_of_the_working_folder_and_leaves_it_the_default_target(study, spec):
    (study.parent / "config").mkdir()
    (study.parent / "config/own.yaml").write_text(json.dumps(spec({"sample": {"file": "made.csv"}})))
    (study.parent / "Snakefile").write_text(
        "rule all:\n    input: 'results/figures/own.png'\n"
        "rule design:\n    output: 'config/made.csv'\n    shell: 'touch {output}'\n"
        "module s:\n    snakefile: 'my study/workflow/Snakefile'\n    config: config\n"
        "use rule * from s as s_*\n"
    )
    output = snakemake(study.parent, "--dry-run", config=["its_own_key=1"])
    assert jobs(output) == [("s_figure", "own"), ("s_sweep", "own")] and "rule design:" in output


@pytest.mark.slow
def test_the_report_opens_on_the_figures_and_shows_every_warning_and_failure(
    study, spec, client, monkeypatch
):
    compute = task.run_into

    def fail_one(run, *arguments, **options):
        if run.seed == 2:
            raise RuntimeError("<b>no luck</b>")
        return compute(run, *arguments, **options)

    monkeypatch.setattr(task, "run_into", fail_one)
    (study / "config/rough runs.yaml").write_text(json.dumps(spec({"sample": {"file": "d.csv"}})))
    (study / "config/d.csv").write_text(
        "seed,model.epsilon,time.scheme,time.dt,time.t_end\n0,0.05,icn,0.1,4\n1,0.05,bdf6,2,400\n2,1,icn,0.1,1\n"
    )
    (study / "config/rough runs.txt").write_text("Where a < b, {{ x }} is 2*a*b.")
    where = [f"scheduler={client.cluster.scheduler_address}"]
    assert "some runs of rough runs failed" in snakemake(study, config=where, status=1)

    data = heq.open_result(study / "results/data/rough runs.zarr").load()
    assert data.status.values.tolist() == ["completed", "diverged", "failed"] and data.warnings[0] != ""
    remarks = pd.read_csv(study / "results/warnings.csv")["remark"]
    for remark, message, warnings in zip(remarks, data.message.values, data.warnings.values, strict=True):
        assert message in remark and warnings in remark
    snakemake(study, "--report", "all.html")
    front = json.loads(re.search(r'workflow_desc = (".*")', (study / "all.html").read_text("utf-8"))[1])
    for page in (front, (study / "results/report.html").read_text("utf-8")):
        assert page.index("<img") < page.index("<table")
        assert "Where a &lt; b, {{ x }} is 2*a*b." in page and "&lt;b&gt;no luck" in page
        assert "<td>diverged</td>" in page and "System Message" not in page
    assert "rule sweep:" in snakemake(study, "--dry-run")  # The failed run is tried again.


@pytest.mark.slow
def test_a_wrong_path_to_a_stage_is_told_the_right_one(study):
    add_from_the_manual(study, "equilibrate", "quench")
    edit(study / "config/quench.yaml", "../results/data/", "")
    assert "write file: ../results/data/equilibrate.zarr" in snakemake(study, "--dry-run", status=1)


@pytest.mark.parametrize(
    ("given", "rows"),
    [
        (xr.DataArray([1.0, np.nan], {"dt": [0.1, 0.2]}), [{"dt": 0.1, "value": 1}]),
        (xr.Dataset({"a": 1, "b": 2}), [{"a": 1, "b": 2}]),
        (pd.Series({"p": 3}, name="a").rename_axis("key"), [{"key": "p", "a": 3}]),
        ({"a": [1, 2]}, [{"a": 1}, {"a": 2}]),
    ],
)
def test_a_table_may_come_in_any_usual_form(script, given, rows):
    assert script("draw").as_table(given).to_dict("records") == rows


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"draw": lambda data: None}, "must return a matplotlib figure"),
        ({"tables": lambda data: data}, "must return a dict"),
        ({"tables": lambda data: {"../up": data}}, "cannot be named"),
    ],
)
def test_a_scripts_mistake_is_named(script, own, message):
    data, draw = xr.Dataset({"status": "completed"}), script("draw")
    with pytest.raises(SystemExit, match=message):
        draw.compose(own, data, "") if "draw" in own else draw.own_tables(own, data)
