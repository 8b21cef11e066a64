"""A finished run as named arrays, ready to become a Dataset or a store."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from heqcore.stores.zarr_layout import GROUP, array_metadata, chunk_name, encode, metadata_files

if TYPE_CHECKING:
    import xarray as xr

Labelled = tuple[tuple[str, ...], np.ndarray, dict[str, Any]]


@dataclass(frozen=True)
class Result:
    """Everything but the snapshots' values, which may be on disk already."""

    variables: dict[str, Labelled]
    attrs: dict[str, Any]
    field_names: tuple[str, ...]
    field_dims: tuple[str, ...]

    def to_dataset(self, frames: np.ndarray) -> "xr.Dataset":
        """The Dataset, given ``frames`` with the axes field, snapshot, x, y, z."""
        import xarray as xr

        pairs = zip(self.field_names, frames, strict=True)
        fields = {name: (self.field_dims, values, {"long_name": name}) for name, values in pairs}
        return xr.Dataset({**fields, **self.variables}, attrs=self.attrs)

    def zarr_files(self, group: str) -> dict[str, bytes]:
        """Every file of a store but its snapshots. ``group`` is a folder for other things."""
        shape = tuple(len(self.variables[dim][1]) for dim in self.field_dims)
        nodes = {
            name: array_metadata(self.field_dims, shape, np.dtype(float), {"long_name": name})
            for name in self.field_names
        }
        chunks = {}
        for name, (dims, values, attrs) in self.variables.items():
            nodes[name] = array_metadata(dims, values.shape, values.dtype, attrs)
            if values.size:
                chunks[chunk_name(name, len(dims))] = encode(values)
        return chunks | dict(metadata_files(nodes | {group: GROUP}, self.attrs))
