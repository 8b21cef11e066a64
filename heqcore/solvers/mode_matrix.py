"""The energy's second variation at one mode, with constant coefficients, as a kernel traces it."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from heqcore.kernels import larger, squared_modulus, times, where_less
from heqcore.models.cross_terms import NULL_PIVOT

# Jacobi's method takes so many sweeps. For two fields, the first is exact.
SWEEPS = 3


class ModeMatrix:
    """A Hermitian matrix between the fields, from which the ``equilibria`` are eliminated. Theirs is real.

    What is left on the ``diagonal``, and in the ``entries`` off it, is the other fields' stiffness when they
    follow. A mode of an equilibrium field that the energy leaves free is never moved.
    """

    def __init__(
        self, diagonal: Sequence[Any], cross: dict[tuple[int, int], Any], equilibria: Sequence[int]
    ) -> None:
        self.diagonal = list(diagonal)
        entries = cross | {(second, first): entry.conjugate() for (first, second), entry in cross.items()}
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
            pivot = larger(pivot.real, least_pivot)
            matrix[index, index] += pivot - rows[index, index].real
        rows[index, index + 1 :] *= 1 / pivot
        for other in (other for other in range(size) if other != index):
            rows[other, index + 1 :] -= rows[index, index + 1 :] * rows[other, index]
    return rows[:, size:]


class Eigenbasis:
    """The ``values`` of a matrix between the fields, and the passages to its eigenvectors and back.

    Off its diagonal, the matrix is ``rates`` times Hermitian ``entries``, within some ``blocks``. Jacobi's
    method leaves a little of those. Its rotations are exact, so the result is that of a matrix nearby.
    """

    def __init__(
        self,
        diagonal: Sequence[Any],
        rates: Sequence[Any],
        entries: dict[tuple[int, int], Any],
        blocks: Sequence[tuple[int, ...]],
    ) -> None:
        self.values, self._vectors = np.array(diagonal), np.eye(len(diagonal), dtype=object)
        self._scales, others = np.ones(len(diagonal), object), 0 * self._vectors
        for block in blocks:
            roots = {field: rates[field] ** 0.5 for field in block}
            self._scales[list(block)] = [where_less(0.0, root, root, 1.0) for root in roots.values()]
            for first, second in itertools.permutations(block, 2):
                others[first, second] = entries.get((first, second), 0.0) * (roots[first] * roots[second])
            for pair in [*itertools.combinations(block, 2)] * (SWEEPS if len(block) > 2 else 1):
                self._rotate(others, *pair)

    def _rotate(self, others: np.ndarray, first: int, second: int) -> None:
        entry, gap = others[first, second], self.values[second] - self.values[first]
        square = squared_modulus(entry)
        slope = where_less(gap, 0.0, -2.0, 2.0) / (abs(gap) + (gap * gap + 4 * square) ** 0.5 + 1e-150)
        cosine = (1 + slope * slope * square) ** -0.5
        sine, pair = entry * (slope * cosine), [first, second]
        self.values[pair] += [-slope * square, slope * square]
        others[first, second] = others[second, first] = 0.0
        for matrix in (others, self._vectors):
            matrix[:, pair] = matrix[:, pair] @ np.array([[cosine, sine], [-sine.conjugate(), cosine]])
        others[pair] = others[:, pair].conjugate().T

    def into(self, modes: np.ndarray) -> np.ndarray:
        return times(self._vectors.conjugate().T, modes * (1 / self._scales)).sum(axis=1)

    def out_of(self, amplitudes: np.ndarray) -> np.ndarray:
        return self._scales * times(self._vectors, amplitudes).sum(axis=1)

    def changed_by(self, diagonal: np.ndarray) -> np.ndarray:
        """The values to first order, if the matrix gains this ``diagonal``."""
        return self.values + diagonal @ np.frompyfunc(squared_modulus, 1, 1)(self._vectors)
