"""A dataset of an HDF5 file, in any group, and one time of a series."""

from posixpath import basename, dirname
from typing import Any

import numpy as np

from heqcore.datafiles.bundles import is_data, read_from_bundle
from heqcore.datafiles.datasets import read_netcdf
from heqcore.datafiles.hdf5_checks import contents, link_error
from heqcore.datafiles.matlab import read_matlab
from heqcore.datafiles.reading import TIME_NAMES, Reading
from heqcore.errors import InputError


def read_hdf5(reading: Reading) -> Any:
    import h5py

    with reading.path.open("rb") as stream:
        if stream.read(6) == b"MATLAB":
            return read_matlab(reading)
    if not h5py.is_hdf5(reading.path):
        raise InputError("it is not an HDF5 file; one in the older HDF4 format can be converted by h4toh5")
    with h5py.File(reading.path, "r") as file:
        datasets, elsewhere = contents(file)
        name = _choose(datasets, elsewhere, reading)
        if "_NCProperties" not in file.attrs:
            dataset = datasets[name]
            # What is nearer to the dataset overrules what is further up.
            around = sorted((key for key in datasets if f"/{name}".startswith(_folder(key))), key=len)
            beside = {basename(key): datasets[key] for key in around if key != name}
            axes = [_axis(dim, datasets) for dim in dataset.dims]
            return read_from_bundle(dataset, beside, reading, axes)
    reading.variable = name
    return read_netcdf(reading)


def _folder(name: str) -> str:
    return dirname(f"/{name}").rstrip("/") + "/"


def _choose(datasets: dict[str, Any], elsewhere: list[str], reading: Reading) -> str:
    """A dataset's path. Its last part is enough, and among those with a time each, ``snapshot`` chooses."""
    wanted = (reading.variable or reading.name).strip("/")
    names = [*datasets, *elsewhere]
    data = [name for name, item in datasets.items() if is_data(basename(name), item) and not item.is_scale]
    found = [wanted] if wanted in names else [name for name in names if name.endswith(f"/{wanted}")]
    found = found or [name for name in data if name.startswith(f"{wanted}/")]
    if not found and reading.variable is None:
        found = [name for name in data if datasets[name].ndim > 1 and reading.snapshot is not None] or data
        found = found or elsewhere
    for name in set(found) & set(elsewhere):
        raise link_error(name)
    times = [_time_of(datasets[name], datasets) for name in found]
    are_states = found and not reading.has_extra_axis(datasets[found[0]].shape)
    if are_states and None not in times and len(set(times)) == len(found):
        found = [found[reading.choose_time(np.array(times))]]
    if len(found) > 1:
        shown = ", ".join(found[:6]) + ", ..." * (len(found) > 6)
        raise InputError(f"it holds several arrays that could be meant; set 'variable' to one of {shown}")
    reading.unused.discard("variable")
    return found[0] if found else reading.choose(names, [])


def _time_of(dataset: Any, datasets: dict[str, Any]) -> Any:
    """The time in an attribute of the dataset or of its group, or in a single number beside it."""
    group = dataset.parent
    for holder in (dataset, group):
        for key in holder.attrs:
            if key.lower() in TIME_NAMES:
                time = np.asarray(holder.attrs[key])
                if time.size == 1 and time.dtype.kind in "iuf":
                    return time.ravel()[0]
    for key in TIME_NAMES:
        item = datasets.get(f"{group.name}/{key}".lstrip("/"))
        if item is not None and item.size == 1 and item.dtype.kind in "iuf":
            return np.ravel(item[()])[0]
    return None


def _axis(dim: Any, datasets: dict[str, Any]) -> tuple[str, Any]:
    """A dimension's label and its scale, as far as it has them."""
    scales = [scale for scale in dim.values() if scale.name.lstrip("/") in datasets]
    scale = next((s for s in scales if basename(s.name).lower() in TIME_NAMES), next(iter(scales), None))
    return dim.label or (basename(scale.name) if scale is not None else ""), scale
