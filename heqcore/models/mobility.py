"""A mobility matrix between fields, removed by a change of variables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy

from heqcore.errors import InputError
from heqcore.expressions import number
from heqcore.models.channels import Channel, channels_in

_KEY = "model.mobility_matrix"


def read_matrix(entries: Any, names: Sequence[str], conserved: Sequence[bool]) -> np.ndarray:
    count = len(names)
    if np.shape(np.array(entries, dtype=object)) != (count, count):
        raise InputError(f"mobility_matrix needs {count} rows of {count} numbers, one for each field", _KEY)
    matrix = np.array([[number(entry) for entry in row] for row in entries])
    round_off = 1e-12 * np.abs(matrix).max()
    for row, column in np.ndindex(count, count):
        pair = f"{names[row]} and {names[column]}"
        if abs(matrix[row, column] - matrix[column, row]) > round_off:
            raise InputError(f"mobility_matrix must be symmetric, but its entries for {pair} differ", _KEY)
        if matrix[row, column] and conserved[row] != conserved[column]:
            raise InputError(f"mobility_matrix cannot couple {pair}: only one of them is conserved", _KEY)
    lowest = np.linalg.eigvalsh(matrix)[0]
    if lowest < -round_off:
        raise InputError(
            f"mobility_matrix has the negative eigenvalue {lowest:.3g}, so the energy could rise", _KEY
        )
    return matrix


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
