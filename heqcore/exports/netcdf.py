"""Whole results as NetCDF-4."""

import json
from os import PathLike
from typing import Any

import xarray as xr

from heqcore.files import whole_file


def write_netcdf(result: xr.Dataset, path: str | PathLike[str]) -> None:
    plain = result.drop_encoding()
    # Text must be in memory for xarray to see that it is text; it is small.
    texts = {
        name: variable.compute().astype(object)
        for name, variable in plain.variables.items()
        if variable.dtype.kind in "OT"
    }
    plain = plain.assign(texts)
    plain.attrs = {name: _attribute(value) for name, value in plain.attrs.items()}
    with whole_file(path) as partial:
        plain.to_netcdf(partial, engine="h5netcdf")


def _attribute(value: Any) -> Any:
    """NetCDF attributes are numbers or text, so anything else becomes JSON."""
    return json.dumps(value) if value is None or isinstance(value, bool | dict | list) else value
