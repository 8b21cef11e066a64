import numpy as np
import pytest
from numpy.testing import assert_allclose

import heqcore as heq
from heqcore.errors import InputError
from heqcore.exports.netcdf import write_netcdf
from heqcore.runfiles.sources import fingerprint, resolve_source
from heqcore.space import Grid

SWEEP = {
    "model": {"name": "allen_cahn", "epsilon": 0.5},
    "grid": {"shape": [8, 6], "length": "2*pi"},
    "initial": "epsilon*cos(x)",
    "time": {"t_end": 0.01, "dt": 0.01, "scheme": "lcn"},
    "sweep": [{"model.epsilon": [0.5, 0.25], "grid.shape": [[8, 6], [12, 6]]}, {"time.t_end": [0.02]}],
}


def test_one_run_of_a_sweep(read, tmp_path, client):
    result = heq.sweep(SWEEP, client, output="sweep.zarr", progress=False)
    write_netcdf(result, "sweep.nc")
    coarse, fine = Grid((8, 6), "2*pi"), Grid((12, 6), "2*pi")
    chosen = {"model.epsilon": "1/4", "shape": [8, 6]}
    last = result.phi.sel(epsilon=0.25, shape="8x6", t_end=0.01, snapshot=0.01).dropna("x")
    for name in ("sweep.zarr", "sweep.nc"):
        assert_allclose(read(name, coarse, select=chosen), last)
        found = read(name, fine, select=chosen, snapshot=0, resample=True)
        assert_allclose(found[:, 0], np.cos(fine.coordinates()["x"]) / 4, atol=1e-14)
    for keys, message in [
        ({}, r"5 runs match; pick one, as in select: \{epsilon: 0.5, shape: 8x6"),
        ({"select": {"epsilon": 0.3}}, "no epsilon = 0.3; it has 0.5, 0.25"),
        ({"select": {"epsilom": 0.25}}, "no swept key 'epsilom'"),
        ({"select": {"epsilon": 0.25, "t_end": 0.02}}, "no run with those values"),
        ({"select": chosen, "snapshot": 0.02}, "the nearest is 0.01"),
    ]:
        with pytest.raises(InputError, match=message):
            read("sweep.zarr", coarse, **keys)
    blocks = ({"file": "sweep.zarr", "select": {"epsilon": value, "shape": "12x6"}} for value in (0.25, 0.5))
    assert len({fingerprint(resolve_source("c", b, "c", fine, tmp_path))["file"] for b in blocks}) == 2


@pytest.mark.parametrize("mask", [None, "abs(x - 3) < 2.9"])
def test_one_run_of_a_sweep_whose_runs_chose_their_shapes(read, client, mask):
    spec = {
        "model": {"free_energy": "u^2/2", "fields": {"u": {}}, "parameters": {"n": 1}},
        "grid": {"length": ["2*pi"], "mask": mask},
        "initial": "cos(n*x)",
        "time": {"t_end": 0.01, "dt": 0.01, "scheme": "lcn"},
        "sweep": {"model.parameters.n": [1, 40]},
    }
    result = heq.sweep(spec, client, output="sweep.zarr", progress=False)
    grid = Grid(**heq.run_file(result.sel(n=1))["grid"])
    assert grid.shape[0] < result.sizes["x"]
    found = read("sweep.zarr", grid, select={"n": 1}, snapshot=0)
    inside = abs((x := grid.coordinates()["x"]) - 3) < 2.9
    assert_allclose(found[inside], np.cos(x[inside]), atol=1e-14)
