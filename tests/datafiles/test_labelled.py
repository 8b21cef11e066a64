import json

import netCDF4
import numpy as np
import pytest
import xarray as xr

import heqcore as heq
from heqcore.exports.netcdf import write_netcdf

SQUARE, CUBE = (np.random.default_rng(2).random((6,) * ndim) for ndim in (2, 3))
POINTS = np.arange(6) / 6
SHUFFLE = [3, 0, 5, 1, 4, 2]


@pytest.fixture(params=["memory", "file"])
def start(request, tmp_path, make_spec):
    """The run that starts from a DataArray or a Dataset, on a box with sides 1, 2, 3."""

    def start(data, shape=(6, 6)):
        if request.param == "file":
            data.to_netcdf(tmp_path / "start.nc", engine="h5netcdf")
            data = {"file": tmp_path / "start.nc"}
        return make_spec({"initial": data, "grid": {"shape": shape, "length": [1, 2, 3][: len(shape)]}})

    return start


def turned(dims=("a", "b"), **coords):
    return xr.DataArray(SQUARE.T, dims=dims, coords=coords)


def assert_read(spec, values, doubt=None):
    np.testing.assert_array_equal(spec.initial_fields()[0], values)
    assert [doubt in warning for warning in spec.initial_warnings] == [True] * bool(doubt)


SIGNS = {
    **{
        " ".join(dims): turned(dims)
        for dims in [
            ("ny", "nx"),
            ("lat", "lon"),
            ("Latitude", "Longitude"),
            ("south_north", "west_east"),
            ("y_dim", "xDim"),
            ("z", "x"),
            ("y", "b"),
            ("a", "x"),
        ]
    },
    "axis": turned(b=("b", np.arange(6), {"axis": "X"})),
    "standard_name": turned(a=("a", np.arange(6), {"standard_name": "projection_y_coordinate"})),
    "units": turned(a=("a", np.arange(6), {"units": "degrees_north"})),
    "long_name": turned(b=("b", np.arange(6), {"long_name": "distance along x"})),
    "auxiliary": turned(lon=("b", POINTS)),
    "mesh": turned(xc=(("a", "b"), np.tile(POINTS, (6, 1)))),
    "variable": xr.Dataset({"phi": turned(), "x": ("b", POINTS), "flux_y": ("b", POINTS)}),
    "ranges": turned(a=2 * POINTS, b=POINTS),
    "one range": turned(a=np.linspace(5, 7, 6)),
    "descending": turned(("lat", "lon"), lat=2 * POINTS)[::-1],
    "unsorted": turned(("y", "x"), x=POINTS.round(2)).isel(x=SHUFFLE),
    "unsorted auxiliary": turned(y=("a", 2 * POINTS)).isel(a=SHUFFLE),
}


@pytest.mark.parametrize("sign", SIGNS)
def test_every_sign_orders_a_square(start, sign):
    assert_read(start(SIGNS[sign]), SQUARE)


def test_three_axes_and_sizes(start):
    assert_read(start(xr.DataArray(CUBE.T, dims=("depth", "lat", "lon")), CUBE.shape), CUBE)
    assert_read(start(xr.DataArray(CUBE.T, dims=("nz", "b", "nx")), CUBE.shape), CUBE)
    assert_read(start(xr.DataArray(CUBE[:4].T, dims=("a", "ny", "c")), (4, 6, 6)), CUBE[:4])
    assert_read(start(xr.DataArray(SQUARE[:4].T), (4, 6)), SQUARE[:4])
    assert_read(start(turned(("z", "x")), (6, 1, 6)), SQUARE[:, None])


@pytest.mark.parametrize("dims", [("a", "b", "z"), ("x1", "x2"), ("southnorth", "westeast")])
def test_names_that_leave_the_order_open_are_refused(start, dims):
    values = SQUARE if len(dims) == 2 else CUBE
    with pytest.raises(heq.InputError, match="may be transposed; name the dimensions x, y, z"):
        start(xr.DataArray(values, dims=dims), values.shape).check_initial()


@pytest.mark.parametrize(
    ("data", "doubt"),
    [
        (xr.DataArray(SQUARE), "dim_0 as x, dim_1 as y"),
        (xr.DataArray(SQUARE, dims=("nx", "lon")), "do not fit"),
        (xr.DataArray(SQUARE[:4], dims=("lat", "lon")), "do not fit"),
        (turned(("ny", "nx"), ny=POINTS, nx=2 * POINTS), "ranges"),
        (turned(("y", "x"), x=("x", POINTS, {"axis": "Y"})), "the name decides"),
        (turned(("y", "x"), x=POINTS[[0, 1, 2, 0, 1, 2]]), "duplicate"),
        (turned(("y", "x"), x=POINTS**2).isel(x=SHUFFLE), "uneven"),
    ],
)
def test_doubts_are_warnings(start, data, doubt):
    assert_read(start(data, data.shape), SQUARE[: len(data)], doubt)


def test_a_dimension_that_claims_two_axes_is_refused(start):
    with pytest.raises(heq.InputError, match=r"ny that is x by its attributes but y by its name"):
        start(turned(("ny", "nx"), ny=("ny", POINTS, {"axis": "X"}))).check_initial()


def test_other_arrays_with_named_dimensions(tmp_path, make_spec):
    turned(("ny", "nx")).rename("u").to_netcdf(tmp_path / "u.nc")
    with netCDF4.Dataset(tmp_path / "u.nc") as file:
        for data in (file["u"], xr.Variable(("ny", "nx"), SQUARE.T)):
            assert_read(make_spec({"initial": data, "grid.shape": [6, 6]}), SQUARE)


@pytest.fixture
def earlier(tmp_path, run_file):
    """A result in each form that can start a run."""
    result = heq.run(run_file, tmp_path / "first.zarr", overrides={"time.t_end": 0})
    write_netcdf(result, tmp_path / "first.nc")
    files = [{"file": tmp_path / name} for name in ("first.zarr", "first.nc")]
    return [*files, result.phi[-1], result.isel(snapshot=-1, drop=True)]


def test_a_result_on_another_box_earns_a_warning(earlier, make_spec):
    changes = {
        "the length on y was 5 and is now 6": {"grid.length.1": 6},
        "the origin on x was 0 and is now -1": {"grid.origin": [-1, 0]},
        "the boundary on y was periodic and is now no_flux.": {"grid.boundary": ["periodic", "no_flux"]},
        None: {"grid.dealias": True},
    }
    for initial in earlier:
        for doubt, change in changes.items():
            assert_read(make_spec({"initial": initial, **change}), earlier[2], doubt)
    half = earlier[2][:6]
    assert_read(make_spec({"initial": half, "grid.shape.0": 6, "grid.length.0": "pi"}), half)


def test_the_warning_reaches_the_user_also_after_a_resume(tmp_path, earlier, make_spec, interrupt):
    spec = make_spec({"initial": earlier[0], "grid.length.1": 6})
    interrupt(spec, tmp_path / "second.zarr", 5)
    for output in (None, tmp_path / "second.zarr", tmp_path / "second.zarr"):
        with pytest.warns(heq.HeqWarning, match="another box"):
            result = heq.run(spec.document.data, output)
        assert "first.zarr comes from a result" in json.loads(result.attrs["warnings"])[0]


def test_a_run_does_not_need_its_file_once_it_has_begun(tmp_path, earlier, run_file, steps):
    steps.then(1, (tmp_path / "first.nc").unlink)
    with pytest.warns(heq.HeqWarning, match="another box"):
        heq.run(run_file, overrides={"initial": earlier[1], "grid.origin": 1})
