import sys

import netCDF4
import numpy as np
import pytest
import xarray as xr

from heqcore.errors import InputError

VALUES = np.arange(108).reshape(12, 9) % 7


@pytest.fixture
def path(tmp_path):
    return tmp_path / "start.nc"


@pytest.fixture
def write(path, make_spec):
    """Writes as many rows as ``values`` has, as they are to be stored, and gives the run from that file."""

    def write(values, kind="f8", format="NETCDF4", fill_value=None, **attrs):
        with netCDF4.Dataset(path, "w", format=format) as file:
            file.createDimension("x", 12)
            file.createDimension("y", 9)
            variable = file.createVariable("u", kind, ("x", "y"), fill_value=fill_value)
            variable.set_auto_maskandscale(False)
            variable.setncatts(attrs)
            variable[: len(values)] = values
        return make_spec({"initial": {"file": path}})

    return write


@pytest.mark.parametrize("attrs", [{}, {"scale_factor": np.float32(0.01), "add_offset": np.float32(3)}])
@pytest.mark.parametrize("kind", ["f4", "f8", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"])
def test_unwritten_cells_are_refused(write, path, make_spec, kind, attrs):
    message = "9 of 108 cells.*x index 11, y index 0.*never written"
    with pytest.raises(InputError, match=rf"phi in start\.nc.*{message}"):
        write(VALUES[:11], kind, **attrs).check_initial()
    with xr.open_dataset(path, engine="h5netcdf") as dataset, pytest.raises(InputError, match=message):
        make_spec({"initial": dataset.u})


def test_unwritten_cells_are_refused_in_a_classic_file_and_in_a_bare_array(write, path, make_spec):
    with pytest.raises(InputError, match="never written"):
        write(VALUES[:11], "f4", "NETCDF3_CLASSIC").check_initial()
    with pytest.raises(InputError, match=r"index \(11, 0\).*never written"):
        make_spec({"initial": xr.load_dataset(path).u.values})


@pytest.mark.parametrize(
    ("kind", "attrs"),
    [
        ("f8", {"valid_range": [0.0, 5.0]}),
        ("f4", {"valid_min": 0.5}),
        ("i2", {"valid_max": np.int16(5), "scale_factor": 0.1}),
        ("i2", {"valid_max": 0.55, "scale_factor": 0.1}),
    ],
)
def test_values_outside_the_valid_range_are_refused(write, kind, attrs):
    with pytest.raises(InputError, match=f"outside its {next(iter(attrs))}"):
        write(VALUES, kind, **attrs).check_initial()


@pytest.mark.parametrize(
    ("values", "kind", "attrs", "doubtful"),
    [
        (VALUES / 60, "f4", {"valid_max": 0.1}, False),
        (VALUES, "i2", {"valid_range": np.int16([0, 6]), "scale_factor": 10.0}, False),
        (-VALUES, "i1", {"valid_range": np.int8([0, -1]), "_Unsigned": "true"}, False),
        (255 - VALUES, "u1", {"fill_value": 7}, False),
        (255 * (VALUES > 3), "u1", {}, True),
        (32767 * np.sign(VALUES - 3), "i2", {"scale_factor": 1e-4}, True),
    ],
)
def test_data_at_the_edge_of_its_range_still_runs(write, values, kind, attrs, doubtful):
    assert len(write(values, kind, **attrs).initial_warnings) == doubtful


def test_a_mark_that_xarray_was_told_to_leave_is_refused(make_spec):
    with pytest.raises(InputError, match="hold its missing_value"):
        make_spec({"initial": xr.DataArray(VALUES, dims=("x", "y"), attrs={"missing_value": 6})})


def test_cdf5_is_read_with_netcdf4_and_names_it_without(write, monkeypatch):
    spec = write(VALUES, format="NETCDF3_64BIT_DATA")
    np.testing.assert_array_equal(spec.initial_fields()[0], VALUES)
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.raises(InputError, match=r"CDF-5.*pip install netCDF4"):
        spec.check_initial()


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
def test_a_file_that_is_cut_short_is_refused(write, path, format):
    spec = write(VALUES, format=format)
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(InputError, match=r"start\.nc"):
        spec.check_initial()
