"""NumPy's, HDF5's and MATLAB's files, in which the arrays beside the data may be its times and positions.

Coordinates may be lines or meshes. Lines of equal length are refused, since they do not show whether
``np.meshgrid`` has transposed the data.
"""

import contextlib
import re
import zipfile
from collections.abc import Mapping
from posixpath import basename
from typing import Any

import numpy as np

from heqcore.datafiles.datasets import read_netcdf
from heqcore.datafiles.netcdf import check_hdf5, decoded, hdf5_contents
from heqcore.datafiles.reading import Reading, is_time, sides
from heqcore.datafiles.vtk_files import read_vtk
from heqcore.errors import InputError
from heqcore.space import AXES

# Arrays by their paths. Each has a shape and a dtype, and is read only when it is indexed.
Arrays = Mapping[str, Any]
_FULL = re.compile(r"double|single|logical|u?int\d")


def read_npy(reading: Reading) -> np.ndarray:
    try:
        array = np.lib.format.open_memmap(reading.path, mode="r")
    except ValueError as error:
        raise InputError(f"it is no whole array of numbers, and pickles are never read ({error})") from None
    if array.ndim and (index := reading.choose_index("index", len(array))) is not None:
        array = array[index]
    if reading.resample:  # Otherwise the array is only mapped, and a wrong shape is found later.
        reading.check_size(array.shape)
    return array


def read_npz(reading: Reading) -> Any:
    with zipfile.ZipFile(reading.path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        arrays = {name.removesuffix(".npy"): _Member(archive, name, reading) for name in names}
        return _state(_choose(arrays, [], reading), arrays, reading)


class _Member:
    """An array in an archive, of which only the header is unpacked until it is indexed."""

    def __init__(self, archive: zipfile.ZipFile, name: str, reading: Reading) -> None:
        self._archive, self._name, self._reading = archive, name, reading
        with archive.open(name) as stream:
            is_short = np.lib.format.read_magic(stream)[0] == 1
            read = np.lib.format.read_array_header_1_0 if is_short else np.lib.format.read_array_header_2_0
            self.shape, _, self.dtype = read(stream)

    def __getitem__(self, index: Any) -> np.ndarray:
        self._reading.check_memory(self.shape, 2 * self.dtype.itemsize)
        with self._archive.open(self._name) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)[index]


def read_hdf5(reading: Reading) -> Any:
    import h5py

    if not h5py.is_hdf5(reading.path):
        raise InputError("it is not an HDF5 file; one in the older HDF4 format can be converted by h4toh5")
    with h5py.File(reading.path, "r") as file:
        arrays, elsewhere = hdf5_contents(file)
        if "VTKHDF" in file and not elsewhere:
            return read_vtk(reading)
        if any("MATLAB_class" in array.attrs for array in arrays.values()):
            return read_matlab(reading)
        if isinstance(link := file.get(reading.wanted, getlink=True), h5py.SoftLink):
            reading.variable = link.path
        name = _choose(arrays, elsewhere, reading)
        if "_NCProperties" not in file.attrs:
            return _state(name, arrays, reading)
    reading.variable = name
    return read_netcdf(reading)


def _choose(arrays: Arrays, elsewhere: list[str], reading: Reading) -> str:
    """An array's path. Its last part is enough, and among those with a time each, ``snapshot`` chooses."""
    wanted, names = reading.wanted.strip("/"), [*arrays, *elsewhere]
    data = [name for name in arrays if _is_data(name, arrays, reading.ndim)]
    found = [wanted] if wanted in names else [name for name in names if name.endswith(f"/{wanted}")]
    found = found or [name for name in data if name.startswith(f"{wanted}/")]
    if not found and reading.variable is None:
        series = [name for name in data if len(arrays[name].shape) > 1 and reading.snapshot is not None]
        found = series or data or elsewhere
    for name in set(found) & set(elsewhere):
        raise InputError(f"{name} is a link to another file, which is never followed; name that file itself")
    times = [_time_of(arrays[name]) for name in found if not reading.has_extra_axis(arrays[name].shape)]
    if found and len(set(times) - {None}) == len(found):
        found = [found[reading.choose_time(np.array(times))]]
    if len(found) > 1:
        shown = ", ".join(found[:6]) + ", ..." * (len(found) > 6)
        raise InputError(f"it holds several arrays that could be meant; set 'variable' to one of {shown}")
    reading.unused.discard("variable")
    return found[0] if found else reading.choose(names, [])


