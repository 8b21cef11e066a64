"""A masked result goes out to each format, and comes back as a mask and a start."""

import numpy as np
import pytest

import heqcore as heq
from heqcore.exports import export

RUN = {
    "model": {"name": "allen_cahn", "epsilon": 1},
    "grid": {
        "shape": [10, 8],
        "length": [10, 8],
        "boundary": "no_flux",
        "mask": "(x - 6)^2 + 2*(y - 3)^2 < 16",
    },
    "initial": "sin(x + 2*y)/2",
    "time": {"t_end": 0},
}


@pytest.mark.filterwarnings("ignore:the grid may be too coarse", "error:.*out[.]")
@pytest.mark.parametrize("suffix", ["zarr", "nc", "vti", "vtk"])
def test_a_masked_result_comes_back(tmp_path, suffix):
    first, path = heq.run(RUN, tmp_path / "out.zarr"), tmp_path / f"out.{suffix}"
    if suffix != "zarr":
        export(first, path)
    for mask in ({"file": path}, {"file": path, "variable": "phi" if suffix == "zarr" else "mask"}):
        again = heq.run(RUN, overrides={"grid.mask": mask, "initial": {"file": path}})
        np.testing.assert_array_equal(again.phi, first.phi)


@pytest.mark.filterwarnings("ignore:the grid may be too coarse")
def test_resampling_keeps_the_mean_only_of_the_pieces_that_stay_the_same(tmp_path):
    left, right = "hypot(x - 2.5, y - 4) < 2.2", "hypot(x - 7.5, y - 4) < "
    grid = {**RUN["grid"], "shape": [40, 32], "mask": f"{left} or {right}2.2"}
    exact = "where(x < 5, x/9, (x - 7.5)^2/9)"
    coarse = heq.run(RUN, tmp_path / "old.zarr", overrides={"grid": grid, "initial": exact}).phi[0]
    smaller = {"grid": grid | {"shape": [100, 80], "mask": f"{left} or {right}1"}}
    fine = heq.run(
        RUN, overrides=smaller | {"initial": {"file": tmp_path / "old.zarr", "resample": True}}
    ).phi[0]
    assert float(fine[:50].mean()) == pytest.approx(float(coarse[:20].mean()), abs=1e-14)
    assert abs(fine - (fine.x - 7.5) ** 2 / 9)[50:].max() < 3e-3
