"""Arrays taken from one grid to another by their series."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from heqcore.space import Grid
from heqcore.space.resampling import resample

BOUNDARY = ["periodic", "no_flux"]


def waves(grid, k):
    """Two rows, with a wave of number ``k`` along each axis."""
    x, y = grid.mesh().values()
    field = 3 + np.cos(k * x) * np.cos(k * y / 2) + np.sin(x + 0.3)
    return np.stack([field, 2 * field])


@pytest.mark.parametrize("shape", [(8, 6), (5, 3), (21, 16), (8, 9)])
@pytest.mark.parametrize(("origin", "boundary"), [(0, BOUNDARY), ((0.4, 0), BOUNDARY[::-1])])
@pytest.mark.parametrize("keep", [False, True])
def test_waves_that_both_grids_hold_are_exact(shape, origin, boundary, keep):
    old, new = Grid((8, 6), "2*pi", 0, BOUNDARY), Grid(shape, "2*pi", origin, boundary)
    assert_allclose(resample(waves(old, 2), old, new, keep), waves(new, 2), atol=1e-13)


def test_short_waves_are_dropped_unless_they_are_to_be_kept():
    old, new = (Grid(shape, "2*pi", 0, BOUNDARY) for shape in [(12, 9), (5, 4)])
    assert_allclose(resample(waves(old, 6), old, new, keep_short_waves=True), waves(new, 6), atol=1e-13)
    assert_allclose(resample(waves(old, 6), old, new)[0], waves(new, 0)[0] - 1, atol=1e-13)
