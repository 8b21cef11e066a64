"""Walls through which a conserved field passes, driven by the drop of μ from the wall to the cell."""

import itertools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import sympy

from heqcore.models.channels import POSITIONS, Channel, Shared, partial
from heqcore.models.elimination import WhereLess
from heqcore.models.wall_reader import Patch
from heqcore.space import AXES

ByField = tuple[tuple[int, sympy.Expr], ...]


class Reservoir(NamedTuple):
    """The inflow of field i is the sum of ``conductances`` (i, j) times the drop of μⱼ.

    With ``potentials``, those drops follow from μ itself. With values, they are pointwise, so the ``inflows``
    are sources like any other, and ``loss`` is what they dissipate on the way in.
    """

    wall: str
    conductances: tuple[tuple[int, int, sympy.Expr], ...]
    potentials: ByField = ()
    inflows: ByField = ()
    loss: sympy.Expr = sympy.S.Zero

    @property
    def fields(self) -> set[int]:
        return {field for field, _ in (*self.potentials, *self.inflows)}

    @property
    def expressions(self) -> list[sympy.Expr]:
        return [*(entry[-1] for entry in (*self.conductances, *self.potentials, *self.inflows)), self.loss]


def _mobilities(fields: Collection[int], matrix: np.ndarray) -> dict[tuple[int, int], sympy.Expr]:
    pairs = itertools.product(fields, repeat=2)
    return {(i, j): matrix[i, j] for i, j in pairs if i == j or not matrix[i, j].is_zero}


def at_potentials(patch: Patch, matrix: np.ndarray) -> Reservoir:
    """As on the faces, a mobility that has passed its zero counts as 0."""
    conductances = (
        (i, j, patch.measure("closeness") * (WhereLess(0, mobility, mobility, 0) if i == j else mobility))
        for (i, j), mobility in _mobilities(patch.potentials, matrix).items()
    )
    return Reservoir(patch.wall, tuple(conductances), tuple(patch.potentials.items()))


def at_values(patch: Patch, fields: Collection[int], density: sympy.Expr, matrix: np.ndarray) -> Reservoir:
    """For ``fields`` with no gradient term, whose μ is a function of the values and the position.

    M ∇μ is taken by the chain rule halfway to the wall. So it is finite even where μ on the wall is not, as
    when a wall absorbs a field with the energy c log c.
    """
    ends = {Channel(field).symbol: value for field, value in patch.values.items()}
    ends[POSITIONS[patch.axis]] = patch.measure(AXES[patch.axis])
    halfway = {symbol: Shared((symbol + end) / 2) for symbol, end in ends.items()}
    potentials = {field: partial(density, Channel(field).symbol) for field in fields}
    drops = {
        field: sum(partial(mu, symbol).xreplace(halfway) * (end - symbol) for symbol, end in ends.items())
        for field, mu in potentials.items()
    }
    conductances = {
        pair: patch.measure("closeness") * mobility.xreplace(halfway)
        for pair, mobility in _mobilities(fields, matrix).items()
    }
    inflows = {
        i: sympy.Add(*(c * drops[j] for (row, j), c in conductances.items() if row == i)) for i in fields
    }
    loss = sum(inflows[field] * _finite(mu.xreplace(ends) - mu) for field, mu in potentials.items())
    entries = tuple((*pair, c) for pair, c in conductances.items())
    return Reservoir(patch.wall, entries, inflows=tuple(inflows.items()), loss=sympy.Add(loss))


def _finite(drop: sympy.Expr) -> sympy.Expr:
    """Where μ on the wall is infinite, the work is counted with that of the cell."""
    if drop.has(sympy.zoo, sympy.oo, -sympy.oo, sympy.nan, sympy.I):
        return sympy.S.Zero
    return WhereLess(Shared(drop) ** 2, 1e300, Shared(drop), 0)
