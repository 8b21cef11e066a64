"""The one way from a user's file to an array. No reader unpickles, or follows a link to another file.

Arrays that are too large and XML entities are refused. In NetCDF and MATLAB files, a link to another file
earns a warning.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from heqcore.datafiles.bundles import read_hdf5, read_matlab, read_npy, read_npz
from heqcore.datafiles.datasets import read_netcdf, read_result
from heqcore.datafiles.images import IMAGE_SUFFIXES, read_images
from heqcore.datafiles.reading import Reading
from heqcore.datafiles.tables import read_table
from heqcore.datafiles.vtk_files import read_vtk
from heqcore.errors import InputError

READERS: dict[str, Callable[[Reading], Any]] = {
    ".npy": read_npy,
    ".npz": read_npz,
    ".mat": read_matlab,
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5", ".vtkhdf"), read_hdf5),
    **dict.fromkeys((".nc", ".nc4", ".cdf", ".netcdf"), read_netcdf),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat"), read_table),
    **dict.fromkeys(IMAGE_SUFFIXES, read_images),
    **dict.fromkeys((".vti", ".vtk"), read_vtk),
}
SUFFIXES = (*READERS, ".zarr")


def read_file(reading: Reading, slices: Sequence[Path]) -> Any:
    """The array, DataArray or Picture in a file or a stack. One that is too large is refused unread."""
    path = reading.path
    try:
        read = read_result if path.is_dir() else READERS.get(path.suffix.lower(), read_images)
        found = read_images(reading, slices) if slices else read(reading)
        reading.refuse_unused()
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise InputError(f"cannot read {path}: {str(error) or type(error).__name__}") from None
    return found
