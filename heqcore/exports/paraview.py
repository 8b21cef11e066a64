"""Snapshots as VTK files, which ParaView and VisIt open.

They are written one snapshot at a time, so a result need not fit in memory. VTK hides the outside of a mask
(vtkGhostType), so material that is one point thick shows only as points.
"""

import base64
import re
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import BinaryIO
from urllib.parse import quote
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent
from xml.sax.saxutils import quoteattr

import numpy as np
import xarray as xr

from heqcore.analysis.families import each_member, member_dim
from heqcore.analysis.fields import field_names
from heqcore.analysis.selection import each_run, one_run, recorded, swept_keys
from heqcore.errors import InputError
from heqcore.files import whole_file
from heqcore.space.grid import AXES
from heqcore.stores.variables import giving_way
from heqcore.urls import refuse_url

FRAME_NAME = re.compile(r"run\d+_snapshot\d+\.vti")
# VTK leaves out the points and the cells that have these flags. Some of its filters heed only the cells'.
GHOSTS, HIDDEN_POINT, HIDDEN_CELL = "vtkGhostType", np.uint8(2), np.uint8(32)
NO_SNAPSHOT = "there is no snapshot to write: none was asked for, or no run got as far as its first"


def write_image(result: xr.Dataset, path: str | PathLike[str]) -> None:
    """The last snapshot as XML image data."""
    state = _last_state(result, "a .vti file (unlike a .pvd file)")
    with whole_file(path) as partial:
        _write_image(state, partial)


def write_legacy(result: xr.Dataset, path: str | PathLike[str]) -> None:
    """The last snapshot as structured points in the older, binary format."""
    state = _last_state(result, "a .vtk file (unlike a .pvd file)")
    shape, origin, spacing = _geometry(state)
    header = (
        f"# vtk DataFile Version 3.0\nheqcore snapshot at t = {float(state['snapshot'])}\nBINARY\n"
        f"DATASET STRUCTURED_POINTS\nDIMENSIONS {_spaced(shape)}\nORIGIN {_spaced(origin)}\n"
        f"SPACING {_spaced(spacing)}\nPOINT_DATA {np.prod(shape)}\n"
    )
    with whole_file(path) as partial, partial.open("wb") as file:
        file.write(header.encode())
        for name, field in _point_data(state):
            _write_legacy_array(file, name, field)
        if (hidden := _hidden_cells(state)) is not None:
            file.write(f"CELL_DATA {hidden.size}\n".encode())
            _write_legacy_array(file, GHOSTS, hidden)


def _write_legacy_array(file: BinaryIO, name: str, values: xr.DataArray) -> None:
    kind, dtype = ("unsigned_char", "u1") if values.dtype == np.uint8 else ("double", ">f8")
    if name == GHOSTS:  # Readers take only the first scalars unless asked, but always a field.
        file.write(f"FIELD FieldData 1\n{name} 1 {values.size} {kind}\n".encode())
    else:
        file.write(f"SCALARS {quote(name, safe='[]')} {kind} 1\nLOOKUP_TABLE default\n".encode())
    file.writelines(_x_fastest(values, dtype))
    file.write(b"\n")


def write_collection(result: xr.Dataset, path: str | PathLike[str]) -> None:
    """Every snapshot, as an index and a folder of images beside it. Each run of a sweep is a block."""
    refuse_url(path)
    folder = Path(path).with_name(Path(path).stem + "_snapshots")
    if folder.exists() and not (
        folder.is_dir() and all(FRAME_NAME.fullmatch(f.name) for f in folder.iterdir())
    ):
        raise InputError(f"cannot write {path}: its snapshots go in {folder}, which holds something else")
    index = Element("VTKFile", type="Collection", version="1.0")
    entries = SubElement(index, "Collection")
    with whole_file(path) as partial, TemporaryDirectory(prefix=".heq-", dir=partial.parent) as scratch:
        frames = Path(scratch, "frames")
        frames.mkdir()
        for part, (name, run) in enumerate(each_run(result, swept_keys(result))):
            fields = recorded(run)
            for number, time in enumerate(fields["snapshot"].values):
                frame = f"run{part}_snapshot{number:04}.vti"
                _write_image(fields.isel(snapshot=number), frames / frame)
                where = {"timestep": str(time), "part": str(part), "file": f"{folder.name}/{frame}"}
                SubElement(entries, "DataSet", where | ({"name": name} if name else {}))
        if not len(entries):
            raise InputError(NO_SNAPSHOT)
        indent(index)
        ElementTree(index).write(partial, encoding="utf-8", xml_declaration=True)
        if folder.exists():
            # The old index goes first, so that it never points at the new images.
            Path(path).unlink(missing_ok=True)
            folder.rename(frames.with_name("old"))
        frames.rename(folder)


def _last_state(result: xr.Dataset, purpose: str) -> xr.Dataset:
    fields = recorded(one_run(result, purpose))
    if not fields.sizes["snapshot"]:
        raise InputError(NO_SNAPSHOT)
    return fields.isel(snapshot=-1)


