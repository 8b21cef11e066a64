"""A model without the last members of its families, where those are empty and would stay so."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from heqcore.errors import InputError
from heqcore.models.channels import channels_in, partial
from heqcore.models.flow import GradientFlow
from heqcore.models.likeness import are_equal, parts_of, renumbered
from heqcore.models.observables import Formulas
from heqcore.space import Grid

# A model with any other key, or a family with any other setting, is left whole.
_KEYS = {"free_energy", "parameters", "definitions", "fields"}
_SETTINGS = {"count", "merge", "conserved", "mobility", "source"}


class Packing:
    """The ``model`` that is computed in place of the ``whole`` one."""

    def __init__(self, whole: GradientFlow, model: GradientFlow) -> None:
        self.whole, self.model, places = whole, model, {member: at for at, member in enumerate(model.members)}
        self.places = [places.get(member) for member in whole.members]
        """Of each field of the whole model, if it is computed."""
        self.rows = [row for row, place in enumerate(self.places) if place is not None]

    def take(self, rows: np.ndarray) -> np.ndarray:
        """Those of the whole model's that are computed."""
        return rows if self.model is self.whole else rows[self.rows]

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """The reverse. The empty members are 0, or NaN where all fields are, as outside a mask."""
        if self.model is self.whole:
            return rows
        whole = np.repeat(np.where(np.isnan(rows).all(axis=0), np.nan, 0.0)[None], len(self.places), axis=0)
        whole[self.rows] = rows
        return whole

    def formulas(self, formulas: Formulas) -> Formulas:
        return (
            formulas if self.model is self.whole else formulas.changed(lambda e: renumbered(e, self.places))
        )


def pack(whole: GradientFlow, grid: Grid, counts: Mapping[str, int]) -> Packing:
    """With these ``counts`` for some families whose members are alike, if that changes nothing."""
    fewer = tuple((name, count) for name, count in counts.items() if count < whole.counts[name])
    return Packing(whole, (fewer and _smaller(whole, grid, fewer)) or whole)


@functools.lru_cache(maxsize=64)
def _smaller(whole: GradientFlow, grid: Grid, counts: Sequence[tuple[str, int]]) -> GradientFlow | None:
    spec: dict[str, Any] = whole.to_spec()
    equations, fields = whole.derive_on(grid).equations, spec["fields"]
    if spec.keys() - _KEYS or equations.walls.patches or any(fields[n].keys() - _SETTINGS for n, _ in counts):
        return None
    for name, count in counts:
        fields[name]["count"] = count
    try:
        model = GradientFlow(**spec)
        own = model.derive_on(grid).equations
    except InputError:  # It names a member that is gone.
        return None
    packing, (of_all, of_each), (own_of_all, own_of_each) = (
        Packing(whole, model),
        *map(parts_of, (equations, own)),
    )
    if any(len(parts) != len(own_of_all[what]) for what, parts in of_all.items()):
        return None
    pairs = [pair for what, parts in of_all.items() for pair in zip(parts, own_of_all[what], strict=True)]
    pairs += zip(equations.matrix.diagonal()[packing.rows], own.matrix.diagonal(), strict=True)
    for what, parts in of_each.items():
        pairs += zip([parts[row] for row in packing.rows], own_of_each[what], strict=True)
    for name, count in counts:  # Nothing may drive an empty member.
        empty = whole.members.index(f"{name}[{count + 1}]")
        densities = [part for parts in of_all.values() for part in parts]
        drives = [partial(f, c.symbol) for f in densities for c in channels_in(f) if c.field == empty]
        pairs += [(drive, 0 * drive) for drive in (*drives, *(parts[empty] for parts in of_each.values()))]
    return model if all(are_equal(renumbered(part, packing.places), same) for part, same in pairs) else None
