"""Sweeps over the size of a family, over what drives a flow, and over arrays."""

from pathlib import Path

import numpy as np
import pytest

import heqcore as heq
from heqcore import analysis, plots
from heqcore.analysis.selection import recorded
from heqcore.errors import InputError
from heqcore.exports import export
from heqcore.sweeps.plan import make_plan


def test_smaller_families_are_padded_and_undriven_runs_do_no_work(grains_file, grains_run, client):
    sweep = [
        {"model.fields.eta.count": [2], "model.fields.a.source": [None]},
        {"model.fields.eta.count": [3]},
    ]
    result = heq.sweep(grains_file | {"sweep": sweep}, client)
    assert result.eta.dims == ("count", "source", "snapshot", "eta_index", "x", "y")
    small, large = result.isel(count=0, source=0), result.isel(count=1, source=1)
    for name in ("a", "eta", "b", "mean_eta", "mean_b", "work"):
        np.testing.assert_array_equal(large[name], grains_run[name])
    for padded in (small.eta[-1, :, 0, 0], small.mean_eta[-1], analysis.roughness(small.eta)[-1]):
        assert padded.isnull().values.tolist() == [False, False, True]
    assert (small.work == 0).all() and result.work.isel(count=0, source=1).isnull().all()
    assert recorded(small).eta_index.values.tolist() == [1, 2]
    export(result, "sweep.csv")
    assert Path("sweep.csv").read_text().splitlines()[1].split(",")[9] == ""
    assert "work" in plots.overview(result).axes[-1].get_ylabel()


def test_arrays_reach_the_workers_and_a_swept_key_keeps_its_name(grains_file, client):
    for value in (1, 2):
        np.save(f"{value}.npy", np.full((12, 9), value))
    grains_file["model"]["parameters"] = {"level": "3*work", "work": 0}
    grains_file["initial"]["b"] = "level"
    files = [{"file": "1.npy"}, {"file": "2.npy"}]
    result = heq.sweep(grains_file | {"sweep": {"model.parameters.work": files}}, client)
    assert result["work"].values.tolist() == ["1.npy", "2.npy"]
    np.testing.assert_allclose(result.mean_b.sel(time=0), [3, 6])
    assert result["heqcore-work"].dims == ("work", "time")


def test_every_array_is_checked_before_a_run_starts(grains_file, client):
    np.save("good.npy", np.ones((12, 9)))
    np.save("bad.npy", np.ones(4))
    sweep = {"model.parameters.soft.file": ["bad.npy", "good.npy"]}
    with pytest.raises(InputError, match=r"model\.parameters\.soft: .* bad\.npy has shape"):
        heq.sweep(grains_file | {"sweep": sweep}, client)


def test_noise_and_seeds_make_different_runs(grains_file):
    plan = make_plan(grains_file | {"sweep": {"model.fields.b.noise": [0, 1e-3], "seed": [0, 1]}})
    assert [dimension.labels for dimension in plan.coordinates] == [[0, 1e-3], [0, 1]]
    assert len(plan.runs) == 4
