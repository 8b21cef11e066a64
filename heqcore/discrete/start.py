"""A run's first state, and the constants that follow from it."""

import contextlib
from collections.abc import Sequence

import numpy as np
import sympy

from heqcore.discrete.domain import find_violation
from heqcore.discrete.room import first_room
from heqcore.discrete.roots import Roots
from heqcore.discrete.state import Reading, State
from heqcore.discrete.stiffness import bulk_curvature
from heqcore.discrete.system import System
from heqcore.errors import InputError
from heqcore.models.channels import Channel, Shared, symbols_in
from heqcore.models.feedback import Unknown, no_root

# An initial field on an edge of the energy's domain is moved this share of the way to its mean.
INWARD = 1e-12
# The share of the way to the mean at which eliminated fields are first solved for
BLEND = 1e-3
# This many of the other fields are tried as the first guess of an equilibrium field.
GUESSED_FIELDS = 4


def start(system: System, fields: np.ndarray, state: State) -> Reading:
    """Fill ``state`` from a row of cells for each field, and choose the system's constants.

    An equilibrium field that is NaN gets a first guess.
    """
    basis, form, constants = system.derivation.basis, system.form, system.constants
    fields = np.asarray(fields, dtype=float).reshape(system.fields, system.space.cells)
    unknown = np.isnan(fields[:, 0])
    fields = np.nan_to_num(fields) if unknown.any() else fields
    fields = fields if basis is None else np.linalg.solve(basis, fields)
    if unknown.any() or form.eliminated:
        fields = _guess_equilibria(system, fields, unknown, state)
    system.set_fields(fields, state)
    system.observe(state)
    violation = find_violation(system, state.values, with_gradient=True)
    if violation and not _start_inside(system, fields, state):
        _check_parameters(system)
        _check_walls(system, state.values)
        if system.roots:
            check_unknowns(system, form.unknowns, system.roots)
        raise InputError(f"the initial state cannot be used: {violation.text}", "initial")
    if system.roots:
        check_unknowns(system, form.unknowns, system.roots)

    constants.gradient_curvatures[:] = [_low_curvature(system, state, channel) for channel in form.channels]
    system.operators.hold_shortest_waves(constants.gradient_curvatures)
    # Under a root, the definitions need the offset, which this reading decides.
    reading = system.define_auxiliaries(state) if form.radicand is None else system.read(state)
    constants.peak_sizes[:] = reading.sizes
    constants.initial_curvature = bulk_curvature(system, state, reading)
    constants.mobilities[system.varying] = reading.mobilities[1]
    if form.radicand is None:
        return reading
    constants.margin = first_room(system, state, reading)
    constants.offset[...] = constants.margin - reading.least_radicand
    return system.define_auxiliaries(state)


def check_unknowns(system: System, unknowns: Sequence[Unknown], roots: Roots) -> None:
    """Refuse those that have no value at the start, or else keep what they have."""
    if not np.isfinite(roots.values).all():
        raise InputError(
            f"at the start, {no_root(unknowns)}. An equation must change at once with its unknown, so for "
            "one that moves the fields, write mean(rate(c)) == 0 in place of mean(c) == 1",
            f"model.unknowns.{unknowns[0].name}",
        )
    roots.keep()


def _low_curvature(system: System, state: State, channel: Channel) -> float:
    """Nearly the density's least one in an odd derivative, unless the model is of the paper's kind."""
    energy = system.derivation.energy
    if energy.wells or not channel.derivative.odd_axes:
        return 0.0
    curvatures = system.evaluate(state.values, system.form.curvatures[system.form.channels.index(channel)])
    lent = 2 * energy.stabiliser.get(channel.symbol**2, 0.0)
    return max(0.0, float(np.quantile(np.nan_to_num(curvatures), 0.02)) + lent)


def _check_parameters(system: System) -> None:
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


def _check_walls(system: System, values: np.ndarray) -> None:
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


def _guess_equilibria(system: System, fields: np.ndarray, unknown: np.ndarray, state: State) -> np.ndarray:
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
            guessed[list(form.eliminated)] = system.on_cells(state)[list(form.eliminated)]
            return guessed
        if not unknown.any():
            break
    if system.roots:
        check_unknowns(system, form.unknowns, system.roots)
    names = [system.model.members[field] for field in (*form.eliminated, *form.equilibria)]
    raise InputError(
        f"no equilibrium of {' and '.join(names)} was found within the free energy's domain; check that the "
        "other fields start inside it and that a solution exists, or give a first guess under initial",
        f"model.fields.{names[0].partition('[')[0]}.equilibrium",
    )


def _start_inside(system: System, fields: np.ndarray, state: State) -> bool:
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
