import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkBitArray
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

from heqcore.errors import InputError
from heqcore.exports.paraview import write_image, write_legacy
from heqcore.space import Grid

VALUES = np.random.default_rng(0).random((4, 3, 2))
POINTS, CELLS = Grid((4, 3, 2), (2, 1.5, 1)), Grid((4, 3, 2), (2, 1.5, 1), boundary="no_flux")


def vti(form="Ascii", packer="None", on_cells=False, **others):
    image = vtkImageData()
    image.SetDimensions(*np.add(VALUES.shape, on_cells))
    image.SetSpacing(0.5, 0.5, 0.5)
    for name, array in {"u": numpy_to_vtk(VALUES.T.ravel()), **others}.items():
        array.SetName(name)
        (image.GetCellData() if on_cells else image.GetPointData()).AddArray(array)
    writer = vtkXMLImageDataWriter()
    getattr(writer, f"SetDataModeTo{form}")()
    getattr(writer, f"SetCompressorTypeTo{packer}")()
    writer.SetFileName("a.vti")
    writer.SetInputData(image)
    writer.Write()
    return "a.vti"


def edited(name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new))
    return name


def legacy(body, dimensions="5 4 3"):
    head = f"# vtk DataFile Version 5.1\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS {dimensions}\n"
    Path("a.vtk").write_text(f"{head}SPACING .5 .5 .5\nORIGIN 0 0 0\n{body}")
    return "a.vtk"


@pytest.mark.parametrize("packer", ["None", "ZLib", "LZMA", "LZ4"])
@pytest.mark.parametrize("form", ["Ascii", "Binary", "Appended"])
def test_every_encoding_of_xml(read, form, packer):
    assert_array_equal(read(vti(form, packer), POINTS), VALUES)


def test_cells_and_another_box(read):
    assert_array_equal(read(vti(on_cells=True), CELLS), VALUES)
    assert_array_equal(read(vti(), (4, 3, 2), "x runs from 0 to 1.5, and on the grid from 0 to 3"), VALUES)


def test_bits_and_points_that_are_not_valid(read):
    bits = vtkBitArray()
    for value in VALUES.T.flat:
        bits.InsertNextValue(int(value > 0.5))
    assert_array_equal(read(vti("Appended", c=bits), POINTS), VALUES > 0.5)
    name = vti(vtkValidPointMask=numpy_to_vtk(np.int8(VALUES.T.ravel() > 0.5)))
    masked = Grid((4, 3, 2), (2, 1.5, 1), mask="x > 0")
    assert_array_equal(read(name, masked), np.where(VALUES > 0.5, VALUES, np.nan))


def test_of_several_time_steps_vtk_reads_the_first(read):
    steps = "".join(
        f'<DataArray type="Float64" Name="c" TimeStep="{step}" format="ascii">{f"{step} " * 3}</DataArray>'
        for step in range(2)
    )
    Path("a.vti").write_text(
        '<VTKFile type="ImageData"><ImageData WholeExtent="0 2 0 0 0 0" TimeValues="0 5">'
        f'<Piece Extent="0 2 0 0 0 0"><PointData>{steps}</PointData></Piece></ImageData></VTKFile>'
    )
    assert read("a.vti", (3,), "2 time steps").tolist() == [0, 0, 0]


@pytest.mark.parametrize("name", ["a.hdf", "a.vtkhdf"])
def test_the_hdf_format_has_x_last(read, name):
    values = np.random.default_rng(1).random((3, 3, 3))
    with h5py.File(name, "w") as file:
        file["VTKHDF/PointData/c"] = values.T
        file["VTKHDF"].attrs.update(Type=np.bytes_(b"ImageData"), Version=[2, 0], WholeExtent=[0, 2] * 3)
        file["VTKHDF"].attrs.update(Origin=np.zeros(3), Spacing=np.ones(3), Direction=np.eye(3).ravel())
    assert_array_equal(read(name, (3, 3, 3)), values)


