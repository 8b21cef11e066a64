"""Each cell of a sweep's result must be the run that ``heq.run`` gives alone."""

import functools
import json
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import heqcore as heq
from heqcore.clusters import choose_pool
from heqcore.sweeps import collect
from heqcore.sweeps.api import Sweeps


def alone(spec, **overrides):
    keys = {key.replace("__", "."): value for key, value in overrides.items()}
    return heq.run(spec(None), overrides=keys, threads=1)


def assert_holds(cell, run):
    part = cell.sel({dim: run[dim] for dim in run.dims}, method="nearest", tolerance=1e-12)
    for name in set(run.data_vars) - {"wall_seconds", "cpu_seconds"}:
        np.testing.assert_array_equal(part[name].values, run[name].values, err_msg=name)
    assert cell.energy.count() == run.energy.count()
    assert cell.phi.count() == run.phi.count()


@pytest.mark.parametrize("chunk_items", [2**18, 200, 4, 1])
def test_a_product_in_chunks_of_any_size(spec, client, monkeypatch, chunk_items):
    monkeypatch.setattr(collect, "_CHUNK_ITEMS", chunk_items)
    spec = functools.partial(spec, output={"times": {"every": 0.1}})
    result = heq.sweep(spec({"time.dt": [0.1, 0.04], "seed": [3, 1, 2]}), client)
    assert result.phi.dims == ("dt", "seed", "snapshot", "x", "y")
    assert result.steps.dtype == result.seed.dtype == np.int64
    for dt in (0.1, 0.04):
        for seed in (1, 2, 3):
            assert_holds(result.sel(dt=dt, seed=seed), alone(spec, time__dt=dt, seed=seed))
    assert not list(Path().iterdir())


def test_a_union_opens_in_plain_xarray_with_no_warning(spec, client):
    spec = functools.partial(spec, output={"times": {"every": 0.1}})
    union = [
        {"time.scheme": ["icn"], "time.dt": [0.1, 0.2], "time.relaxation": [False]},
        {"time.scheme": ["radau5"], "time.dt": [None], "time.relaxation": [True]},
    ]
    heq.sweep(spec(union), client, output="out.zarr")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = xr.open_zarr("out.zarr").load()
    np.testing.assert_array_equal(result.dt, [0.1, 0.2, np.nan])
    assert result.status.sel(relaxation=False).values.tolist() == [
        ["completed"] * 2 + ["not_run"],
        ["not_run"] * 3,
    ]
    assert result.steps.count() == result.phi.isel(snapshot=0, x=0, y=0).count() == 3
    assert_holds(result.isel(scheme=1, dt=2, relaxation=1), alone(spec, time__scheme="radau5", time__dt=None))
    assert all(variable.attrs["long_name"] for variable in result.variables.values())
    assert result.attrs["format_version"] == 2
    assert json.loads(result.attrs["run_file"])["sweep"] == union


@pytest.mark.filterwarnings("ignore:the grid may be too coarse")
def test_grids_and_end_times_share_their_common_points(spec, client):
    result = heq.sweep(spec({"grid.shape": [[6, 8], [18, 8], [8, 8]], "time.t_end": [0.2, 0.4]}), client)
    assert dict(result.phi.sizes) == {"shape": 3, "t_end": 2, "snapshot": 3, "x": 18 + 8 - 2, "y": 8}
    assert result.x.attrs["boundary"] == "periodic"
    for shape in ([6, 8], [18, 8], [8, 8]):
        run = alone(spec, grid__shape=shape, time__t_end=0.2)
        assert_holds(result.sel(shape=f"{shape[0]}x8", t_end=0.2), run)


def test_a_run_with_fewer_axes_is_constant_along_the_others(spec, client):
    result = heq.sweep(spec({"grid.shape": [[8], [8, 8]]}, initial="sin(x)"), client)
    np.testing.assert_allclose(result.phi.sel(shape="8"), result.phi.sel(shape="8x8"), atol=1e-10)


def test_no_snapshots_and_no_dimensions(spec, client):
    result = heq.sweep(spec({}, output={"snapshots": []}), client)
    assert result.phi.shape == (0, 8, 8)
    assert result.status.item() == "completed"


def test_collection_holds_a_small_part_of_the_result_in_memory(spec, client):
    big = spec(
        {"seed": range(8)}, grid={"shape": [256, 256], "length": 100}, output={"snapshots": {"every": 0.025}}
    )
    big["time"] = {"scheme": "lcn", "dt": 0.025, "t_end": 0.4}
    result = heq.sweep(big, client, output="out.zarr")
    assert result.phi.chunks
    sweeps = Sweeps([big], Path("out.zarr"), None, choose_pool())
    tracemalloc.start()
    try:
        sweeps.finish()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < result.phi.nbytes / 8


def test_default_times_are_those_that_the_runs_share(spec, client):
    result = heq.sweep(spec({"time.dt": [0.1, 0.04], "time.t_end": [0.4, 0.6]}), client)
    assert result.time.values.tolist() == [0, 0.2, 0.4, 0.6]
    for dt in (0.1, 0.04):
        run = alone(spec, time__dt=dt, time__t_end=0.6)
        np.testing.assert_array_equal(result.energy.sel(dt=dt, t_end=0.6), run.energy.sel(time=result.time))
