"""A finished run as named arrays, ready to become a Dataset or a store."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from heqcore.stores.chunks import encode
from heqcore.stores.contents import Contents, Labelled
from heqcore.stores.zarr_layout import GROUP, array_metadata, chunk_name, metadata_files

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Result:
    """Everything but the snapshots' values, which may be on disk already.

    ``field_dims`` are the dimensions of a plain field. A family has that of its members after the first.
    """

    variables: dict[str, Labelled]
    attrs: dict[str, Any]
    contents: Contents
    field_dims: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the grid."""
        return tuple(len(self.variables[axis][1]) for axis in self.field_dims[1:])

    def to_dataset(self, frames: Any) -> "xr.Dataset":
        """The Dataset, given ``frames``, an array of NumPy or dask with the axes snapshot, row, x, y, z."""
        import xarray as xr

        fields = self.contents.label_fields(frames, self.field_dims)
        return xr.Dataset(fields | self.variables, attrs=self.attrs)

    def zarr_files(self, group: str) -> dict[str, bytes]:
        """Every file of a store but its snapshots. ``group`` is a folder for other things."""
        nodes, labels = {}, self.contents.attrs()
        for name in self.contents.stored_names:
            leading = ("snapshot", *self.contents.member_dims(name))
            dims = (*leading, *self.field_dims[1:])
            shape = tuple(len(self.variables[dim][1]) for dim in dims)
            chunk = (1,) * len(leading) + self.shape
            nodes[name] = array_metadata(dims, shape, np.dtype(self.contents.dtype), labels[name], chunk)
        chunks = {}
        for name, (dims, values, attrs) in self.variables.items():
            nodes[name] = array_metadata(dims, values.shape, values.dtype, attrs, values.shape)
            if values.size:
                chunks[chunk_name(name, len(dims))] = encode(values)
        return chunks | dict(metadata_files(nodes | {group: GROUP}, self.attrs))
