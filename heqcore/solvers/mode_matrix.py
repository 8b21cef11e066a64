"""The energy's second variation at one mode, with constant coefficients, as a kernel traces it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from heqcore.kernels import larger, where_less

# A pivot below this share of its entry is round-off, and belongs to a motion that costs no energy.
NULL_PIVOT = 1e-11


class ModeMatrix:
    """A symmetric matrix between the fields, from which the ``equilibria`` are eliminated.

    What is left on the ``diagonal``, and in the ``entries`` off it, is the other fields' stiffness when they
    follow. A mode of an equilibrium field that the energy leaves free is never moved.
    """

    def __init__(
        self, diagonal: Sequence[Any], cross: dict[tuple[int, int], Any], equilibria: Sequence[int]
    ) -> None:
        self.diagonal = list(diagonal)
        entries = cross | {(second, first): entry for (first, second), entry in cross.items()}
        self._pivots: list[tuple[int, Any, dict[int, Any]]] = []
        for index, pivot in enumerate(equilibria):
            entry = self.diagonal[pivot]
            inverse = where_less(NULL_PIVOT * abs(diagonal[pivot]) + 1e-300, abs(entry), 1 / entry, 0.0)
            column = {
                row: e * inverse
                for (row, of), e in entries.items()
                if of == pivot and row not in equilibria[:index]
            }
            for row, factor in column.items():
                self.diagonal[row] = self.diagonal[row] - factor * entries[row, pivot]
                for other in (other for other in column if other != row):
                    entries[row, other] = entries.get((row, other), 0.0) - factor * entries[other, pivot]
            self._pivots.append((pivot, inverse, column))
        self.entries = entries

    def relieve(self, potentials: np.ndarray) -> np.ndarray:
        """What μ would be at each stage if the equilibrium fields were solved for. Forward substitution."""
        relieved = potentials.copy()
        for pivot, _, column in self._pivots:
            for row, factor in column.items():
                relieved[:, row] -= factor * relieved[:, pivot]
        return relieved

    def follow(self, relieved: np.ndarray, slopes: np.ndarray, inverse: np.ndarray) -> None:
        """Fill in the equilibrium fields' change of ``slopes`` from the others'. ``inverse`` is a⁻¹."""
        for pivot, reciprocal, column in reversed(self._pivots):
            pulled = sum(factor * slopes[:, row] for row, factor in column.items())
            slopes[:, pivot] = -(inverse @ (reciprocal * relieved[:, pivot])) - pulled


def eliminate(matrix: np.ndarray, right: np.ndarray, least_pivot: Any = None) -> np.ndarray:
    """Solve for the columns of ``right`` by Gaussian elimination. Entries that are plain zeros cost nothing.

    The matrix's diagonal is raised in place as far as keeps each pivot at the ``least_pivot``.
    """
    size, rows = len(matrix), np.column_stack([matrix, right]).astype(object)
    for index in range(size):
        pivot = rows[index, index]
        if least_pivot is not None:
            pivot = larger(pivot, least_pivot)
            matrix[index, index] += pivot - rows[index, index]
        rows[index, index + 1 :] *= 1 / pivot
        for other in (other for other in range(size) if other != index):
            rows[other, index + 1 :] -= rows[index, index + 1 :] * rows[other, index]
    return rows[:, size:]
