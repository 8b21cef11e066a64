"""NumPy's own files: .npy, and the archives of them, .npz."""

import zipfile
from typing import Any

import numpy as np

from heqcore.datafiles.bundles import is_data, read_from_bundle
from heqcore.datafiles.reading import Reading
from heqcore.errors import InputError


def read_npy(reading: Reading) -> np.ndarray:
    try:
        array = np.lib.format.open_memmap(reading.path, mode="r")
    except ValueError as error:
        raise InputError(
            f"it is not a whole .npy file of numbers, and pickles are never read ({error})"
        ) from None
    if array.ndim and (index := reading.choose_index("index", len(array))) is not None:
        array = array[index]
    if reading.resample:  # Otherwise the array is only mapped, and a wrong shape is found later.
        reading.check_size(array.shape)
    return array


def read_npz(reading: Reading) -> Any:
    with zipfile.ZipFile(reading.path) as archive:
        members = {
            name.removesuffix(".npy"): _Member(archive, name, reading)
            for name in archive.namelist()
            if name.endswith(".npy")
        }
        data = [name for name, member in members.items() if is_data(name, member)]
        if reading.snapshot is not None:
            data = [name for name in data if len(members[name].shape) > 1]
        member = members.pop(reading.choose(members, data or members))
        if member.dtype.hasobject:
            raise InputError("the array holds Python objects, and pickles are never read")
        return read_from_bundle(member, members, reading)


class _Member:
    """An array in an archive, of which only the header is unpacked until it is indexed."""

    def __init__(self, archive: zipfile.ZipFile, name: str, reading: Reading) -> None:
        self._archive, self._name, self._reading = archive, name, reading
        npy = np.lib.format
        with archive.open(name) as stream:
            header = (
                npy.read_array_header_1_0 if npy.read_magic(stream)[0] == 1 else npy.read_array_header_2_0
            )
            self.shape, _, self.dtype = header(stream)

    def __getitem__(self, index: Any) -> np.ndarray:
        self._reading.check_memory(self.shape, 2 * self.dtype.itemsize)
        with self._archive.open(self._name) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)[index]
