"""A family and the work in each export."""

import meshio
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from vtkio.reader.xml import read_vtkxml_data

from heqcore.exports import export


def test_a_table_has_a_column_for_each_member(grains_run):
    export(grains_run, "run.csv")
    table = pd.read_csv("run.csv")
    np.testing.assert_allclose(table[[f"mean_eta[{i}]" for i in (1, 2, 3)]], grains_run.mean_eta)
    np.testing.assert_allclose(table["work"], grains_run.work)
    export(grains_run.sel(eta_index=2), "one.csv")
    assert list(pd.read_csv("one.csv").filter(like="eta")) == ["mean_eta[2]"]


def test_netcdf_keeps_the_family_and_starts_a_run(grains_run, grains_spec):
    export(grains_run, "run.nc", zyx=True)
    with xr.open_dataset("run.nc", engine="h5netcdf") as stored:
        xr.testing.assert_identical(stored.eta, grains_run.eta.transpose(..., "y", "x"))
    spec = grains_spec({"initial.eta": {"file": "run.nc"}})
    np.testing.assert_array_equal(spec.initial_fields()[1:4], grains_run.eta[-1])


@pytest.mark.parametrize(
    ("name", "written", "read"),
    [
        ("a.vti", "a.vti", read_vtkxml_data),
        ("a.vtk", "a.vtk", meshio.read),
        ("a.pvd", "a_snapshots/run0_snapshot0002.vti", read_vtkxml_data),
    ],
)
def test_vtk_has_each_member_and_the_largest(grains_run, name, written, read):
    run = grains_run.assign(eta=grains_run.eta - grains_run.eta_index)
    export(run, name)
    data, last = read(written).point_data, run.eta.isel(snapshot=-1)
    assert list(data) == ["a", "eta[1]", "eta[2]", "eta[3]", "eta_index", "b"]
    np.testing.assert_array_equal(np.ravel(data["eta[2]"]), last.sel(eta_index=2).values.T.ravel())
    np.testing.assert_array_equal(np.ravel(data["eta_index"]), last.idxmax("eta_index").values.T.ravel())
