"""Why a flow is hard to follow: the cause, its place and its cure, read from the last good state."""

from collections.abc import Iterator

import numpy as np
import sympy

from heqcore.diagnostics.posedness import FINITE_VOLUMES, Cause, ill_posed
from heqcore.discrete.domain import Violation, find_violation
from heqcore.discrete.state import MAX_SQRT_CONDITION, Reading, State
from heqcore.discrete.stiffness import bulk_curvature
from heqcore.discrete.system import System
from heqcore.models.channels import channels_in
from heqcore.solvers.local.terms import MAX_COUPLED
from heqcore.solvers.rates import Rates
from heqcore.space import IDENTITY

# A field is at an edge if a change of this share of its size would take it across.
NEAR = 2e-3
# A mobility or a curvature that varies by more than this factor slows the solver severely.
CONTRAST = 300.0
RADAU = "Adaptive radau steps follow a field to any distance from the edge; leave out scheme and dt."
BOTH = f"{FINITE_VOLUMES} {RADAU}"


def known_cause(
    system: System, state: State, reading: Reading, initial: Reading, violation: Violation | None = None
) -> Cause | None:
    """``violation`` is how the attempted step left the model's domain, if it did."""
    values = system.device.download(state.values[: len(system.form.channels)])
    cause = (
        _edge(system, values)
        or _negative_mobility(system, values, violation)
        or ill_posed(system, values, reading, any_direction=True)
        or _runaway(system, values, reading, initial)
    )
    if cause or violation:
        return cause or Cause(
            "The step was too long for the speed at which the field nears that edge.",
            "",
            spatial=not system.space.keeps_tails,
        )
    return (
        _mobility_contrast(system, values, reading)
        or _equilibrium_contrast(system, reading)
        or _curvature_contrast(system, state, reading)
        or _corner(system, values)
    )


def unknown_cause(system: System, state: State, reading: Reading) -> Cause:
    what = f"The flow is fastest {_fastest_place(system, state, reading)}."
    if system.fields > MAX_COUPLED // 3 and system.form.coupled_channels:
        return Cause(what, "The solver takes so many fields one by one, so weaken any very stiff coupling.")
    return Cause(what, "")


def _nudged(system: System, values: np.ndarray) -> Iterator[np.ndarray]:
    """The channels after a small change of each field either way."""
    for index, (_, derivative) in enumerate(system.form.channels):
        for sign in (-1, 1) if derivative == IDENTITY else ():
            nudged = values.copy()
            nudged[index] += sign * NEAR * np.abs(values[index]).max()
            yield nudged


def _singular_terms(system: System) -> list[sympy.Expr]:
    """The energy's logarithms, roots and negative powers of the fields."""
    return [
        term
        for term in sorted(system.form.remainder.atoms(sympy.log, sympy.Pow), key=str)
        if channels_in(term.args[0]) and not (term.is_Pow and term.exp.is_Integer and term.exp > 0)
    ]


def _edge(system: System, values: np.ndarray) -> Cause | None:
    """A field at the edge of the domain of a logarithm, a root or a negative power."""
    terms = [(term, system.evaluate(values, term.args[0])) for term in _singular_terms(system)]
    for nudged in _nudged(system, values) if terms else ():
        outside = ~np.isfinite(system.evaluate(nudged, system.form.remainder))
        for term, argument in terms:
            pole = term.is_Pow and term.exp.is_negative
            crosses = (argument * system.evaluate(nudged, term.args[0]) <= 0) & (outside | bool(pole))
            if not crosses.any():
                continue
            kind = "a power" if term.is_Pow else "a logarithm"
            name = f", {system.show(term)}," if system.derivation.basis is None else ""
            place = system.place(int(np.where(crosses, np.abs(argument), np.inf).argmin()), values)
            what = f"The field is at the edge of the domain of {kind}{name} {place}"
            if system.space.keeps_tails:
                return Cause(f"{what}.", RADAU)
            return Cause(
                f"{what}, and a spectral grid cannot follow a field so near to it.", BOTH, spatial=True
            )
    return None


