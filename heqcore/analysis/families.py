"""The members of a family of fields in a result."""

import xarray as xr

from heqcore.stores.variables import FAMILY


def member_dim(values: xr.DataArray) -> str | None:
    """The dimension along which a family's members lie, if ``values`` has one."""
    return next((str(dim) for dim in values.dims if _holds_members(values, str(dim))), None)


def member_label(values: xr.DataArray) -> str:
    """The name of a variable, with the number of its member if one was selected, as in ``eta[3]``."""
    name = str(values.name)
    for coordinate in values.coords.values():
        family = coordinate.attrs.get(FAMILY)
        if family and not coordinate.ndim and name in (family, f"mean_{family}"):
            return f"{name}[{coordinate.item()}]"
    return name


def each_member(values: xr.DataArray) -> dict[str, xr.DataArray]:
    """The members by their labels. A variable that is no family's is its own only member."""
    if (dim := member_dim(values)) is None:
        return {member_label(values): values}
    numbers = enumerate(values[dim].values.tolist())
    return {f"{values.name}[{number}]": values.isel({dim: at}, drop=True) for at, number in numbers}


def _holds_members(values: xr.DataArray, dim: str) -> bool:
    attrs = values[dim].attrs
    # A calculation may drop the attributes. A swept key's dimension has the attribute "key".
    return FAMILY in attrs or (dim == f"{values.name}_index" and "key" not in attrs)
