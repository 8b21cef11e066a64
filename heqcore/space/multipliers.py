"""Nonlocal operators, which multiply each mode of a field by a function of its wave vector.

In a model, such an operator is a multiplier of a channel's derivative.

It uses the exact wavenumbers on finite volumes too, unless no transform applies (see ``poisson``).
"""

from collections.abc import Sequence

import numpy as np

from heqcore.errors import InputError
from heqcore.expressions import evaluate
from heqcore.space.grid import AXES, Grid

WAVENUMBERS = ("k", *(f"k{axis}" for axis in AXES))
INVERSE_LAPLACIAN = "where(k > 0, -1/k^2, 0)"
MEAN = "where(k > 0, 0, 1)"


def multiplier_at(multiplier: str, waves: Sequence[np.ndarray | float]) -> np.ndarray:
    """``waves`` are the wave vector's components, as arrays that broadcast."""
    names = dict.fromkeys(WAVENUMBERS, 0.0) | dict(zip(WAVENUMBERS[1:], waves, strict=False))
    return evaluate(multiplier or "1", names | {"k": np.sqrt(sum(np.square(wave) for wave in waves))})


def sample_waves(grid: Grid, density: int = 600) -> list[np.ndarray]:
    """Some of the grid's wave vectors, of all lengths and directions, however large the grid is."""
    axes = []
    for points, length, boundary in zip(grid.shape, grid.length, grid.boundary, strict=True):
        top = points // 2 if boundary == "periodic" else points - 1
        modes = np.unique(np.geomspace(1, top + 1, density // grid.ndim**2).round()) - 1
        axes.append(np.pi / length * (2 * np.union1d(-modes, modes) if boundary == "periodic" else modes))
    return list(np.meshgrid(*axes, indexing="ij", sparse=True))


def check_multiplier(multiplier: str, grid: Grid) -> None:
    """Refuse one that is not finite, or that would not turn a real field on this grid into another."""
    waves = sample_waves(grid)
    values = multiplier_at(multiplier, waves)
    if not np.isfinite(values).all():
        at_zero = not np.isfinite(multiplier_at(multiplier, [0.0]))
        hint = " at k = 0; give that mode its own value, as in where(k > 0, 1/k^2, 0)" if at_zero else ""
        raise InputError(f"the symbol {multiplier} of convolve is not finite{hint or ' on this grid'}")
    walled = [axis for axis, boundary in enumerate(grid.boundary) if boundary != "periodic"]
    for axes in (range(grid.ndim), *([axis] for axis in walled)):
        mirrored = multiplier_at(multiplier, [-k if axis in axes else k for axis, k in enumerate(waves)])
        if not np.allclose(mirrored, values, rtol=1e-9, atol=1e-12 * np.abs(values).max()):
            what = "the wave vector" if len(axes) == grid.ndim else f"k{AXES[axes[0]]}, whose axis has walls"
            raise InputError(f"the symbol {multiplier} of convolve must be even in {what}")