def test_legacy_text(read):
    numbers = "\n".join(map(str, VALUES.T.flat))
    name = legacy(
        f"FIELD FieldData 1\nTIME 1 1 double\n3\nCELL_DATA 24\nVECTORS v float\n{'1 2 3 ' * 24}\n"
        f"METADATA\nINFORMATION 0\n\nFIELD FieldData 1\nmy%20field 1 24 double\n{numbers}\n"
    )
    assert_array_equal(read(name, CELLS), VALUES)
    assert (read(name, CELLS, variable="v", select={"component": 1}) == 2).all()
    with pytest.raises(InputError, match="v has 3 components"):
        read(name, CELLS, variable="v")


@pytest.mark.parametrize(
    ("old", "new"), [("float\n", "float\n\n"), ("default\n", "default "), ("S 3", "S\n3")]
)
def test_legacy_lines_may_break_anywhere(read, old, new):
    name = legacy("POINT_DATA 3\nSCALARS c float\nLOOKUP_TABLE default\n7 8 9\n", "3 1 1")
    assert read(edited(name, old, new), Grid(3, 1.5)).tolist() == [7, 8, 9]


@pytest.mark.parametrize(("kind", "values"), [("int", "0.2 0.4 0.6"), ("float", "1 2"), ("float", "1 2 3 4")])
def test_values_that_contradict_their_header_are_refused_quietly(read, capfd, kind, values):
    name = legacy(f"POINT_DATA 3\nSCALARS c {kind}\nLOOKUP_TABLE default\n{values}", "3 1 1")
    with pytest.raises(InputError, match="damaged"):
        read(name, Grid(3, 1.5))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("name", "write"), [("a.vti", write_image), ("a.vtk", write_legacy)])
def test_our_own_exports_with_a_family(read, name, write):
    members = np.stack([VALUES, 1 - VALUES])
    fields = {"c": (("snapshot", *"xyz"), [VALUES]), "eta": (("snapshot", "eta_index", *"xyz"), [members])}
    coords = {"snapshot": [1.0], "eta_index": ("eta_index", [1, 2], {"family": "eta"}), **CELLS.coordinates()}
    write(xr.Dataset({**fields, "status": "completed"}, coords), name)
    assert_array_equal(read(name, CELLS), VALUES)
    assert_array_equal(read(name, CELLS, name="eta", count=2), members)
    Path(name).write_bytes(Path(name).read_bytes()[:-100])
    with pytest.raises(InputError, match="cut short"):
        read(name, CELLS)


def test_appended_values_that_are_cut_short_are_refused(read):
    path = Path(vti("Appended"))
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="cut short"):
        read(path, POINTS)


def test_what_is_too_large_is_refused_by_its_header(read):
    for name in (edited(vti(), "0 3 0 2 0 1", "0 99999 0 99999 0 999"), legacy("", "100000 100000 1000")):
        with pytest.raises(InputError, match=r"shape is \(100000, 100000, 1000\)"):
            read(name, POINTS)
        with pytest.raises(InputError, match="will not fit in memory"):
            read(name, POINTS, resample=True)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<VTKFile", '<!DOCTYPE a [<!ENTITY e "1">]><VTKFile', "entities are never expanded"),
        ("ImageData", "UnstructuredGrid", "Resample To Image"),
        ('Direction="1 0 0 0 1 0', 'Direction="0 1 0 -1 0 0', "rotated"),
        ('Piece Extent="0 3', 'Piece Extent="0 1', "only a part"),
    ],
)
def test_what_is_no_plain_image_is_refused(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(edited(vti(), old, new), POINTS)


def test_the_missing_extra_is_named(read, monkeypatch):
    name = vti()
    monkeypatch.setitem(sys.modules, "vtkmodules", None)
    with pytest.raises(InputError, match=r"pip install 'heqcore\[vtk\]'"):
        read(name, POINTS)


def test_a_run_with_no_files_needs_no_library_for_them():
    program = """
import sys
sys.modules.update(dict.fromkeys(["vtkmodules", "cf_xarray", "webencodings", "ruamel", "imagecodecs"]))
import heqcore as heq
heq.run({
    "model": {"name": "allen_cahn", "epsilon": 1},
    "grid": {"shape": [8], "length": 1},
    "initial": "x",
    "time": {"t_end": 0},
})
"""
    subprocess.run([sys.executable, "-c", program], check=True)
