"""The same fields in the same box, as two systems hold them."""

import dataclasses

import numpy as np

from heqcore.discrete.state import State
from heqcore.discrete.system import System
from heqcore.kernels import perform
from heqcore.space.spectral import Spectral


def shared_modes(
    system: System, rows: np.ndarray, other: System, other_rows: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Matching blocks of rows of coefficients on two spectral grids."""
    assert isinstance(system.space, Spectral) and isinstance(other.space, Spectral)
    return system.space.shared_modes(rows, other.space, other_rows)


def copy_modes(system: System, out: np.ndarray, other: System, source: np.ndarray) -> None:
    """Fill these coefficients from those on the ``other`` spectral grid, as far as both have the modes."""
    for own, others in shared_modes(system, out, other, source):
        system.device.copy(own, others)


def copy_drifts(system: System, out: State, other: System, source: State) -> None:
    """Give the auxiliary fields of ``out`` the gaps from their definitions that those of ``source`` have."""
    first, gaps, own = len(system.form.channels), other.allocate(), system.allocate()
    other.relax(gaps, source, -1.0)
    for row, gap in zip(out.values[first:], gaps.values[first:], strict=True):
        perform(other.space.bind_forward(gap, gaps.coefficients[0]))
        copy_modes(system, own.coefficients[:1], other, gaps.coefficients[:1])
        perform(system.space.bind_inverse(own.coefficients[0], row))
    system.device.copy(own.values[:first], out.values[:first])
    system.relax(out, own, 1.0)


def modes_to_cells(system: System, coefficients: np.ndarray) -> np.ndarray:
    """From spectral coefficients to the values at the same points, on the host."""
    space = Spectral(dataclasses.replace(system.grid, method="spectral"), system.device)
    modes = system.device.rows(coefficients.shape[:-1], space.size)
    system.device.write(modes, coefficients)
    return space.to_cells(modes)