def _negative_mobility(system: System, values: np.ndarray, violation: Violation | None) -> Cause | None:
    # A long step can jump over a barrier that the energy does have.
    what, near = "", None if _singular_terms(system) else violation
    if near is None and system.varying:
        nearby = (find_violation(system, nudged) for nudged in _nudged(system, values))
        near = next(filter(None, nearby), None)
        what = f"After the least change, {near.text}. " if near else ""
    if near is None or not near.cure:
        return None
    return Cause(
        f"{what}Nothing in this energy keeps the field where its mobility is positive.",
        near.cure,
        spatial=not system.space.keeps_tails,
    )


def _runaway(system: System, values: np.ndarray, reading: Reading, initial: Reading) -> Cause | None:
    if not initial.energy - reading.energy > 1e6 * initial.energy_scale or reading.curvatures[0].min() >= 0:
        return None
    place = system.place(int(system.evaluate(values, system.form.remainder).argmin()), values)
    return Cause(
        f"The energy is falling without bound {place}, so the solution itself seems to blow up.",
        "End the run before then, or add a term that bounds the energy from below.",
    )


def _mobility_contrast(system: System, values: np.ndarray, reading: Reading) -> Cause | None:
    for field, mobility in zip(system.varying, system.form.mobilities, strict=True):
        least, _, largest = system.mobilities_of(reading)[:, field]
        if largest > CONTRAST * least and not system.space.keeps_tails:
            text = system.model.mobility_text(field)
            place = system.place(int(system.evaluate(values, mobility).argmin()), values)
            return Cause(
                f"The mobility {text} ranges from {largest:.3g} down to {least:.3g} {place}, and a "
                "spectral grid spreads the flux of the one into the other.",
                FINITE_VOLUMES,
                spatial=True,
            )
    return None


def _equilibrium_contrast(system: System, reading: Reading) -> Cause | None:
    if reading.contrast < MAX_SQRT_CONDITION**2 or system.space.keeps_tails:
        return None
    names = " and ".join(map(system.field_name, system.form.equilibria))
    what = f"The stiffness of {names} varies over {reading.contrast:.0f}-fold, too much for a spectral grid."
    return Cause(what, FINITE_VOLUMES, spatial=True)


def _curvature_contrast(system: System, state: State, reading: Reading) -> Cause | None:
    channel = int(reading.curvatures[2].argmax())
    largest = reading.curvatures[2, channel]
    if not largest > CONTRAST * bulk_curvature(system, state, reading):
        return None
    place = system.place(
        int(np.nanargmax(system.evaluate(state.values, system.form.curvatures[channel]))), state.values
    )
    return Cause(
        f"The energy's curvature reaches {largest:.3g} {place}, far above its size elsewhere.",
        "Soften the term that is so stiff there, or round off its corner.",
    )


def _corner(system: System, values: np.ndarray) -> Cause | None:
    """A force that jumps, as that of abs(u) does at 0, pins a field and makes it chatter."""
    for index, force in enumerate(system.form.forces):
        if not force.has(sympy.Piecewise, sympy.Heaviside, sympy.sign):
            continue
        nudge = np.zeros((len(values), 1))
        nudge[index] = 1e-4 * np.abs(values[index]).max()
        jumps = np.nan_to_num(
            np.abs(system.evaluate(values + nudge, force) - system.evaluate(values - nudge, force))
        )
        if jumps.max() > 0.01 * np.abs(system.evaluate(values, force)).max():
            return Cause(
                f"The field sits on a corner of the energy {system.place(int(jumps.argmax()), values)}.",
                "Round the corner off, as sqrt(u^2 + 1e-4) does for abs(u).",
            )
    return None


def _fastest_place(system: System, state: State, reading: Reading) -> str:
    rates = system.space.to_cells(Rates(system).at(state, float(state.time), reading))
    return system.place(int(np.abs(rates).max(axis=0).argmax()), state.values)
