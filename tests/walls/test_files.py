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
