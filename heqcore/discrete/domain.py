"""Whether values lie in a model's domain, where its energy is defined and its mobility is dissipative."""

import itertools
from typing import NamedTuple

import numpy as np
import sympy

from heqcore.discrete.system import System
from heqcore.models.channels import Shared, early_terms

# On finite volumes, a field may pass the zero of its mobility by its error, and no flux passes there. This is
# how far below 0 the mobility may be before that is a fault, as a share of its largest value.
MOBILITY_SLACK = 0.1


class Violation(NamedTuple):
    """How some values leave the model's domain. There is a ``cure`` if a mobility is at fault."""

    text: str
    cure: str = ""


def find_violation(system: System, values: np.ndarray, with_gradient: bool = False) -> Violation | None:
    """Where and how these values leave the domain of the free energy or of a mobility, if they do."""
    form = system.form
    checks = [(form.remainder, "free energy")]
    if with_gradient:  # Their sum is finite only if each is.
        checks.append((sympy.Add(*map(Shared, form.forces)), "chemical potential"))
        checks += [(sympy.Add(*map(Shared, map(early_terms, form.drives))), "source")] * bool(form.drives)
    for expression, name in checks:
        if not np.isfinite(system.extremes(values, expression)).all():
            wrong = int(np.isfinite(system.evaluate(values, expression)).argmin())
            return Violation(f"the {name} is outside its domain {system.place(wrong, values)}")
    return find_negative_mobility(system, values)


def find_negative_mobility(
    system: System, values: np.ndarray, share: float = MOBILITY_SLACK
) -> Violation | None:
    form, matrix = system.form, {}
    for field, mobility in zip(system.varying, form.mobilities, strict=True):
        result = system.evaluate(values, mobility)
        slack = (share if system.space.keeps_tails else 1e-12) * result.max()
        matrix[field, field] = result + max(1e-12 * system.constants.mobilities[field], slack)
        if (wrong := np.flatnonzero(~(np.isfinite(result) & (matrix[field, field] >= 0)))).size:
            text, place = system.model.mobility_text(field), system.place(int(wrong[0]), values)
            cure = f"Write the mobility as max({text}, 0), or use a logarithmic energy."
            return Violation(f"the mobility {text} is negative or undefined {place}", cure)
    matrix |= {(row, column): system.evaluate(values, e) for row, column, e in form.cross_mobilities}
    # Gaussian elimination: a symmetric matrix is positive semi-definite if no pivot is negative.
    for index, pivot in enumerate(system.varying if form.may_be_indefinite else ()):
        if (wrong := np.flatnonzero(~(matrix[pivot, pivot] >= 0))).size:
            place = system.place(int(wrong[0]), values)
            cure = "Weaken its entries off the diagonal, or let them vanish with those on it."
            return Violation(f"the mobility_matrix has a negative eigenvalue {place}", cure)
        for pair in itertools.combinations_with_replacement(system.varying[index + 1 :], 2):
            left, right = (matrix.get((pivot, field), 0.0) for field in pair)
            matrix[pair] = matrix.get(pair, 0.0) - left * right / (matrix[pivot, pivot] + 1e-300)
    return None
