"""Why a flow is hard to follow: the cause, its place and its cure, read from the last good state."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy

from heqcore.kernels import rows
from heqcore.models.channels import Channel, channels_in, partial
from heqcore.models.polynomials import total
from heqcore.schemes.stages import Problem, Stages
from heqcore.schemes.state import Reading, State
from heqcore.schemes.system import System, Violation
from heqcore.space import IDENTITY

# A field is at an edge if a change of this share of its size would take it across.
NEAR = 2e-3
# A mobility or a curvature that varies by more than this factor slows the solver severely.
CONTRAST = 300.0
# The share of ‖∇φ‖² in the top fifth of the wavenumbers when a tanh interface has about 0.75 h for its ε.
COARSE_SHARE = 5e-3


class Cause(NamedTuple):
    """Whole sentences, or empty."""

    what: str
    cure: str


def diagnose(
    system: System, state: State, reading: Reading, initial: Reading, violation: Violation | None
) -> Cause:
    """``violation`` is how the attempted step left the model's domain, if it did."""
    values = state.values[: len(system.form.channels)]
    cause = _edge(system, state) or _negative_mobility(system, values, violation)
    cause = cause or ill_posed(system, values, reading) or _runaway(system, values, reading, initial)
    if cause or violation:
        return cause or Cause("", "")
    return (
        _mobility_contrast(system, values, reading)
        or _curvature_contrast(system, state, reading)
        or _fastest_change(system, state, reading)
    )


def roughness(system: System, state: State, field: int) -> float:
    """The share of a field's squared gradient that lies in the top fifth of the wavenumbers."""
    space = system.space
    squares = sum(space.product_symbol(along, along, keep_nyquist=True) for along in system.gradient)
    power = space.weights * squares * state.coefficients[field] ** 2
    return float((power * (1 - space.band(0.4 if system.grid.dealias else 0.8))).sum() / (power.sum() or 1.0))


