"""Whether values lie in a model's domain, where its energy is defined and its mobility is dissipative."""

import contextlib
import itertools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import sympy

from heqcore.discrete.state import State
from heqcore.errors import InputError
from heqcore.models.channels import Shared, symbols_in

if TYPE_CHECKING:
    from heqcore.discrete.system import System

# On finite volumes, a field may pass the zero of its mobility by its error, and no flux passes there. This is
# how far below 0 the mobility may be before that is a fault, as a share of its largest value.
MOBILITY_SLACK = 0.1
# An initial field on an edge of the energy's domain is moved this share of the way to its mean.
INWARD = 1e-12
# The share of the way to the mean at which eliminated fields are first solved for
BLEND = 1e-3
# This many of the other fields are tried as the first guess of an equilibrium field.
GUESSED_FIELDS = 4


class Violation(NamedTuple):
    """How some values leave the model's domain. There is a ``cure`` if a mobility is at fault."""

    text: str
    cure: str = ""


def find_violation(system: "System", values: np.ndarray, with_gradient: bool = False) -> Violation | None:
    """Where and how these values leave the domain of the free energy or of a mobility, if they do."""
    form = system.form
    checks = [(form.remainder, "free energy")]
    if with_gradient:  # Their sum is finite only if each is.
        checks.append((sympy.Add(*map(Shared, form.forces)), "chemical potential"))
        checks += [(sympy.Add(*map(Shared, form.drives)), "source")] * bool(form.drives)
    for expression, name in checks:
        if (wrong := np.flatnonzero(~np.isfinite(system.evaluate(values, expression)))).size:
            return Violation(f"the {name} is outside its domain {system.place(int(wrong[0]), values)}")
    return find_negative_mobility(system, values)


def find_negative_mobility(
    system: "System", values: np.ndarray, share: float = MOBILITY_SLACK
) -> Violation | None:
    form, matrix = system.form, {}
    for field, mobility in zip(system.varying, form.mobilities, strict=True):
        result = system.evaluate(values, mobility)
        slack = (share if system.space.keeps_tails else 1e-12) * result.max()
        matrix[field, field] = result + max(1e-12 * system.mobilities[field], slack)
        if (wrong := np.flatnonzero(~(np.isfinite(result) & (matrix[field, field] >= 0)))).size:
            text, place = system.model.mobility_text(field), system.place(int(wrong[0]), values)
            cure = f"Write the mobility as max({text}, 0), or use a logarithmic energy."
            return Violation(f"the mobility {text} is negative or undefined {place}", cure)
    matrix |= {(row, column): system.evaluate(values, e) for row, column, e in form.cross_mobilities}
    # Gaussian elimination: a symmetric matrix is positive semi-definite if no pivot is negative.
    for index, pivot in enumerate(system.varying if form.cross_mobilities else ()):
        if (wrong := np.flatnonzero(~(matrix[pivot, pivot] >= 0))).size:
            place = system.place(int(wrong[0]), values)
            cure = "Weaken its entries off the diagonal, or let them vanish with those on it."
            return Violation(f"the mobility_matrix has a negative eigenvalue {place}", cure)
        for pair in itertools.combinations_with_replacement(system.varying[index + 1 :], 2):
            left, right = (matrix.get((pivot, field), 0.0) for field in pair)
            matrix[pair] = matrix.get(pair, 0.0) - left * right / (matrix[pivot, pivot] + 1e-300)
    return None


def check_parameters(system: "System") -> None:
    """Blame a parameter that is not finite on the grid, if there is one."""
    model, grid = system.model, system.grid
    for name in model.parameters:
        with contextlib.suppress(InputError):  # It may be of an axis that this grid lacks.
            values = model.parameter_values([name], grid.mesh(), system.arrays)[name]
            values = system.space.from_box(np.broadcast_to(values, grid.shape))
            if not np.isfinite(values).all():
                break
    else:
        return
    place = system.space.locate(int(np.isfinite(values).argmin()))
    text = ", ".join(f"{axis} = {at:.6g}" for axis, at in place.items())
    raise InputError(f"the parameter {name} is not finite at {text} and t = 0", f"model.parameters.{name}")


def check_walls(system: "System", values: np.ndarray) -> None:
    """Blame a wall's setting that is not finite, if there is one."""
    known = {*system.form.coordinates, *system.form.uniforms, *system.form.variables}
    for patch in system.derivation.equations.walls.patches:
        settings = {"value": patch.values, "flux": patch.fluxes, "potential": patch.potentials}
        expressions = {word: sympy.Add(*map(Shared, given.values())) for word, given in settings.items()}
        for word, expression in (expressions | {"energy": patch.energy}).items():
            if (
                symbols_in(expression) <= known
                and not (finite := np.isfinite(system.evaluate(values, expression))).all()
            ):
                cells = system.walls.cells([patch.wall])
                where = "away from the wall too, where it must be defined all the same"
                if not finite[cells].all():
                    where = system.place(int(cells[finite[cells].argmin()]), values)
                raise InputError(f"at t = 0 this is not finite {where}", f"walls.{patch.wall}.{word}")


def guess_equilibria(system: "System", fields: np.ndarray, unknown: np.ndarray, state: State) -> np.ndarray:
    """The ``fields`` with a value within the energy's domain for the ``unknown`` ones.

    The eliminated fields are solved for at a state a little nearer to the mean, which gives a phase's
    composition a sensible value even where there is none of that phase.
    """
    form, guessed = system.form, fields.copy()
    for guess in (0.0, *fields[~unknown][:GUESSED_FIELDS], 0.5, 1.0, -1.0):
        guessed[unknown] = guess
        blend = guessed + BLEND * (guessed.mean(axis=1, keepdims=True) - guessed)
        system.set_fields(blend, state)
        system.observe(state)
        if np.isfinite(system.evaluate(state.values, form.remainder)).all():
            guessed[list(form.eliminated)] = state.values[form.eliminated_rows, : system.space.cells]
            return guessed
        if not unknown.any():
            break
    names = [system.model.members[field] for field in (*form.eliminated, *form.equilibria)]
    raise InputError(
        f"no equilibrium of {' and '.join(names)} was found within the free energy's domain; check that the "
        "other fields start inside it and that a solution exists, or give a first guess under initial",
        f"model.fields.{names[0].partition('[')[0]}.equilibrium",
    )


def start_inside(system: "System", fields: np.ndarray, state: State) -> bool:
    """Move conserved fields that lie on an edge just off it, if the energy has a limit there.

    So c log c takes a 0 in a picture, or in a tail that has underflowed. Returns whether all is well.
    """
    form, densities = system.form, []
    # Round-off may have put a point just inside, where the next sum would take it out again.
    near = np.zeros(system.space.cells, bool)
    for edge in system.edges:
        rooms = system.evaluate(state.values, edge.room)[: system.space.cells]
        near |= rooms <= (len(edge.fields) > 1) * 1e-15
    inward = np.outer(system.model.conserved, near) * (fields.mean(axis=1, keepdims=True) - fields)
    for share in (2 * INWARD, INWARD):
        system.set_fields(fields + share * inward, state)
        system.observe(state)
        densities.append(system.evaluate(state.values, form.remainder))
    has_limit = np.abs(densities[0] - densities[1]).max() < 1e-6 * (1 + np.abs(densities[1]).max())
    return bool(has_limit) and not find_violation(system, state.values, with_gradient=True)
