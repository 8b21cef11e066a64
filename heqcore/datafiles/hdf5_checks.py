"""What an HDF5 file may not hold. NetCDF-4 and MATLAB 7.3 files are HDF5 files too."""

from pathlib import Path
from typing import Any

from heqcore.datafiles.reading import Warn
from heqcore.errors import InputError


def contents(file: Any) -> tuple[dict[str, Any], list[str]]:
    """The datasets by their paths, and the paths of those whose values are in other files."""
    import h5py

    datasets, elsewhere = {}, []

    def visit(name: str, link: Any) -> None:
        if isinstance(link, h5py.ExternalLink):
            elsewhere.append(name)
        elif isinstance(link, h5py.HardLink) and isinstance(item := file[name], h5py.Dataset):
            if item.is_virtual or item.external:
                elsewhere.append(name)
            elif item.shape is not None:
                datasets[name] = item

    file.visititems_links(visit)
    return datasets, elsewhere


def link_error(name: str) -> InputError:
    return InputError(f"{name} is a link to another file, which is never followed; name that file itself")


def check_whole_file(path: Path, warn: Warn, longest_axis: int | None = None) -> None:
    """Look at what a library will follow or load as it opens the file, if that is an HDF5 file."""
    import h5py

    if not h5py.is_hdf5(path):
        return
    with h5py.File(path, "r") as file:
        datasets, elsewhere = contents(file)
        if elsewhere:
            warn(f"{elsewhere[0]} is a link to another file, and a change to that file will not be noticed")
        for name, item in datasets.items():
            if longest_axis and item.size > longest_axis and item.is_scale:
                raise InputError(f"its dimension {name} has {item.size:,} points, which is far too large")