def _is_data(name: str, arrays: Arrays, ndim: int) -> bool:
    """Whether the array could be a field. One named Y is, unless all the other positions are there too."""
    array, axes = arrays[name], {*AXES[:ndim]}
    if array.dtype.kind not in "biufc" or len(sides(array.shape)) < ndim or getattr(array, "is_scale", False):
        return False
    if (own := basename(name).lower()) in axes:
        return not axes <= {own, *map(str.lower, _beside(name, arrays))}
    return len(array.shape) > 1 or not is_time(basename(name))


def _beside(name: str, arrays: Arrays) -> dict[str, Any]:
    """The arrays in the same group and above it, where the nearer overrule the others."""
    around = [key for key in arrays if key != name and name.startswith(key.removesuffix(basename(key)))]
    return {basename(key): arrays[key] for key in sorted(around, key=len) if arrays[key].dtype.kind in "iuf"}


def _time_of(dataset: Any) -> Any:
    """The time in an attribute of an HDF5 dataset or of its group, or in a single number in that group."""
    holders = (dataset.attrs, dataset.parent.attrs, dataset.parent) if hasattr(dataset, "parent") else ()
    times = [held[key] for held in holders for key in filter(is_time, held) if np.size(held[key]) == 1]
    return next((time[0] for time in map(np.ravel, times) if time.dtype.kind in "iuf"), None)


def _state(name: str, arrays: Arrays, reading: Reading) -> Any:
    """One time of the array, with what the file says of its axes. If it says nothing, they are x, y, z."""
    array, beside = arrays[name], _beside(name, arrays)
    if array.dtype.hasobject:
        raise InputError("the array holds text or Python objects, and pickles are never read")
    labels, shape, index = [""] * len(array.shape), list(array.shape), [slice(None)] * len(array.shape)
    for at, dim in enumerate(getattr(array, "dims", ())):
        scales = {basename(scale.name): scale for scale in dim.values() if scale.name.lstrip("/") in arrays}
        scale = max(scales, key=is_time, default="")
        labels[at] = dim.label or scale
        beside |= {labels[at]: scales[scale]} if scales else {}
    if shape and (reading.has_extra_axis(shape) or "snapshot" in reading.unused or "index" in reading.select):
        along, index[along] = _one_time(shape, labels, beside, reading)
        del shape[along], labels[along]
    reading.check_size(shape)
    return _located(decoded(array, tuple(index), reading), labels, beside, reading)


def _one_time(shape: list[int], labels: list[str], beside: Arrays, reading: Reading) -> tuple[int, Any]:
    """The axis of time, and the index along it."""
    axes = [at for at, label in enumerate(labels) if is_time(label)] or [0, len(shape) - 1]
    if (index := reading.choose_index("index", shape[axes[0]])) is not None:
        return axes[0], index
    for along in sorted(axes, key=lambda at: not reading.fits(shape[:at] + shape[at + 1 :])):
        for name in sorted(filter(is_time, beside), key=lambda name: (name != labels[along], -len(name))):
            if beside[name].shape == (shape[along],):
                reading.check_memory(beside[name].shape, 32)
                return along, reading.choose_time(decoded(beside[name], (), reading))
    if not reading.has_extra_axis(shape):
        reading.refuse_unused()
    raise InputError(
        f"its shape is {tuple(shape)}, but the grid's is {reading.shape}, and no array named time or t "
        "beside it gives times; to choose along its first axis, write select: {index: -1}"
    )


