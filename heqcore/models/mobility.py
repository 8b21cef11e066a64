"""A mobility matrix between fields. A constant one is removed by a change of variables."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy

from heqcore.errors import InputError
from heqcore.expressions import number
from heqcore.models.channels import Channel, channels_in
from heqcore.models.polynomials import monomials

_KEY = "model.mobility_matrix"


def read_entries(entries: Any, count: int) -> list[list[float | str]]:
    """Each as a number if it is one, and otherwise as the text of an expression."""
    if np.shape(np.array(entries, dtype=object)) != (count, count):
        raise InputError(f"mobility_matrix needs {count} rows of {count} entries, one for each field", _KEY)

    def read(entry: Any) -> float | str:
        try:
            return number(entry)
        except InputError as error:
            if isinstance(entry, str):
                return entry
            raise InputError(str(error), _KEY) from None

    return [[read(entry) for entry in row] for row in entries]


def check_matrix(matrix: np.ndarray, names: Sequence[str], conserved: Sequence[bool]) -> None:
    """Refuse a matrix of expressions that cannot be a mobility, whatever the fields are."""
    round_off = 1e-12 * max((abs(entry) for entry in matrix.flat if entry.is_number), default=0)
    for row, column in itertools.combinations(range(len(names)), 2):
        pair, upper, lower = f"{names[row]} and {names[column]}", matrix[row, column], matrix[column, row]
        numbers = upper.is_number and lower.is_number
        if abs(upper - lower) > round_off if numbers else monomials(upper, -lower):
            raise InputError(f"mobility_matrix must be symmetric, but its entries for {pair} differ", _KEY)
        if not upper.is_zero and conserved[row] != conserved[column]:
            raise InputError(f"mobility_matrix cannot couple {pair}: only one of them is conserved", _KEY)
    if is_constant(matrix) and (lowest := np.linalg.eigvalsh(matrix.astype(float))[0]) < -round_off:
        raise InputError(
            f"mobility_matrix has the negative eigenvalue {lowest:.3g}, so the energy could rise", _KEY
        )


def is_constant(matrix: np.ndarray) -> bool:
    return all(entry.is_number for entry in matrix.flat)


def cross_entries(matrix: np.ndarray) -> list[tuple[int, int, sympy.Expr]]:
    pairs = itertools.combinations(range(len(matrix)), 2)
    return [(row, column, matrix[row, column]) for row, column in pairs if not matrix[row, column].is_zero]


def diagonalise(
    matrix: np.ndarray, conserved: Sequence[bool], stiffnesses: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """V and the mobilities of the fields ψ, where φ = V ψ.

    V also keeps the highest-order terms of the energy apart, so the solver's preconditioner, which
    treats each field alone, stays exact on the stiffest part.
    """
    scales = np.sqrt(stiffnesses)
    basis, mobilities = np.zeros_like(matrix), np.zeros(len(matrix))
    for kind in set(conserved):
        members = np.flatnonzero(np.equal(conserved, kind))
        block = np.ix_(members, members)
        mobilities[members], basis[block] = np.linalg.eigh((matrix * np.outer(scales, scales))[block])
    mobilities[mobilities <= 1e-12 * mobilities.max()] = 0.0
    return basis / scales[:, None], mobilities


def in_basis(expression: sympy.Expr, basis: np.ndarray) -> sympy.Expr:
    return expression.xreplace(
        {
            channel.symbol: sum(
                float(weight) * Channel(field, channel.derivative).symbol
                for field, weight in enumerate(basis[channel.field])
            )
            for channel in channels_in(expression)
        }
    )
