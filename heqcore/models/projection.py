"""The flow along constraints: its mobility and its sources are projected onto them.

For a constraint with the normal n, the mobility M becomes M − M n nᵀM/(nᵀM n). That is what a Lagrange
multiplier does, and the result is a mobility like any other, so every energy law holds as it stands.
A simplex of fields that are not conserved keeps its M, since the solver of its bounds finds the multiplier.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import sympy

from heqcore.errors import InputError
from heqcore.models.channels import Channel, Shared, channels_in, symbols_in, unshared
from heqcore.models.divergences import Feed, combined
from heqcore.models.elimination import WhereLess
from heqcore.models.equations import Equations
from heqcore.models.limits import Constraint
from heqcore.models.mobility import cross_entries, is_constant
from heqcore.models.polynomials import degree, monomials, total
from heqcore.space import Derivative

# What is left of a sum that cancels, as a share of its terms
ROUND_OFF = 1e-12


def along_constraints(equations: Equations, add_walls: Callable[[Equations], Equations]) -> Equations:
    """The walls see the projected mobility, and what they let in is projected as a source is."""
    limits, matrix, density, projections = equations.limits, equations.matrix, equations.density, []
    for constraint in limits.constraints:
        normal = np.array([constraint.normal.get(field, sympy.S.Zero) for field in range(len(matrix))])
        density = _with_plain_gradients(density, constraint)
        if constraint in limits.simplices and equations.kinds[min(constraint.normal)].conserved is not True:
            continue
        push = np.array([_cancelled(row * normal) for row in matrix])
        if push.any():
            shares = push * _reciprocal(normal @ push)
            matrix = _less(matrix, push, shares)
        else:  # No force moves the fields off it, but a source may.
            shares = normal * _reciprocal(normal @ normal)
        projections.append((normal, shares))
    _check_noise(equations, matrix)
    _check_hidden_constraints(equations)
    equations = add_walls(replace(equations, density=density, matrix=matrix))
    feeds, inflows = equations.feeds, tuple(itertools.starmap(Feed, equations.walls.inflows.items()))
    for normal, shares in projections:
        weights = np.eye(len(normal), dtype=int) - np.outer(shares, normal)
        feeds, inflows = (
            combined(part for feed in each for part in _spread(feed, weights[:, feed.field]))
            for each in (feeds, inflows)
        )
    if feeds == equations.feeds:
        return equations
    sources = list(equations.sources)
    for normal, shares in projections:
        sources = list(sources - shares * (normal @ sources))
    walls = equations.walls._replace(inflows={feed.field: feed.value for feed in inflows})
    return replace(equations, feeds=feeds, sources=tuple(sources), walls=walls)


def _cancelled(terms: np.ndarray) -> sympy.Expr:
    """Their sum, which is exactly 0 if they cancel."""
    return sympy.Add(*terms) if monomials(*terms) else sympy.S.Zero


def _reciprocal(value: sympy.Expr) -> sympy.Expr:
    """0 where the mobility vanishes."""
    return WhereLess(1e-150, value, 1 / Shared(value), 0)


def _less(matrix: np.ndarray, push: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """``matrix`` less the outer product, with no negative diagonal from round-off."""
    result = matrix.copy()
    for row, column in itertools.combinations_with_replacement(np.flatnonzero(push != 0), 2):
        entry = matrix[row, column] - push[row] * shares[column]
        if entry.is_number:
            entry = _cancelled(np.array([matrix[row, column], entry - matrix[row, column]]))
        result[row, column] = result[column, row] = WhereLess(0, entry, entry, 0) if row == column else entry
    return result


def _spread(feed: Feed, weights: np.ndarray) -> Iterator[Feed]:
    for field, weight in enumerate(map(sympy.sympify, weights)):
        if weight.is_number or not feed.derivative.order:
            yield feed._replace(field=field, value=weight * feed.value)
        else:
            yield feed._replace(field=field, factor=weight * feed.factor)


def _check_noise(equations: Equations, matrix: np.ndarray) -> None:
    """Coupled fields get their noise, and keep their mean, only by a constant change of variables."""
    for first, second, _ in cross_entries(matrix):
        one, other, pair = equations.kinds[first], equations.kinds[second], (first, second)
        names = " and ".join(equations.names[field] for field in pair)
        key = f"model.fields.{equations.names[first].partition('[')[0]}"
        if one.noise != other.noise:
            raise InputError(
                f"a constraint couples {names}, so they must have the same noise", f"{key}.noise"
            )
        if equations.limits.bounds or not is_constant(matrix):
            for word in ["noise"] * (one.noise != 0) + ["conserved: mean"] * (one.conserved == "mean"):
                raise InputError(
                    f"the mobilities of {names} are coupled, by a constraint or a matrix, so with {word} "
                    "they must be constant, with no bounds and no nonlinear constraint",
                    f"{key}.{word.partition(':')[0]}",
                )


def _check_hidden_constraints(equations: Equations) -> None:
    """What a singular matrix keeps constant must be declared, or clipping to a bound would change it."""
    limits, fields = equations.limits, range(len(equations.names))
    if limits.bounds and is_constant(equations.matrix):
        normals = [[c.normal.get(field, 0) for field in fields] for c in limits.constraints if c.is_linear]
        rows = np.array([*equations.matrix, *normals], float)
        kept = scipy.linalg.null_space(rows / (abs(rows).max(axis=1, keepdims=True) + 1e-300))
        if abs(kept[[bound.field for bound in limits.bounds]]).sum() > 1e-6:
            fault = "this matrix keeps a sum of bounded fields constant; give that sum under constraints"
            raise InputError(fault, "model.mobility_matrix")


def _with_plain_gradients(density: sympy.Expr, constraint: Constraint) -> sympy.Expr:
    """The same energy where a linear constraint holds, with gradient terms that are well posed off it too.

    With a + b + c = 1, for one, −∇a·∇b is (|∇a|² + |∇b|² − |∇c|²)/2.
    """
    fields = list(constraint.normal)
    if not constraint.is_linear or len(symbols_in(constraint.gap)) > len(fields) or len(fields) == 1:
        return density
    slopes = [c.symbol for c in channels_in(density) if c.field in fields and c.derivative.order]
    terms = [term for term in sympy.Add.make_args(density) if degree(term, slopes) == 2]
    forms: dict[tuple[Derivative, sympy.Expr], Any] = defaultdict(lambda: np.zeros((len(fields),) * 2))
    rest = sympy.Add(*(term for term in sympy.Add.make_args(density) if term not in terms))
    left = monomials(*map(unshared, terms))
    for monomial, value in list(left.items()):
        factor, product = monomial.as_independent(*slopes, as_Add=False)
        pair = channels_in(product)
        is_square = degree(product) == 2 and len({channel.derivative for channel in pair}) == 1
        if is_square and not any(channel.field in fields for channel in channels_in(factor)):
            row, column = fields.index(pair[0].field), fields.index(pair[-1].field)
            forms[pair[0].derivative, factor][row, column] += value
            del left[monomial]
    if all(np.array_equal(form, np.diag(abs(form.diagonal()))) for form in forms.values()):
        return density
    rest, weights = rest + total(left), np.array(list(constraint.normal.values()), float)
    others = [c.derivative for c in channels_in(rest) if c.field in fields] + [d for d, _ in forms]
    for (derivative, factor), form in forms.items():
        plain, is_convex = _plainest((form + form.T) / 2 / np.outer(weights, weights))
        is_alone = sum(other == derivative or other.order > derivative.order for other in others) == 1
        if is_alone and factor == 1 and not is_convex:
            raise InputError(
                f"the gradient terms of the free energy can be negative even where {constraint.text}, so the "
                "shortest waves grow without bound",
                "model.free_energy",
            )
        scaled = weights * [Channel(field, derivative).symbol for field in fields]
        pairs = zip(*np.nonzero(abs(plain) > ROUND_OFF * abs(plain).max()), strict=True)
        rest += sympy.Add(*(float(plain[i, j]) * factor * scaled[i] * scaled[j] for i, j in pairs))
    return rest


def _plainest(form: np.ndarray) -> tuple[np.ndarray, bool]:
    """A matrix that agrees with ``form`` on the vectors that sum to 0, and whether it is convex on those.

    It is diagonal if it can be with no negative entry.
    """
    size, tangents = len(form), scipy.linalg.null_space(np.ones((1, len(form))))
    along, noise = tangents.T @ form @ tangents, ROUND_OFF * abs(form).max()
    of_diagonal = np.einsum("ia,ib->abi", tangents, tangents).reshape(-1, size)
    diagonal = np.linalg.lstsq(of_diagonal, along.ravel())[0]
    if abs(of_diagonal @ diagonal - along.ravel()).max() <= noise and diagonal.min() >= -noise:
        return np.diag(diagonal), True
    across = np.trace(along) / (size - 1) / size
    return tangents @ along @ tangents.T + across, bool(np.linalg.eigvalsh(along)[0] >= -noise)
