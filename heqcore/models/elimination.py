"""Equilibrium fields with no derivatives, which are found at each point alone by Newton's method.

The rest of the solver then sees the energy of the other fields only. Its forces are the partial derivatives,
since the density is stationary in what was eliminated, and its curvatures are Schur complements.

Where the density does not depend on such a field, as in an absent phase, the field keeps its last value.
"""

import functools
from collections.abc import Sequence

import sympy

from heqcore.models.channels import Shared, partial, symbols_in

# A force is 0 if it is below this share of the terms that it is the sum of.
ROUND_OFF = 2e-15


class Undetermined(Exception):
    """The density has no curvature in the symbol that is this exception's argument."""


class WhereLess(sympy.Function):
    """The third argument where the first is less than the second, and otherwise the fourth.

    A Piecewise would do, but SymPy then searches its parts without noticing that they repeat.
    """

    nargs = 4
    is_real = True

    @classmethod
    def eval(cls, left: sympy.Expr, right: sympy.Expr, *choices: sympy.Expr) -> sympy.Expr | None:
        return choices[bool(left >= right)] if left.is_Number and right.is_Number else None


def _size(expression: sympy.Expr) -> sympy.Expr:
    return abs(expression) if expression.is_number else sympy.Abs(expression, evaluate=False)


@functools.lru_cache(maxsize=2**12)
def round_off(expression: sympy.Expr) -> sympy.Expr:
    """A bound on its round-off, to first order and in units of that of one operation."""
    parts = expression.args
    if expression.is_Add or isinstance(expression, Shared):
        return Shared(sympy.Add(*map(round_off, parts)))
    if expression.is_Mul:
        varying = (index for index, part in enumerate(parts) if symbols_in(part))
        terms = (sympy.Mul(round_off(parts[i]), *map(_size, parts[:i] + parts[i + 1 :])) for i in varying)
        return Shared(sympy.Add(_size(expression), *terms))
    if expression.is_Pow and expression.exp.is_Number:
        base, power = parts
        return Shared(abs(power) * _size(base) ** (power - 1) * round_off(base))
    if isinstance(expression, sympy.log) and symbols_in(expression):
        return Shared(_size(expression) + round_off(parts[0]) / _size(parts[0]))
    return _size(expression)


class Elimination:
    """The factors L D Lᵀ of the density's second derivatives in the ``unknowns``, as expressions.

    Where a phase is absent, its composition has neither force nor curvature. Newton's step is their ratio, so
    it is as good there as anywhere, until the force is lost in round-off; then the field stays as it is.
    """

    def __init__(self, density: sympy.Expr, unknowns: Sequence[sympy.Symbol]) -> None:
        self._density, self.unknowns = density, tuple(unknowns)
        matrix = {(u, v): partial(partial(density, u), v) for u in unknowns for v in unknowns}
        self._pivots: list[tuple[sympy.Symbol, sympy.Expr, dict[sympy.Symbol, sympy.Expr]]] = []
        """Each unknown in turn, the inverse of its pivot, and its column of L."""
        left = list(unknowns)
        while left:
            # A Lagrange multiplier has a pivot only after what it constrains.
            pivot = next((unknown for unknown in left if matrix[unknown, unknown] != 0), None)
            if pivot is None:
                raise Undetermined(left[0])
            left.remove(pivot)
            entry = Shared(matrix[pivot, pivot])
            inverse = WhereLess(_size(entry), 1e-280, 0, 1 / entry)
            column = {row: Shared(Shared(matrix[row, pivot]) * inverse) for row in left}
            for row in left:
                for other in left:
                    matrix[row, other] -= column[row] * Shared(matrix[pivot, other])
            self._pivots.append((pivot, inverse, column))

    def _forward(self, right: dict[sympy.Symbol, sympy.Expr]) -> dict[sympy.Symbol, sympy.Expr]:
        for pivot, _, column in self._pivots:
            right[pivot] = Shared(right[pivot])
            for row, factor in column.items():
                right[row] -= factor * right[pivot]
        return right

    def answer(self, forces: Sequence[sympy.Expr]) -> list[sympy.Expr]:
        """The change of each unknown that cancels these small ``forces`` on them."""
        right = self._forward(dict(zip(self.unknowns, map(sympy.sympify, forces), strict=True)))
        changes: dict[sympy.Symbol, sympy.Expr] = {}
        for pivot, inverse, column in reversed(self._pivots):
            changes[pivot] = Shared(-inverse * right[pivot] - sum(c * changes[r] for r, c in column.items()))
        return [changes[unknown] for unknown in self.unknowns]

    def curvature(self, left: sympy.Symbol, right: sympy.Symbol) -> sympy.Expr:
        """The density's second derivative when the unknowns follow."""
        if left in self.unknowns or right in self.unknowns:
            return sympy.S.Zero
        first, second = (
            self._forward({u: partial(partial(self._density, symbol), u) for u in self.unknowns})
            for symbol in (left, right)
        )
        relief = sum(first[pivot] * Shared(inverse * second[pivot]) for pivot, inverse, _ in self._pivots)
        return partial(partial(self._density, left), right) - relief

    @functools.cached_property
    def forces(self) -> list[sympy.Expr]:
        """On each unknown, and exactly 0 if it is round-off."""
        forces = (partial(self._density, unknown) for unknown in self.unknowns)
        return [WhereLess(ROUND_OFF * round_off(f), _size(Shared(f)), Shared(f), 0) for f in forces]

    @functools.cached_property
    def newton_step(self) -> list[sympy.Expr]:
        right = self._forward(dict(zip(self.unknowns, self.forces, strict=True)))
        step: dict[sympy.Symbol, sympy.Expr] = {}
        for pivot, inverse, column in reversed(self._pivots):
            # With a force and no curvature, any step downhill will do to get away.
            force, stride = right[pivot], 1 + _size(pivot)
            escape = WhereLess(1e-200, force, -stride, WhereLess(force, -1e-200, stride, 0))
            own = WhereLess(0, _size(inverse), -inverse * force, escape)
            step[pivot] = Shared(own - sum(c * step[row] for row, c in column.items()))
        return [step[unknown] for unknown in self.unknowns]
