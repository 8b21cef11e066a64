"""VTK images, in the XML, legacy and HDF formats, through VTK's own readers."""

import contextlib
import importlib.util
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from heqcore.datafiles.labelled import AT_POINTS
from heqcore.datafiles.reading import Reading
from heqcore.errors import InputError
from heqcore.space import AXES

_RESAMPLE = "in ParaView, apply Resample To Image and save that as .vti"
_VALID, _GHOSTS = "vtkValidPointMask", "vtkGhostType"
_HIDDEN_POINT, _HIDDEN_CELL = 2, 32


def read_vtk(reading: Reading) -> Any:
    if importlib.util.find_spec("vtkmodules") is None:
        raise InputError("reading a VTK file needs an extra; run `pip install 'heqcore[vtk]'`")
    reader = _reader(reading)
    reader.SetFileName(str(reading.path))
    with _refusing_complaints():
        reader.UpdateInformation()
    header, keys = reader.GetOutputInformation(0), reader.GetExecutive()
    if not reader.GetOutputDataObject(0).IsA("vtkImageData") or not header.Has(keys.WHOLE_EXTENT()):
        raise InputError(f"it holds no image; {_RESAMPLE}")
    cells = np.diff(header.Get(keys.WHOLE_EXTENT()))[::2]
    # It is too large only if it is so even with its values on the cells.
    reading.check_size(cells + 1 if math.prod(cells.clip(1).tolist()) > math.prod(reading.shape) else cells)
    if reader.IsA("vtkXMLReader") and _cells_in_pieces(reader) != cells.clip(1).prod():
        raise InputError("its pieces hold only a part of the image, as in one file of a parallel set")
    times = np.array(header.Get(keys.TIME_STEPS()) or ())
    if len(times) > 1 and reader.IsA("vtkHDFReader"):
        reader.SetStep(reading.choose_time(times))
    elif len(times) > 1:
        reading.warn(f"it holds {len(times)} time steps, and VTK reads the first; save each in its own file")
    with _refusing_complaints():
        reader.Update()
    return _chosen_array(reader.GetOutputDataObject(0), reading)


def _reader(reading: Reading) -> Any:
    from vtkmodules import vtkIOHDF, vtkIOLegacy, vtkIOXML

    if (suffix := reading.path.suffix.lower()) not in (".vti", ".vtk"):
        return vtkIOHDF.vtkHDFReader()
    reading.check_memory([reading.path.stat().st_size], 4)
    content = reading.path.read_bytes()
    if suffix == ".vti":
        if b"<!DOCTYPE" in content[: content.find(b"<VTKFile") + 1]:
            raise InputError("it declares a document type, whose entities are never expanded")
        if b"</VTKFile>" not in content[-1000:]:  # VTK would not notice that appended values are missing.
            raise InputError("it is cut short, or no VTK file in XML")
        return vtkIOXML.vtkXMLImageDataReader()
    reader: Any = vtkIOLegacy.vtkStructuredPointsReader()
    reader.ReadFromInputStringOn()
    reader.SetBinaryInputString(content + b"\n", len(content) + 1)  # Only then are missing values noticed.
    for kind in ("Scalars", "ColorScalars", "Vectors", "Normals", "Tensors", "TCoords", "Fields"):
        getattr(reader, f"ReadAll{kind}On")()
    return reader


def _cells_in_pieces(reader: Any) -> int:
    """VTK leaves the rest of an image unwritten, without a word."""
    image = reader.GetXMLParser().GetRootElement().FindNestedElementWithName("ImageData")
    pieces = map(image.GetNestedElement, range(image.GetNumberOfNestedElements()))
    extents = [piece.GetAttribute("Extent").split() for piece in pieces if piece.GetName() == "Piece"]
    return sum(np.diff(np.array(extent, int))[::2].clip(1).prod() for extent in extents)


@contextlib.contextmanager
def _refusing_complaints() -> Iterator[None]:
    """VTK prints what is wrong with a file, and goes on with whatever is in its memory."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    window, usual = vtkStringOutputWindow(), vtkOutputWindow.GetInstance()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(usual)
        vtkLogger.SetStderrVerbosity(verbosity)
    for complaint in re.findall(r", line \d+\n(?:vtk\w+ \(\w+\): )?(.*)", str(window.GetOutput())):
        if "already exists" not in complaint:  # That is said of the later time steps.
            raise InputError(f"it is damaged, cut short or no image ({complaint}); if a mesh, {_RESAMPLE}")


def _chosen_array(image: Any, reading: Reading) -> Any:
    import xarray as xr
    from vtkmodules.util.numpy_support import vtk_to_numpy

    turn = np.reshape(image.GetDirectionMatrix().GetData(), (3, 3))
    if not np.allclose(abs(turn), np.eye(3), atol=1e-6):
        raise InputError(f"its axes are rotated; {_RESAMPLE}")
    shapes = [image.GetDimensions(), [max(size - 1, 1) for size in image.GetDimensions()]]
    groups = [image.GetPointData(), image.GetCellData()]
    # A name may stand for values both on the points and on the cells. Those that fit the grid win.
    places = {
        groups[on_cells].GetArrayName(at) or "": on_cells
        for on_cells in ((0, 1) if reading.fits(shapes[1]) and not reading.fits(shapes[0]) else (1, 0))
        for at in range(groups[on_cells].GetNumberOfArrays())
    }
    arrays = {name: groups[on_cells].GetArray(name) for name, on_cells in places.items()}
    data = [name for name, array in arrays.items() if array is not None and name not in (_VALID, _GHOSTS)]
    scalars = [name for name in data if arrays[name].GetNumberOfComponents() == 1]
    names = reading.choose_members(arrays, scalars or data)
    if arrays[names[0]] is None:
        raise InputError(f"{names[0]} holds no numbers")
    on_cells, components = places[names[0]], arrays[names[0]].GetNumberOfComponents()
    component = reading.choose_index("component", components)
    if component is None and components > 1:
        raise InputError(f"{names[0]} has {components} components; choose, as in select: {{component: 0}}")

    def load(name: str, component: int = 0) -> np.ndarray:
        flat = vtk_to_numpy(groups[on_cells].GetArray(name))
        return flat.reshape(*shapes[on_cells][::-1], -1)[..., component].T

    values = np.stack([load(name, component or 0) for name in names])
    for name in filter(groups[on_cells].HasArray, (_VALID, _GHOSTS)):
        hidden = load(name) == 0 if name == _VALID else load(name) & (_HIDDEN_POINT, _HIDDEN_CELL)[on_cells]
        values = np.where(hidden, np.nan, values)
    steps, starts = turn.diagonal() * image.GetSpacing(), np.add(image.GetExtent()[::2], on_cells / 2)
    coords = {
        axis: image.GetOrigin()[at] + steps[at] * (starts[at] + np.arange(shapes[on_cells][at]))
        for at, axis in enumerate(AXES)
    }
    return xr.DataArray(values, coords, ("member", *AXES), attrs={AT_POINTS: True}).squeeze(drop=True)