def _point_data(state: xr.Dataset) -> Iterator[tuple[str, xr.DataArray]]:
    """Each field by its name. A family gives each member, and then the number of the largest.

    A mask comes last: as 1 and 0 to threshold by, and as the flags by which VTK blanks the outside.
    """
    for field in state.data_vars.values():
        if (dim := member_dim(field)) is None:
            yield from each_member(field).items()
            continue
        peak, largest = np.array(-np.inf), np.array(np.nan)
        for number, (name, member) in zip(field[dim].values, each_member(field).items(), strict=True):
            yield name, (member := member.compute())
            largest, peak = np.where(member.values > peak, number, largest), np.fmax(peak, member.values)
        yield dim, member.copy(data=largest)
    if (outside := _outside(state)).any():
        yield giving_way("mask", map(str, state.data_vars)), (~outside).astype(np.uint8)
        yield GHOSTS, outside * HIDDEN_POINT


def _outside(state: xr.Dataset) -> xr.DataArray:
    first, *_ = each_member(state[field_names(state)[0]]).values()
    return xr.DataArray(np.isnan(first.values), dims=first.dims)


def _hidden_cells(state: xr.Dataset) -> xr.DataArray | None:
    """The flags of the cells between the points, if a mask leaves out a corner of any."""
    if not (outside := _outside(state)).any():
        return None
    for axis in [axis for axis, size in outside.sizes.items() if size > 1]:
        outside = outside.isel({axis: slice(1, None)}) | outside.isel({axis: slice(-1)})
    return outside * HIDDEN_CELL


def _geometry(state: xr.Dataset) -> tuple[list[int], list[float], list[float]]:
    """Shape, origin and spacing on three axes. An axis that is absent or was cut has one point."""
    axes = [np.atleast_1d(state.coords.get(axis, 0.0)) for axis in AXES]
    steps = [np.diff(points) if len(points) > 1 else np.ones(1) for points in axes]
    if any(np.ptp(step) > 1e-6 * step.mean() for step in steps):
        raise InputError("a VTK image needs evenly spaced points")
    return [len(points) for points in axes], [points[0] for points in axes], [step.mean() for step in steps]


def _write_image(state: xr.Dataset, path: Path) -> None:
    shape, origin, spacing = _geometry(state)
    extent = " ".join(f"0 {size - 1}" for size in shape)
    opening = (
        "<?xml version='1.0' encoding='utf-8'?>\n"
        '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f'<ImageData WholeExtent="{extent}" Origin="{_spaced(origin)}" Spacing="{_spaced(spacing)}" '
        'Direction="1 0 0 0 1 0 0 0 1">\n<FieldData>\n'
    )
    leading = next(iter(state.data_vars.values()))
    first = quoteattr(member_dim(leading) or next(iter(each_member(leading))))
    with path.open("wb") as file:
        file.write(opening.encode())
        _write_array(file, 'Name="TimeValue" NumberOfTuples="1"', state["snapshot"])
        file.write(f'</FieldData>\n<Piece Extent="{extent}">\n<PointData Scalars={first}>\n'.encode())
        for name, field in _point_data(state):
            _write_array(file, f"Name={quoteattr(name)}", field)
        file.write(b"</PointData>\n")
        if (hidden := _hidden_cells(state)) is not None:
            file.write(b"<CellData>\n")
            _write_array(file, f'Name="{GHOSTS}"', hidden)
            file.write(b"</CellData>\n")
        file.write(b"</Piece>\n</ImageData>\n</VTKFile>\n")


def _write_array(file: BinaryIO, attributes: str, values: xr.DataArray) -> None:
    """The number of bytes and then the values, as one text in base 64."""
    kind, dtype = ("UInt8", "u1") if values.dtype == np.uint8 else ("Float64", "<f8")
    file.write(f'<DataArray type="{kind}" {attributes} format="binary">'.encode())
    waiting = (np.dtype(dtype).itemsize * values.size).to_bytes(8, "little")
    for data in _x_fastest(values, dtype):
        waiting += data
        # Only whole groups of three bytes are encoded with no padding.
        ready = len(waiting) // 3 * 3
        file.write(base64.b64encode(waiting[:ready]))
        waiting = waiting[ready:]
    file.write(base64.b64encode(waiting) + b"</DataArray>\n")


def _x_fastest(field: xr.DataArray, dtype: str) -> Iterator[bytes]:
    """The values in VTK's order, a few at a time, so that the field is never copied."""
    values = field.transpose(*AXES, missing_dims="ignore").values
    slabs = np.nditer(values, ["buffered", "external_loop"], op_dtypes=[dtype], order="F", buffersize=2**14)
    return (np.asarray(slab).tobytes() for slab in slabs)


def _spaced(numbers: list[int] | list[float]) -> str:
    return " ".join(map(str, numbers))
