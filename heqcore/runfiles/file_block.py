"""The keys that say which values to take from a data file."""

from pathlib import Path

from heqcore.runfiles.block import Block, Number, entry


class FileBlock(Block):
    """An initial field or a parameter in a file."""

    file: Path = entry("A .npy, .mat, NetCDF or CSV file or an earlier result, relative to this file.", ...)
    variable: str | None = entry("The array to take. Default: the one named as the field, or the only one.")
    snapshot: Number | None = entry("The time of the snapshot to take from a result. Default: the last.")
    labels: bool = entry("Whether it is a map of a family's grains, which may also be a PNG or TIFF.", False)
