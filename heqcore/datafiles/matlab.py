"""The matrices in a MATLAB file, which may also hold text, tables and other objects."""

import contextlib
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from heqcore.datafiles.hdf5_checks import check_whole_file
from heqcore.datafiles.reading import Reading
from heqcore.errors import InputError

_INTEGERS = (f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))
_NUMERIC = {"double", "single", "logical", *_INTEGERS}


class Variable(NamedTuple):
    shape: tuple[int, ...]
    kind: str

    @property
    def numeric(self) -> bool:
        return self.kind in _NUMERIC


def read_matlab(reading: Reading) -> np.ndarray:
    check_whole_file(reading.path, reading.warn)
    variables = _list_variables(reading.path)
    matrices = [name for name, found in variables.items() if found.numeric and math.prod(found.shape) > 1]
    name = reading.choose(variables, matrices)
    if not variables[name].numeric:
        raise InputError(f"{name} is of MATLAB's class {variables[name].kind}, not a full matrix of numbers")
    reading.check_size(variables[name].shape)
    return _read_matrix(reading.path, name)


def _list_variables(path: Path) -> dict[str, Variable]:
    """Each variable's shape and MATLAB class, by its name."""
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):  # MATLAB 7.3, which keeps the axes in reverse order
        with h5py.File(path, "r") as file:
            # Text and objects are stored as integers, so only the class tells them from a matrix.
            return {
                name: Variable(
                    (0,) if item.attrs.get("MATLAB_empty") else item.shape[::-1],
                    np.asarray(item.attrs.get("MATLAB_class", "double")).astype(str).item(),
                )
                for name, item in file.items()
                if isinstance(item, h5py.Dataset)
            }
    try:
        listed = scipy.io.whosmat(path)
    except TypeError:  # A string or an object has no shape. Listed one by one, it spoils only its own entry.
        listed = []
        with path.open("rb") as stream:
            for _, single in scipy.io.matlab.varmats_from_mat(stream):
                with contextlib.suppress(TypeError):
                    listed += scipy.io.whosmat(single)
    # The content of the objects is in a nameless array of bytes, which SciPy calls __function_workspace__.
    return {name: Variable(shape, kind) for name, shape, kind in listed if not name.startswith("__")}


def _read_matrix(path: Path, name: str) -> np.ndarray:
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            return file[name][()].T
    return scipy.io.loadmat(path, variable_names=[name])[name]