def _located(values: np.ndarray, labels: list[str], beside: Arrays, reading: Reading) -> Any:
    """The values with the ``labels`` of their axes, or on the meshes or lines that are named x, y and z."""
    import xarray as xr

    dims = [label or f"dim_{at}" for at, label in enumerate(labels)]
    first = int(reading.count is not None and values.ndim > 1)
    axes, shape = AXES[: values.ndim - first], values.shape[first:]
    lines = {key: array for key, array in beside.items() if len(array.shape) == 1}
    if any(labels):
        scaled = [dim for at, dim in enumerate(dims) if dim in lines and lines[dim].size == values.shape[at]]
        return xr.DataArray(values, {dim: decoded(lines[dim], (), reading) for dim in scaled}, dims)
    meshes = {key.lower(): array for key, array in beside.items() if array.shape == shape}
    if meshes.keys() >= {*axes} and len(axes) > 1:
        return xr.DataArray(values, {a: (dims[first:], decoded(meshes[a], (), reading)) for a in axes}, dims)
    lines = {key.lower(): array for key, array in lines.items()}
    # np.meshgrid puts y before x, unless it is told otherwise.
    orders = [axes, axes[::-1], axes[1::-1] + axes[2:]] if lines.keys() >= {*axes} else []
    fitting = [order for order in orders if tuple(lines[axis].shape[0] for axis in order) == shape]
    coords = {axis: decoded(lines[axis], (), reading) for axis in axes if fitting}
    found = [xr.DataArray(values, coords, [*dims[:first], *order]) for order in fitting]
    if not all(other.transpose(*found[0].dims).equals(found[0]) for other in found):
        raise InputError(
            f"the lines {', '.join(axes)} beside it have equal lengths, so it is ambiguous whether its axes "
            "are in that order or transposed, as by np.meshgrid; save the whole meshes in their place"
        )
    return found[0] if found else values


def read_matlab(reading: Reading) -> np.ndarray:
    import h5py
    import scipy.io

    check_hdf5(reading)
    if not h5py.is_hdf5(reading.path):
        listed = []
        with reading.path.open("rb") as stream:
            is_version_4 = scipy.io.matlab.matfile_version(stream)[0] == 0
            for _, part in [("", stream)] if is_version_4 else scipy.io.matlab.varmats_from_mat(stream):
                with contextlib.suppress(TypeError):  # A string or an object has no shape.
                    listed += [entry for entry in scipy.io.whosmat(part) if not entry[0].startswith("__")]
        name = _matrix(listed, reading)
        return scipy.io.loadmat(reading.path, variable_names=[name])[name]
    with h5py.File(reading.path, "r") as file:  # Version 7.3, which keeps the axes in reverse order
        listed = []
        for name, item in file.items():
            kind = np.asarray(item.attrs.get("MATLAB_class", "double")).astype(str).item()
            shape = () if item.attrs.get("MATLAB_empty") else getattr(item, "shape", ())[::-1]
            listed.append((name, shape, "sparse" if "MATLAB_sparse" in item.attrs else kind))
        return file[_matrix(listed, reading)][()].T


def _matrix(listed: list[tuple[str, tuple[int, ...], str]], reading: Reading) -> str:
    """Which to read of the variables with these names, shapes and MATLAB classes."""
    full = [name for name, shape, kind in listed if _FULL.match(kind) and np.prod(shape, dtype=float) > 1]
    matrices = full + [name for name, _, kind in listed if kind == "sparse"]
    chosen = reading.choose([name for name, _, _ in listed], matrices)
    shape, kind = next((shape, kind) for name, shape, kind in listed if name == chosen)
    if not _FULL.match(kind):
        raise InputError(f"{chosen} is of MATLAB's class {kind}, not a full matrix of numbers")
    reading.check_size(shape)
    return chosen
