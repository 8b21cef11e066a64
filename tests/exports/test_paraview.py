import tracemalloc
from xml.dom import minidom

import meshio
import numpy as np
import pytest
import xarray as xr
from vtkio.reader.xml import read_vtkxml_data

from heqcore.errors import InputError
from heqcore.exports import export


def read_vti(path):
    image = read_vtkxml_data(str(path))
    shape = np.asarray(image.grid.whole_extents)[1::2].astype(int) + 1
    z, y, x = np.indices(shape[::-1]).reshape(3, -1)
    return image.grid.origin + np.stack([x, y, z], axis=1) * image.grid.spacing, image.point_data


def read_vtk(path):
    mesh = meshio.read(path)
    return mesh.points, mesh.point_data


def assert_holds(points, values, state):
    """Look each of the file's points up in the state by position, so a wrong order cannot pass."""
    assert len(points) == state.a.size
    where = {axis: ("point", points[:, "xyz".index(axis)]) for axis in state.a.dims}
    found = state.sel(
        {axis: xr.Variable(*place) for axis, place in where.items()}, method="nearest", tolerance=1e-6
    )
    for name in "ab":
        np.testing.assert_array_equal(np.ravel(values[name]), found[name])


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize(("name", "read"), [("last.vti", read_vti), ("last.vtk", read_vtk)])
def test_last_snapshot_is_read_back_in_place(make_run, tmp_path, ndim, name, read):
    run = make_run(ndim)
    export(run, tmp_path / name)
    assert_holds(*read(tmp_path / name), run.isel(snapshot=-1))


def test_a_slice_keeps_its_place_in_the_box(make_run, tmp_path):
    state = make_run(3).isel(snapshot=1, y=2)
    export(state, tmp_path / "slice.vti")
    points, values = read_vti(tmp_path / "slice.vti")
    assert_holds(points, values, state)
    assert set(points[:, 1]) == {5}


def test_a_diverged_run_gives_its_last_good_snapshot(sweep, tmp_path):
    export(sweep.isel(case=1), tmp_path / "last.vti")
    assert_holds(*read_vti(tmp_path / "last.vti"), sweep.isel(case=1, snapshot=1))


def test_collection_of_a_sweep_and_its_replacement(sweep, tmp_path):
    path = tmp_path / "R&D.pvd"
    export(sweep, path)
    entries = minidom.parse(str(path)).getElementsByTagName("DataSet")
    assert len(entries) == 5
    for entry in entries:
        case, time = entry.getAttribute("name").removeprefix("case = "), float(entry.getAttribute("timestep"))
        assert_holds(*read_vti(tmp_path / entry.getAttribute("file")), sweep.sel(case=case, snapshot=time))
    export(sweep.isel(case=1), path)
    assert len(list((tmp_path / "R&D_snapshots").iterdir())) == 2
    assert sorted(item.name for item in tmp_path.iterdir()) == ["R&D.pvd", "R&D_snapshots"]


def test_a_folder_of_other_files_is_kept(sweep, tmp_path):
    notes = tmp_path / "out_snapshots" / "notes.txt"
    notes.parent.mkdir()
    notes.write_text("mine")
    with pytest.raises(InputError, match="holds something else"):
        export(sweep, tmp_path / "out.pvd")
    assert notes.read_text() == "mine"


@pytest.mark.parametrize(("name", "message"), [("a.vti", "not_run"), ("a.pvd", "no snapshot")])
def test_a_run_with_no_results_is_refused(sweep, tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        export(sweep.isel(case=2), tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["a.vti", "a.vtk", "a.pvd"])
def test_a_large_field_is_written_with_no_copy_of_it(tmp_path, name):
    coords = {"snapshot": [0, 1], "x": np.arange(70), "y": np.arange(80), "z": np.arange(91)}
    field = xr.DataArray(np.random.default_rng(0).random((2, 70, 80, 91)), coords)
    run = xr.Dataset({"a": field, "status": "completed"})
    tracemalloc.start()
    try:
        export(run, tmp_path / name)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < field[-1].nbytes / 2
    if name == "a.vti":
        np.testing.assert_array_equal(
            np.ravel(read_vti(tmp_path / name)[1]["a"]), field[-1].values.ravel("F")
        )


@pytest.mark.parametrize(("lacking", "kept"), ["ab", "ba"])
def test_a_field_that_only_other_runs_of_a_sweep_have_is_left_out(make_run, tmp_path, lacking, kept):
    run = make_run(2)
    export(run.assign({lacking: run[lacking] * np.nan}), tmp_path / "b.vtk")
    assert list(read_vtk(tmp_path / "b.vtk")[1]) == [kept]
