"""Which run belongs where in a sweep's result, as plain data that a run store can keep."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from heqcore.space import Grid
from heqcore.stores.contents import Contents

Label = bool | int | float | str | None


class Coordinate(NamedTuple):
    """The labels of a swept ``key`` along ``dim``, which is its ``name`` unless it is joined to another."""

    name: str
    key: str
    dim: str
    labels: list[Label]


class Outline(NamedTuple):
    """What is known of a run's result before it starts."""

    contents: Contents
    grid: Grid


@dataclass(frozen=True)
class Layout:
    """``cells`` has the key of the run at each index. ``named_times`` is whether any run has ``times``.

    With ``spaced_times``, the runs' times may have the round-off of a spacing such as ``linspace``.
    """

    coordinates: list[Coordinate]
    cells: dict[tuple[int, ...], str]
    outlines: dict[str, Outline]
    named_times: bool
    run_file: str
    spaced_times: bool

    @property
    def sizes(self) -> dict[str, int]:
        return {coordinate.dim: len(coordinate.labels) for coordinate in self.coordinates}

    def to_json(self) -> dict[str, Any]:
        """Most runs share their outline, which is then written once."""
        distinct: dict[str, tuple[int, Outline]] = {}
        numbers = {
            key: distinct.setdefault(repr(outline), (len(distinct), outline))[0]
            for key, outline in self.outlines.items()
        }
        box = ("shape", "length", "origin", "boundary", "geometry")
        return {
            "coordinates": self.coordinates,
            "cells": [(index, key, numbers[key]) for index, key in self.cells.items()],
            "outlines": [
                (vars(contents), {name: value for name, value in grid.to_spec().items() if name in box})
                for _, (contents, grid) in distinct.values()
            ],
            "named_times": self.named_times,
            "run_file": self.run_file,
            "spaced_times": self.spaced_times,
        }

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Layout":
        outlines = [Outline(Contents.from_json(contents), Grid(**box)) for contents, box in data["outlines"]]
        return cls(
            [Coordinate(*coordinate) for coordinate in data["coordinates"]],
            {tuple(index): key for index, key, _ in data["cells"]},
            {key: outlines[number] for _, key, number in data["cells"]},
            data["named_times"],
            data["run_file"],
            data.get("spaced_times", False),
        )
