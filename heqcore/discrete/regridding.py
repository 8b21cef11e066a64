"""The same model in the same box, on a spectral grid with other points."""

import dataclasses
import itertools

import numpy as np

from heqcore.discrete.system import System
from heqcore.kernels import Allocator, perform, rows
from heqcore.space import Grid
from heqcore.space.spectral import Spectral


def on_grid(system: System, shape: tuple[int, ...], allocator: Allocator) -> System:
    """It is still to ``share_constants``."""
    grid = dataclasses.replace(system.grid, shape=shape, dealias=False)
    return System(system.model, grid, system.derivation, system.threads, allocator=allocator)


def share_constants(system: System, other: System) -> None:
    """Use what ``System.start`` chose on the ``other`` grid."""
    system.offset[...], system.margin = other.offset, other.margin
    system.mobilities, system.peak_sizes = other.mobilities, other.peak_sizes
    system.initial_curvature, system.round_off = other.initial_curvature, other.round_off


def modes_to_cells(grid: Grid, coefficients: np.ndarray) -> np.ndarray:
    """From rows of spectral coefficients to the values at the grid's points, as finite volumes hold them."""
    space = Spectral(dataclasses.replace(grid, method="spectral"), 1)
    modes, cells = rows((), space.size), rows(coefficients.shape[:-1], space.cells)
    for row in np.ndindex(cells.shape[:-1]):
        modes[...] = coefficients[row]
        perform(space.bind_to_cells(modes, cells[row]))
    return cells


def copy_modes(
    system: System, out: np.ndarray, other: System, source: np.ndarray, clear: bool = True
) -> None:
    """Fill these coefficients from those on the ``other`` grid, as far as both have the modes.

    The rest become 0, unless there is no need to ``clear`` them.
    """
    assert isinstance(system.space, Spectral) and isinstance(other.space, Spectral)
    if clear:
        out.fill(0)
    for row in itertools.product(*map(range, out.shape[:-1])):
        system.space.copy_modes(out[row], other.space, source[row])


def shared_with(system: System, other: System) -> np.ndarray:
    """A row of coefficients with 1 for the modes that ``copy_modes`` copies, and 0 for the others."""
    assert isinstance(system.space, Spectral)
    return system.space.shared_band(other.grid.shape)


def count_work_of(system: System, coarse: System, iterations: int) -> int:
    """Take over the transforms of a ``coarse`` grid, and return its ``iterations``, in units of this one."""
    share = coarse.grid.size / system.grid.size
    system.space.transforms += round(share * coarse.space.transforms)
    coarse.space.transforms = 0
    return round(share * iterations)
