"""Initial fields: from what the user wrote to arrays on the grid."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from heqcore.datafiles.labelled import with_coordinates
from heqcore.datafiles.reading import Warn
from heqcore.errors import InputError
from heqcore.expressions import canonical, check_names, evaluate, nearest
from heqcore.expressions.vocabulary import COMPARISONS, RANDOM
from heqcore.models import GradientFlow
from heqcore.runfiles.data_file import DataFile
from heqcore.runfiles.document import Document
from heqcore.runfiles.grains import MAX_GRAINS, Packs, grain_numbers, members_from_labels, voronoi_labels
from heqcore.runfiles.placing import on_grid
from heqcore.runfiles.schema import VoronoiBlock, parse_block
from heqcore.runfiles.sources import Source, Voronoi, resolve_source
from heqcore.space import Grid

if TYPE_CHECKING:
    import xarray as xr

# With the seed, this names the random stream of the Voronoi centres. It is apart from that of rand(), so
# that the grains are the same on every grid.
_VORONOI_STREAM = int.from_bytes(b"grains")
_JUMPING = {*COMPARISONS, "where", "sign", "floor", "ceil", "mod"}


def resolve_initial(initial: Any, model: GradientFlow, grid: Grid, document: Document) -> dict[str, Source]:
    """Each field's source, in the order written, which is the order in which rand() draws.

    An equilibrium field may have none.
    """
    fields = model.field_names
    needed = [name for name in fields if name not in model.equilibrium_names]
    if not isinstance(initial, Mapping) or any(k in initial and k not in fields for k in ("file", "voronoi")):
        if len(needed) > 1:
            raise InputError(f"give a mapping with an entry for each of {', '.join(needed)}", "initial")
        initial = {needed[0]: initial}
    elif hasattr(initial, "data_vars"):  # One snapshot of a result holds more than its fields.
        dataset = with_coordinates(cast("xr.Dataset", initial), keep=fields)
        initial = {name: dataset[name] for name in fields if name in dataset}
    for name in initial:
        if name not in fields:
            raise InputError(f"the model has no field {name!r}; {nearest(name, fields)}", f"initial.{name}")
    for name in needed:
        if initial.get(name) is None:
            raise InputError(f"the field {name!r} has no initial value", f"initial.{name}")
    sources: dict[str, Source] = {}
    for name, value in initial.items():
        if value is not None:
            with document.locating(f"initial.{name}"):
                sources[name] = _source(name, value, model, grid, document.directory)
    return sources


def _source(name: str, value: Any, model: GradientFlow, grid: Grid, directory: Path) -> Source:
    key, count = f"initial.{name}", model.counts.get(name)
    if isinstance(value, Mapping) and "voronoi" in value:
        grains = parse_block(VoronoiBlock, value, key).voronoi
        if count is None:
            raise InputError(f"Voronoi grains start a family, but {name} has no count")
        if grains > (limit := min(grid.size, MAX_GRAINS)):
            reason = "the grid's number of points" if limit == grid.size else "the limit"
            raise InputError(f"there are too many grains; {reason} is {limit:,}", f"{key}.voronoi")
        return Voronoi(grains)
    source = resolve_source(name, value, key, grid, directory, count)
    if isinstance(source, str):
        built_in = [word for word in (["t", "i"] if count else ["t"]) if word not in model.field_names]
        check_names(source, [*grid.axes, *model.parameters, *model.array_parameters, *built_in], RANDOM)
    return source


def is_random(source: Source) -> bool:
    if not isinstance(source, str):
        return isinstance(source, Voronoi)
    # A parameter may be named randn, so only a call counts.
    return any(f" {function} (" in f" {canonical(source)}" for function in RANDOM)


def is_smooth(source: Source | None) -> bool:
    """Whether it is a number, or a formula with neither chance nor a jump in it."""
    if not isinstance(source, str):
        return isinstance(source, int | float)
    return not (is_random(source) or _JUMPING & set(canonical(source).split()))


class FieldBuilder:
    """Builds a run's initial fields in the order written. ``parameters`` have their values at ``t``.

    ``inside`` says which cells are material, if the grid has a mask.
    """

    def __init__(
        self,
        grid: Grid,
        parameters: Mapping[str, Any],
        seed: int,
        warn: Warn,
        inside: np.ndarray | None = None,
        t: float = 0.0,
    ) -> None:
        self._grid, self._warn, self._inside, self._t = grid, warn, inside, t
        self.labels: dict[str, np.ndarray] = {}
        """The map of grains of each family that was built from one."""
        self._names = {**parameters, **grid.mesh()}
        self._generator = np.random.default_rng(seed)
        self._centres = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[_VORONOI_STREAM]))

    def build(
        self, name: str, source: Source, count: int | None, packs: Packs | None = None
    ) -> np.ndarray | float:
        """What broadcasts to the field, or with a ``count``, to that many members."""
        grid, warn = self._grid, self._warn
        if isinstance(source, float):
            return source
        if isinstance(source, str):
            if count is None:
                return self._evaluate(source, name, {})
            return np.stack([self._evaluate(source, f"{name}[{i}]", {"i": i}) for i in range(1, count + 1)])
        if isinstance(source, Voronoi):
            labels = self.labels[name] = voronoi_labels(source.grains, grid, self._centres, warn)
            return members_from_labels(labels, count or 1, grid, "the Voronoi pattern", warn, packs)
        values = source.as_field(grid, warn, self._inside)
        if isinstance(source, DataFile) and source.block.labels:
            if self._inside is not None:  # The label of the pores is no grain.
                values = np.where(self._inside, values, np.nan)
            self.labels[name] = grain_numbers(values)
            return members_from_labels(values, count or 1, grid, source.path.name, warn, packs)
        return values

    def _evaluate(self, text: str, label: str, index: Mapping[str, int]) -> np.ndarray:
        shape, generator = self._grid.shape, self._generator
        values = evaluate(
            text,
            {"t": self._t, **index, **self._names},
            rand=lambda: generator.random(shape),
            randn=lambda: generator.standard_normal(shape),
        )
        return on_grid(np.broadcast_to(values, shape), self._grid, f"the expression for {label}", self._warn)
