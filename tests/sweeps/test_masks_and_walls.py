"""Masks and walls through checkpoints and sweeps."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import heqcore as heq
from heqcore.runfiles import read_document, resolve
from heqcore.runs import run_into
from heqcore.sweeps import run_keys

pytestmark = pytest.mark.filterwarnings("ignore::heqcore.HeqWarning")
RUN = {
    "model": {
        "free_energy": "c^2/2 + grad2(c)/10",
        "fields": {"c": {"conserved": True}},
        "parameters": {"R": 3.1, "q": 0.1},
    },
    "grid": {"shape": [8, 6], "length": [4, 3], "boundary": "no_flux", "mask": "x^2 + y^2 < R^2"},
    "initial": "cos(x)",
    "time": {"scheme": "ibdf2", "dt": 0.05, "t_end": 0.3},
    "output": {"series": {"mass": "integral(c)"}},
}
WALLS = {"mask": {"energy": "c*(1 + t)/10"}, "x_low": {"flux": {"c": "q"}}, "y_low": {"potential": {"c": 0}}}


@pytest.mark.parametrize(
    "time", [RUN["time"], pytest.param({"t_end": 0.3}, marks=pytest.mark.slow)], ids=["fixed", "adaptive"]
)
def test_a_run_resumes_bit_for_bit(interrupt, assert_same, time):
    spec = resolve(read_document(RUN | {"walls": WALLS, "time": time}))
    interrupt(spec, "out.zarr", at=1)
    interrupt(spec, "out.zarr", at=3)
    run_into(spec, "out.zarr")
    stored = heq.open_result("out.zarr")
    assert_same(stored, heq.run(spec.run_file(), threads=1))
    assert (stored.c.isnull() == (stored.x**2 + stored.y**2 >= 3.1**2)).all()


def test_masks_are_swept_as_tests_parameters_and_files(client):
    x, y = np.meshgrid(np.arange(8) / 2 + 0.25, np.arange(6) / 2 + 0.25, indexing="ij")
    np.save("left.npy", x < 2)
    sweep = [{"grid.mask": ["y < 2", {"file": "left.npy"}, None]}, {"model.parameters.R": [2.1]}]
    result = heq.sweep(RUN | {"sweep": sweep}, client)
    expected = {("y < 2", 3.1): y < 2, ("left.npy", 3.1): x < 2, ("none", 3.1): x > 0}
    for (mask, radius), inside in (expected | {("x^2 + y^2 < R^2", 2.1): x**2 + y**2 < 2.1**2}).items():
        run = result.sel(mask=mask, R=radius)
        assert (run.c.notnull() == inside).all()
        np.testing.assert_allclose(run.mass, np.cos(x)[inside].sum() / 4, atol=1e-12)
    keys = run_keys(RUN | {"sweep": sweep})
    np.save("left.npy", x < 3)
    assert len(set(keys) - set(run_keys(RUN | {"sweep": sweep}))) == 1
    Path("left.npy").unlink()
    with pytest.raises(heq.InputError, match=r"grid\.mask.*left\.npy"):
        run_keys(RUN | {"sweep": sweep})


def test_walls_are_swept_with_and_without_work(client):
    result = heq.sweep(RUN | {"sweep": {"walls.x_low.flux.c": [None, 0.1, "2*q"]}}, client)
    assert result[result.status.dims[0]].values.tolist() == ["none", "0.1", "2*q"]
    np.testing.assert_allclose(result.mass[:, -1] - result.mass[:, 0], [0, 0.09, 0.18], atol=1e-12)
    assert (result.work[0] == 0).all() and (result.work[1:, -1] != 0).all()
    alone = heq.run(RUN | {"walls": {"x_low": {"flux": {"c": 0.1}}}}, threads=1)
    xr.testing.assert_equal(
        result[["c", "work"]].isel({result.status.dims[0]: 1}, drop=True), alone[["c", "work"]]
    )
