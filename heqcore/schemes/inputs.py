"""What a run starts from, on the grid that was asked for or on a finer one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from heqcore.space import Grid
from heqcore.space.material import Material
from heqcore.space.refinement import Refinement, finer_material, with_means

Formulated = Sequence[Callable[[Grid], np.ndarray] | None]
"""For each field, what gives its values on any grid, unless it is no smooth formula."""


@dataclass(frozen=True)
class Inputs:
    """The model's own fields and its array parameters, in the shape of the ``grid``.

    An equilibrium field may be NaN. A field that has none of the ``formulas``, such as noise, an image or a
    sharp step, has its meaning on the given points.
    """

    grid: Grid
    fields: np.ndarray
    arrays: Mapping[str, np.ndarray]
    material: Material | None
    formulas: Formulated | None = None

    @property
    def is_smooth(self) -> bool:
        return self.formulas is not None and None not in self.formulas

    def masked(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.material.inside, values, np.nan) if self.material else values

    def on(self, grid: Grid, conserved: np.ndarray, is_bounded: bool) -> "Inputs":
        """On a finer grid, where the ``conserved`` fields keep their means.

        Fields that are ``is_bounded`` must not overshoot, as a series through a jump does.
        """
        if grid.shape == self.grid.shape:
            return Inputs(grid, self.fields, self.arrays, self.material)
        refinement, material = Refinement(self.grid, grid), finer_material(self.material, self.grid, grid)
        arrays = {name: refinement.without_ripples(self.masked(array)) for name, array in self.arrays.items()}
        by_series = grid.method != "finite_volume" and not is_bounded
        fields = np.full((len(self.fields), *grid.shape), np.nan)
        finer, formulas = Inputs(grid, fields, arrays, material), self.formulas or [None] * len(fields)
        for row, given, formula, conserves in zip(
            fields, self.masked(self.fields), formulas, conserved, strict=True
        ):
            if np.isnan(given).all():
                continue
            if formula:
                row[...] = formula(grid)
            # A formula may be undefined between the given points.
            if not np.isfinite(row[material.inside] if material else row).all():
                row[...] = refinement.by_series(given) if by_series else refinement.without_ripples(given)
            if conserves:
                row[...] = with_means(finer.masked(row), self.grid.mean(given), grid)
        return finer
