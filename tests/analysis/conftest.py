import pytest
import xarray as xr

from heqcore.space.grid import Grid


@pytest.fixture
def make_field():
    """Sample a function of the coordinates on a grid, labelled as a result's field is."""

    def make(function, shape, length, boundary="periodic", origin=0.0):
        grid = Grid(shape, length, origin, boundary)
        coords = {
            axis: (axis, points, {"boundary": word, "length": side})
            for (axis, points), word, side in zip(
                grid.coordinates().items(), grid.boundary, grid.length, strict=True
            )
        }
        values = function(*grid.mesh().values()) + 0 * sum(grid.mesh().values())
        return xr.DataArray(values, dims=grid.axes, coords=coords, name="phi")

    return make


@pytest.fixture
def stack():
    """Join fields along a new dimension as a sweep does, with NaN where a run has no point."""

    def join(dim, fields):
        labels = xr.DataArray(list(fields), dims=dim, name=dim)
        return xr.concat(list(fields.values()), labels, join="outer", combine_attrs="drop_conflicts")

    return join
