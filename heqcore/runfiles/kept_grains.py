"""Which families keep their grains apart, and where those have their numbers from."""

import contextlib
import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from heqcore.datafiles.datasets import read_netcdf
from heqcore.datafiles.formats import READERS
from heqcore.datafiles.images import Picture
from heqcore.errors import InputError
from heqcore.grains.atlas import Atlas
from heqcore.models import GradientFlow
from heqcore.runfiles.data_file import DataFile
from heqcore.runfiles.sources import ArraySource, GivenArray, Source, Voronoi
from heqcore.schemes.polycrystal import owners_of
from heqcore.space import Grid
from heqcore.stores.variables import GRAINS

# A start is a polycrystal if this share of its points has one member that is this far above the others.
_FILLED, _LEAD = 0.5, 0.8


def resolve_kept(
    initial: Any, sources: Mapping[str, Source], model: GradientFlow, grid: Grid
) -> dict[str, ArraySource | None]:
    """Those families, with the numbers of a stored state's grains. ``initial`` is as written."""
    kept: dict[str, ArraySource | None] = {}
    numbers: ArraySource | None
    for name, count in model.counts.items():
        source, merges = sources.get(name), model.merges(name)
        is_whole = not isinstance(initial, Mapping) or hasattr(initial, "data_vars")
        has_grains, numbers = False, None
        if isinstance(source, Voronoi):
            has_grains = source.grains > count
        elif isinstance(source, DataFile):
            has_grains, numbers = _in_file(source, count, grid, source.paths[-1].stat().st_mtime_ns)
        elif isinstance(source, GivenArray):
            has_grains, numbers = _in_state(initial if is_whole else initial[name], name)
        if merges or not (has_grains or merges is False):
            continue
        if not (reason := model.difference_within(name, grid)):
            kept[name] = numbers
        elif merges is False:
            raise InputError(
                f"grains cannot move between the members of {name}, since {reason}",
                f"model.fields.{name}.merge",
            )
    return kept


@functools.lru_cache(maxsize=256)
def _in_file(source: DataFile, count: int, grid: Grid, version: int) -> tuple[bool, DataFile | None]:
    """The runs of a sweep ask again and again. A bad file is refused later, when the fields are built."""
    with contextlib.suppress(InputError):
        if source.block.labels:
            found = source.read(grid)
            return len(np.unique(found.values if isinstance(found, Picture) else found)) > count, None
        may_be_result = source.path.is_dir() or READERS.get(source.path.suffix.lower()) is read_netcdf
        if may_be_result and not source.slices and (name := source.read(grid).attrs.get(GRAINS)):
            block = source.block.model_copy(update={"variable": name, "labels": True})
            numbers = replace(source, block=block, count=None)
            with contextlib.suppress(InputError):  # In a sweep, a run that has no grains has NaN.
                return bool(numbers.read(grid).notnull().any()), numbers
            return True, None
    return False, None


def _in_state(state: Any, name: str) -> tuple[bool, GivenArray | None]:
    """Of a Dataset, a DataArray or any other array."""
    variables = getattr(state, "data_vars", {})
    if not (label := getattr(variables.get(name, state), "attrs", {}).get(GRAINS)):
        return False, None
    if label not in variables:
        return True, None
    numbers = state[label].transpose(..., *sorted(set("xyz") & set(state[label].dims))).values
    return bool(np.isfinite(numbers).any()), GivenArray(numbers, ())


def merger_warning(
    name: str, model: GradientFlow, grid: Grid, members: np.ndarray, labels: np.ndarray | None
) -> str:
    """For a family that does not keep its grains apart, and starts from these ``members`` or ``labels``."""
    if model.merges(name) or len(members) < 2:
        return ""
    if labels is not None:
        number = len(np.unique(labels[np.isfinite(labels)]))
    else:
        second, first = np.partition(members[:, np.isfinite(members[0])], -2, axis=0)[-2:]
        if (height := first.max()) <= 0 or np.mean(first - abs(second) > _LEAD * height) < _FILLED:
            return ""
        if ((owners := owners_of(members, height)) >= 0).sum() < 0.99 * first.size:
            return ""
        number = len(Atlas.of(grid, owners, None).members) - 1
    if number <= len(members):
        return ""
    reason, key = model.difference_within(name, grid), f"model.fields.{name}.merge"
    cure = (
        f"They cannot move between members, since {reason}"
        if reason
        else f"Set {key} to false to keep them apart"
    )
    return (
        f"{name} starts with {number:,} grains in {len(members)} members, and those of one member merge if "
        f"they meet. {cure}. If they are meant to merge, set {key} to true"
    )
