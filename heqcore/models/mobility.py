"""A mobility matrix between fields. A constant one is removed by a change of variables."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import sympy

from heqcore.errors import InputError
from heqcore.expressions import number
from heqcore.models.channels import MU, RATE, Channel, Shared, channels_in
from heqcore.models.polynomials import monomials

# Fields are scaled so that none has a mobility below this share of the largest.
LEAST_SHARE = 1e-4
_KEY = "model.mobility_matrix"


class Kind(NamedTuple):
    """What fields must share to be coupled."""

    conserved: bool | str
    noise: sympy.Expr
    equilibrium: str
    """The name of an equilibrium field, which is of its own kind."""


def _obstacle(first: Kind, second: Kind, constant: bool) -> str:
    if first.equilibrium or second.equilibrium:
        return "an equilibrium field has no mobility"
    if first.conserved != second.conserved:
        return (
            "they are conserved in different ways"
            if first[0] and second[0]
            else "only one of them is conserved"
        )
    if first.noise != second.noise:
        return "they must have the same noise"
    if not constant and (first.noise != 0 or first.conserved == "mean"):
        return f"with {'noise' if first.noise != 0 else 'conserved: mean'}, its entries must be constant"
    return ""


def read_entries(entries: Any, moving: Sequence[bool]) -> list[list[float | str]]:
    """Each as a number if it is one, and otherwise as the text of an expression.

    Only the ``moving`` fields need rows.
    """
    count, shape = sum(moving), np.shape(np.array(entries, dtype=object))
    if shape not in ((count, count), (len(moving),) * 2):
        raise InputError(f"mobility_matrix needs {count} rows of {count} entries, one for each field", _KEY)

    def read(entry: Any) -> float | str:
        try:
            return number(entry)
        except InputError as error:
            if isinstance(entry, str):
                return entry
            raise InputError(str(error), _KEY) from None

    matrix = np.full((len(moving),) * 2, 0.0, object)
    given = np.flatnonzero(np.logical_or(moving, shape[0] > count))
    matrix[np.ix_(given, given)] = [[read(entry) for entry in row] for row in entries]
    return matrix.tolist()


def check_matrix(matrix: np.ndarray, names: Sequence[str], kinds: Sequence[Kind]) -> None:
    """Refuse a matrix of expressions that cannot be a mobility, whatever the fields are."""
    round_off = 1e-12 * max((abs(entry) for entry in matrix.flat if entry.is_number), default=0)
    for row, column in itertools.combinations(range(len(names)), 2):
        pair, upper, lower = f"{names[row]} and {names[column]}", matrix[row, column], matrix[column, row]
        numbers = upper.is_number and lower.is_number
        if abs(upper - lower) > round_off if numbers else monomials(upper, -lower):
            raise InputError(f"mobility_matrix must be symmetric, but its entries for {pair} differ", _KEY)
        if not upper.is_zero and (reason := _obstacle(kinds[row], kinds[column], is_constant(matrix))):
            raise InputError(f"mobility_matrix cannot couple {pair}: {reason}", _KEY)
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
    matrix: np.ndarray, kinds: Sequence[Kind], stiffnesses: Sequence[float], sums: Sequence[list[int]] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """V and the mobilities of the fields ψ, where φ = V ψ.

    V also keeps the highest-order terms of the energy apart, so the solver's preconditioner, which
    treats each field alone, stays exact on the stiffest part. V is sparse among like fields of
    which one of the ``sums`` is fixed.
    """
    scales = np.sqrt(stiffnesses)
    basis, mobilities = np.zeros_like(matrix), np.zeros(len(matrix))
    sparse = np.eye(len(matrix))
    for fields in sums:
        sparse[:, fields] = sparse[:, fields] @ _halves(len(fields))
    for kind in set(kinds):
        members = np.flatnonzero([other == kind for other in kinds])
        block = np.ix_(members, members)
        own = matrix.diagonal()[members]
        # In some units a field's mobility would otherwise be lost in the round-off of another's.
        least = LEAST_SHARE * (own * scales[members] ** 2).max()
        scales[members] = np.maximum(scales[members], np.sqrt(least / np.where(own > 0, own, np.inf)))
        values, basis[block] = np.linalg.eigh(scaled := (matrix * np.outer(scales, scales))[block])
        turned = sparse[block].T @ scaled @ sparse[block]
        if sums and abs(turned - np.diag(turned.diagonal())).max() <= 1e-13 * abs(turned).max():
            values, basis[block] = turned.diagonal(), sparse[block]
        mobilities[members] = np.where(values > 1e-12 * values.max(), values, 0.0)
    return basis / scales[:, None], mobilities


def _halves(size: int) -> np.ndarray:
    """Haar's orthonormal columns: the sum, the difference of two halves, and those within each half."""
    if size == 1:
        return np.ones((1, 1))
    first, second = size // 2, size - size // 2
    columns = scipy.linalg.block_diag(_halves(first), _halves(second))
    turn = np.sqrt(np.array([[first, second], [second, first]]) / size) * [[1, 1], [1, -1]]
    columns[:, [0, first]] = columns[:, [0, first]] @ turn
    return columns


def in_basis(expression: sympy.Expr, basis: np.ndarray, whole: bool = False) -> sympy.Expr:
    """With ``whole``, a field's own value stays in one piece, and is never multiplied out."""
    matrices = {0: basis, RATE: basis, MU: np.linalg.inv(basis).T}

    def mixed(channel: Channel) -> sympy.Expr:
        kind = channel.field - channel.field % MU
        weights = enumerate(matrices[kind][channel.field - kind].tolist())
        value = sum(weight * Channel(kind + field, channel.derivative).symbol for field, weight in weights)
        return Shared(value) if whole and not channel.derivative.order else value

    return expression.xreplace({channel.symbol: mixed(channel) for channel in channels_in(expression)})
