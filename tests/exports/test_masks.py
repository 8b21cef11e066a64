"""A mask in each export."""

import json

import meshio
import netCDF4
import numpy as np
import pytest
import xarray as xr
from vtkio.reader.xml import read_vtkxml_data

import heqcore as heq
from heqcore.errors import InputError
from heqcore.exports import export


@pytest.fixture(scope="module")
def run(make_run):
    """Whole planes are outside, at an end of x and in its middle."""
    run = make_run(3)
    inside = (run.x > -2) & (run.x != 0.5) & (run.y + run.z < 14)
    written = json.loads(run.run_file)
    written["grid"]["mask"] = "(x > -2)*(abs(x - 0.5) > 0.1)*(y + z < 14)"
    return run.assign(a=run.a.where(inside), b=run.b.where(inside)).assign_attrs(run_file=json.dumps(written))


@pytest.mark.parametrize(("name", "read"), [("a.vti", read_vtkxml_data), ("a.vtk", meshio.read)])
def test_vtk_has_the_whole_box_with_the_outside_flagged(run, name, read):
    export(run, name)
    data, last = read(name).point_data, run.a[-1].values.ravel("F")
    np.testing.assert_array_equal(np.ravel(data["a"]), last)
    np.testing.assert_array_equal(np.ravel(data["mask"]), ~np.isnan(last))
    np.testing.assert_array_equal(np.ravel(data["vtkGhostType"]), 2 * np.isnan(last))
    corners = np.lib.stride_tricks.sliding_window_view(run.a[-1].isnull().values, (2, 2, 2))
    hidden = 32 * corners.any(axis=(3, 4, 5)).ravel("F")
    np.testing.assert_array_equal(np.ravel(read(name).cell_data["vtkGhostType"]), hidden)


def test_a_cut_that_misses_the_material_is_refused(run):
    with pytest.raises(InputError, match="outside the mask"):
        export(run.sel(x=0.5), "a.vti")


def test_netcdf_has_flags_and_a_fill_value(run):
    export(run, "a.nc", zyx=True)
    with netCDF4.Dataset("a.nc") as file:
        np.testing.assert_array_equal(file["mask"][:].T, run.a[0].notnull())
        np.testing.assert_array_equal(file["a"][:].mask.transpose(0, 3, 2, 1), run.a.isnull())
    with xr.open_dataset("a.nc") as stored:
        export(stored, "again.nc")
    with xr.open_dataset("again.nc") as again:
        assert heq.analysis.roughness(again, field="a")[0] == pytest.approx(float(run.a[0].std()))
        assert [name for name in again.coords if "mask" in name] == ["mask"]


def test_a_derived_field_is_exported_and_its_gaps_are_no_mask(run):
    derived = run.a.where(run.y > 4).assign_attrs(expression="sqrt(y - 4)")
    export(xr.Dataset({"root": derived, **run}, attrs=run.attrs), "a.vti")
    data = read_vtkxml_data("a.vti").point_data
    np.testing.assert_array_equal(np.ravel(data["root"]), derived[-1].values.ravel("F"))
    np.testing.assert_array_equal(np.ravel(data["mask"]), run.a[-1].notnull().values.ravel("F"))
