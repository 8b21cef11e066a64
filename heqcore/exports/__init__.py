"""Results in the formats of other programs."""

from os import PathLike

import xarray as xr

from heqcore.errors import InputError
from heqcore.exports.netcdf import write_netcdf
from heqcore.exports.paraview import write_collection, write_image, write_legacy
from heqcore.exports.tables import write_pfhub, write_series
from heqcore.files import file_kind
from heqcore.space import AXES

__all__ = ["export"]

WRITERS = {
    ".csv": write_series,
    ".nc": write_netcdf,
    ".vti": write_image,
    ".vtk": write_legacy,
    ".pvd": write_collection,
}


def export(result: xr.Dataset, path: str | PathLike[str], *, pfhub: bool = False, zyx: bool = False) -> None:
    """Write a run or a sweep, whole or not at all, in the format that the extension names.

    ``.csv`` holds the time series, or with ``pfhub`` only ``time,free_energy``. ``.nc`` holds
    everything. ``.vti`` and ``.vtk`` hold a run's last snapshot, and ``.pvd`` every snapshot.

    ``zyx`` reverses the axes in a ``.nc`` file, for VTK and other viewers that take the last one for x.
    """
    kind = file_kind(path, WRITERS)
    if pfhub and kind != ".csv":
        raise InputError(f"PFHub's table is a .csv file, not {path}")
    if zyx and kind != ".nc":
        raise InputError(f"only a .nc file has an order of axes to choose, not {path}")
    if zyx:
        result = result.transpose(..., *reversed(AXES), missing_dims="ignore")
    (write_pfhub if pfhub else WRITERS[kind])(result, path)
