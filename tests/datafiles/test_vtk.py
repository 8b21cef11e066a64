import base64
import lzma
import zlib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numcodecs import LZ4
from numpy.testing import assert_array_equal

from heqcore.errors import InputError
from heqcore.exports.paraview import write_image, write_legacy
from heqcore.space import Grid

VALUES = np.random.default_rng(0).random((4, 3, 2))
POINTS, CELLS = Grid((4, 3, 2), (2, 1.5, 1)), Grid((4, 3, 2), (2, 1.5, 1), boundary="no_flux")
PACKERS = {"ZLib": zlib.compress, "LZMA": lzma.compress, "LZ4": lambda block: LZ4().encode(block)[4:]}


def vti(form="ascii", packer=None, where="PointData", extent="0 3 0 2 0 1", values=VALUES):
    data = values.T.tobytes()
    header = [len(data)]
    if packer:
        blocks = [PACKERS[packer](data[at : at + 80]) for at in range(0, len(data), 80)]
        header, data = [len(blocks), 80, len(data) % 80, *map(len, blocks)], b"".join(blocks)
    parts = [np.uint32(header).tobytes(), data]
    content = b"".join(parts if form == "raw" else map(base64.b64encode, parts))
    inline = {"ascii": " ".join(map(str, values.T.flat)), "binary": form == "binary" and content.decode()}
    compressor = f' compressor="vtk{packer}DataCompressor"' if packer else ""
    start = (
        f'<VTKFile type="ImageData" byte_order="LittleEndian"{compressor}>'
        f'<ImageData WholeExtent="{extent}" Origin="0 0 0" Spacing=".5 .5 .5"><Piece Extent="{extent}">'
        f'<{where}><DataArray type="Float64" Name="u" format="{form if form in inline else "appended"}" '
        f'offset="0">{inline.get(form, "")}</DataArray></{where}></Piece></ImageData>'
    )
    appended = b'<AppendedData encoding="%s">\n _%s\n</AppendedData>' % (form.encode(), content)
    Path("a.vti").write_bytes(start.encode() + appended * (form not in inline) + b"</VTKFile>")
    return "a.vti"


@pytest.mark.parametrize("packer", [None, *PACKERS])
@pytest.mark.parametrize("form", ["ascii", "binary", "base64", "raw"])
def test_every_encoding_of_xml(read, form, packer):
    assert_array_equal(read(vti(form, packer), POINTS), VALUES)


def test_cells_and_another_box(read):
    assert_array_equal(read(vti(where="CellData", extent="0 4 0 3 0 2"), CELLS), VALUES)
    assert_array_equal(read(vti(), (4, 3, 2), "x runs from 0 to 1.5, and on the grid from 0 to 3"), VALUES)


def legacy(body, dimensions="5 4 3"):
    head = f"# vtk DataFile Version 5.1\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS {dimensions}\n"
    Path("a.vtk").write_text(f"{head}SPACING .5 .5 .5\nORIGIN 0 0 0\n{body}")
    return "a.vtk"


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


def test_what_is_too_large_is_refused_by_its_header(read):
    for name in (vti("raw", "ZLib", extent="0 99999 0 99999 0 999"), legacy("", "100000 100000 1000")):
        with pytest.raises(InputError, match=r"shape is \(100000, 100000, 1000\)"):
            read(name, POINTS)
        with pytest.raises(InputError, match="will not fit in memory"):
            read(name, POINTS, resample=True)
    with pytest.raises(InputError, match="would unpack to 8,008 bytes"):
        read(vti("raw", "ZLib", values=np.zeros(1001)), POINTS)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<VTKFile", '<!DOCTYPE a [<!ENTITY e "1">]><VTKFile', "entities are never expanded"),
        ('type="ImageData"', 'type="UnstructuredGrid"', "Resample To Image"),
        ("Origin", 'Direction="0 1 0 -1 0 0 0 0 1" Origin', "rotated"),
    ],
)
def test_what_is_no_plain_image_is_refused(read, old, new, message):
    path = Path(vti())
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        read(path, POINTS)