def _nudged(system: System, values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each field, with the channels after a small change of it either way."""
    for index, (field, derivative) in enumerate(system.form.channels):
        for sign in (-1, 1) if derivative == IDENTITY else ():
            nudged = values.copy()
            nudged[index] += sign * NEAR * np.abs(values[index]).max()
            yield field, nudged


def _edge(system: System, state: State) -> Cause | None:
    """A field at the edge of the domain of a logarithm, a root or a negative power."""
    values, terms = state.values[: len(system.form.channels)], []
    for term in sorted(system.form.remainder.atoms(sympy.log, sympy.Pow), key=str):
        if channels_in(term.args[0]) and not (term.is_Pow and term.exp.is_Integer and term.exp > 0):
            terms.append((term, system.evaluate(values, term.args[0])))
    for field, nudged in _nudged(system, values) if terms else ():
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
            if roughness(system, state, field) > 10 * COARSE_SHARE:
                return Cause(
                    f"{what}, where the ripples of a jump that the grid does not resolve have taken it.",
                    "Smooth the initial field's jumps over a few points, as with tanh, or use more points.",
                )
            return Cause(
                f"{what}, and a spectral grid cannot follow a field so near to it.",
                "Keep the field 1e-3 or more from the edge with a background in the initial field, or continue "
                "the energy beyond that distance d as a parabola, as in where(c > d, c*log(c), c*log(d) + "
                "(c^2 - d^2)/(2*d)), with the mobility held at its value there.",
            )
    return None


def _negative_mobility(system: System, values: np.ndarray, violation: Violation | None) -> Cause | None:
    what, near = "", violation
    if near is None and system.varying:
        nearby = (system.find_problem(nudged) for _, nudged in _nudged(system, values))
        near = next(filter(None, nearby), None)
        what = f"After the least change, {near.text}. " if near else ""
    if near is None or near.mobility is None:
        return None
    return Cause(
        f"{what}Nothing in this energy keeps the field where its mobility is positive, on any grid.",
        f"Write the mobility as max({near.mobility}, 0.01), or use a logarithmic energy, which does.",
    )


def ill_posed(system: System, values: np.ndarray, reading: Reading) -> Cause | None:
    """A density that is not convex in a field's gradient, with no higher derivative to hold the short waves."""
    energy = system.derivation.energy
    for field in range(system.fields):
        slopes = [
            i for i, c in enumerate(system.form.channels) if c.field == field and c.derivative.order == 1
        ]
        if not slopes or reading.fluctuations[field] <= 1e-8 * reading.size:
            continue
        density = energy.form.remainder + total(energy.spectral) + total(energy.stabiliser)
        own = [channel for channel in channels_in(density) if channel.field == field]
        if max(channel.derivative.order for channel in own) != 1:
            continue
        steepness = (values[slopes] ** 2).sum(axis=0)
        steep = np.flatnonzero(steepness >= 0.1 * steepness.max())
        steep = steep[:: 1 + steep.size // 10_000]
        symbols = [channel.symbol for channel in own if channel.derivative.order]
        hessian = np.zeros((steep.size, len(symbols), len(symbols)))
        for row, column in zip(*np.tril_indices(len(symbols)), strict=True):
            entry = partial(partial(density, symbols[row]), symbols[column])
            hessian[:, row, column] = system.evaluate(values, entry)[steep]
        eigenvalues = np.linalg.eigvalsh(np.nan_to_num(hessian))
        if eigenvalues.min() < -1e-6 * np.abs(eigenvalues).max():
            name, place = (
                system.field_name(field),
                system.place(int(steep[eigenvalues[:, 0].argmin()]), values),
            )
            return Cause(
                f"The flow is ill-posed: the energy is not convex in the gradient of {name} {place}, as with "
                "a strong anisotropy, so the shortest waves grow on any grid.",
                f"Regularise it with a term such as 0.1*lap({system.model.field_names[field]})^2, or weaken "
                "the anisotropy; a fourfold one must stay below 1/15.",
            )
    return None


def _runaway(system: System, values: np.ndarray, reading: Reading, initial: Reading) -> Cause | None:
    if not initial.energy - reading.energy > 1e6 * initial.energy_scale or reading.curvatures[0].min() >= 0:
        return None
    place = system.place(int(system.evaluate(values, system.form.remainder).argmin()), values)
    return Cause(
        f"The energy is falling without bound {place}, so the solution itself seems to blow up.",
        "End the run before then, or add a term that bounds the energy from below.",
    )


def _mobility_contrast(system: System, values: np.ndarray, reading: Reading) -> Cause | None:
    for mobility, (least, _, largest) in zip(system.form.mobilities, reading.mobilities.T, strict=True):
        if largest > CONTRAST * least:
            text, place = (
                system.show(mobility),
                system.place(int(system.evaluate(values, mobility).argmin()), values),
            )
            return Cause(
                f"The mobility {text} ranges from {largest:.3g} down to {least:.3g} {place}, and the solver "
                "cannot follow so wide a range at this resolution.",
                f"Give it a floor, as in max({text}, {largest / 100:.1g}), or use fewer points if they suffice.",
            )
    return None


def _curvature_contrast(system: System, state: State, reading: Reading) -> Cause | None:
    channel = int(reading.curvatures[2].argmax())
    largest = reading.curvatures[2, channel]
    if not largest > CONTRAST * system.bulk_curvature(state, reading):
        return None
    place = system.place(
        int(np.nanargmax(system.evaluate(state.values, system.form.curvatures[channel]))), state.values
    )
    return Cause(
        f"The energy's curvature reaches {largest:.3g} {place}, far above its size elsewhere.",
        "Soften the term that is so stiff there, or round off its corner.",
    )


def _fastest_change(system: System, state: State, reading: Reading) -> Cause:
    """With no better cause, the place where the flow is fastest."""
    rate, values = system.allocate(1, slopes=True), rows((system.fields,), system.grid.size)
    Stages(system, np.zeros((1, 1))).correct(Problem(state, rate, 1.0, reading), None)
    for coefficients, row in zip(rate.coefficients[0], values, strict=True):
        system.space.inverse(coefficients, row)
    what = f"The flow is fastest {system.place(int(np.abs(values).max(axis=0).argmax()), state.values)}."
    if system.form.remainder.has(sympy.Piecewise, sympy.Max, sympy.Min, sympy.sign):
        return Cause(what, "If the energy has a corner there, round it off, as sqrt(u^2 + 1e-4) does abs(u).")
    if len(system.form.coupled_fields) > 1:
        return Cause(
            what, "The solver takes each field alone, so weaken any very stiff term that couples them."
        )
    return Cause(what, "Check the model's stiffest terms there, and that the grid resolves the field.")


def immobile_jump(system: System, values: np.ndarray) -> Cause | None:
    """A jump of a conserved field between two points at which its mobility vanishes.

    Such a jump is never smoothed. If the mobility is positive between the points, the field should move and
    does not; if not, nothing should move, and the jump's ripples make it.
    """
    grid, channels = system.grid, system.form.channels
    for field, mobility in zip(system.varying, system.form.mobilities, strict=True):
        if not system.model.conserved[field] or Channel(field) not in channels:
            continue
        shaped = values[: len(channels)].reshape(-1, *grid.shape)
        own, at_points = (
            shaped[channels.index(Channel(field))],
            system.evaluate(values, mobility).reshape(grid.shape),
        )
        for axis, boundary in enumerate(grid.boundary):
            jumps = np.abs(np.roll(own, -1, axis) - own)
            if boundary != "periodic":
                np.moveaxis(jumps, axis, 0)[-1] = 0
            at_ends = np.maximum(at_points, np.roll(at_points, -1, axis))
            middles = ((shaped + np.roll(shaped, -1, axis + 1)) / 2).reshape(len(channels), -1)
            between = system.evaluate(middles, mobility).reshape(grid.shape)
            large = jumps > 0.25 * np.ptp(own) + 1e-8 * np.abs(own).max()
            stuck = large & (at_ends < 1e-6 * between)
            # Noise jumps everywhere, but is too small to matter.
            sealed = large & (at_ends < 1e-6 * at_points.max()) & (jumps > 10 * np.median(jumps))
            if (stuck | sealed).any():
                return Cause(
                    f"The mobility {system.show(mobility)} vanishes on both sides of a jump of "
                    f"{system.field_name(field)} {system.place(int((stuck | sealed).argmax()), values)}, and a "
                    + (
                        "spectral grid sees none of the mobility in between, so nothing would move."
                        if stuck.any()
                        else "spectral grid would let the jump's ripples leak through."
                    ),
                    "Smooth the initial field's jumps over a few points, as with tanh.",
                )
    return None
