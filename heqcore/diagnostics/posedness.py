"""Flows that no step is small enough for: those that are ill-posed, and those that the grid cannot hold."""

import functools
from typing import NamedTuple

import numpy as np
import sympy

from heqcore.discrete.state import Reading
from heqcore.discrete.system import System
from heqcore.models.channels import Channel, channels_in, partial

# A mobility has vanished where it is below this share of another.
VANISHED = 1e-6
# It has a jump where it is below this share of its neighbour's.
JUMP = 1e-3
FINITE_VOLUMES = "Set grid.method to finite_volume."


class Cause(NamedTuple):
    """Why a run fails and where, and what to do about it: whole sentences, or empty."""

    what: str
    cure: str
    spatial: bool = False
    """Whether it lies with a spectral grid, so that finite volumes may go on."""


def ill_posed(
    system: System, values: np.ndarray, reading: Reading, any_direction: bool = False
) -> Cause | None:
    """A density that is not convex in a field's gradient, with no higher derivative to hold the short waves.

    Such a flow soon leaves the directions in which it is ill-posed, and keeps corners in their place. With
    ``any_direction``, the gradient is also turned through those.
    """
    energy, channels = system.derivation.energy, system.form.channels
    for field in range(system.fields):
        slopes = [i for i, c in enumerate(channels) if c.field == field and c.derivative.order == 1]
        if not slopes or reading.fluctuations[field] <= 1e-8 * system.sizes(reading)[field]:
            continue
        if field in system.form.equilibria or system.derivation.mobilities[field].is_zero:  # Nothing grows.
            continue
        hessian = _gradient_hessian(energy.form.remainder + energy.linear_density, field)
        values = system.device.download(values)
        steepness = (values[slopes] ** 2).sum(axis=0)
        steep = np.flatnonzero(steepness >= 0.1 * steepness.max())
        steep = steep[:: 1 + steep.size // 10_000]
        trials = [values]
        if any_direction and len(slopes) > 1:
            trials.append(values.copy())
            directions = np.random.default_rng(0).normal(size=(len(slopes), steep.size))
            trials[1][np.ix_(np.array(slopes), steep)] = directions * np.sqrt(
                steepness[steep] / (directions**2).sum(axis=0)
            )
        for trial in trials if hessian else ():
            entries = np.array([[system.evaluate(trial, entry)[steep] for entry in row] for row in hessian])
            eigenvalues = np.linalg.eigvalsh(np.nan_to_num(entries.T))
            if eigenvalues.min() < -1e-6 * np.abs(eigenvalues).max():
                place = system.place(int(steep[eigenvalues[:, 0].argmin()]), values)
                name = system.model.members[field]
                return Cause(
                    f"The flow is ill-posed: the energy is not convex in the gradient of {name} {place}, as "
                    "with a strong anisotropy, so the shortest waves grow on any grid.",
                    f"Regularise it with a term such as 0.1*lap({name})^2, or weaken the anisotropy; a "
                    "fourfold one must stay below 1/15.",
                )
    return None


@functools.lru_cache(maxsize=64)
def _gradient_hessian(density: sympy.Expr, field: int) -> list[list[sympy.Expr]]:
    """The second derivatives in a field's gradient, or none if the density has a higher derivative of it."""
    own = [channel for channel in channels_in(density) if channel.field == field and channel.derivative.order]
    multiplied = any(c.field == field and c.derivative.is_nonlocal for c in channels_in(density))
    if multiplied or any(channel.derivative.order > 1 for channel in own):
        return []
    forces = [partial(density, channel.symbol) for channel in own]
    return [
        [partial(forces[min(i, j)], own[max(i, j)].symbol) for j in range(len(own))] for i in range(len(own))
    ]


def immobile_jump(system: System, values: np.ndarray) -> Cause | None:
    """A jump of a conserved field between two points at which its mobility vanishes.

    Such a jump is never smoothed. If the mobility is positive between the points, the field should move and
    does not; if not, nothing should move, and the jump's ripples make it.
    """
    if system.space.keeps_tails:
        return None
    grid, channels = system.grid, system.form.channels
    for field, mobility in zip(system.varying, system.form.mobilities, strict=True):
        if not system.model.conserved[field] or Channel(field) not in channels:
            continue
        shaped = system.device.download(values[: len(channels)]).reshape(-1, *grid.shape)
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
            stuck = large & (at_ends < VANISHED * between)
            # Noise jumps everywhere, but is too small to matter.
            sealed = large & (at_ends < VANISHED * at_points.max()) & (jumps > 10 * np.median(jumps))
            if (stuck | sealed).any():
                place = system.place(int((stuck | sealed).argmax()), values)
                outcome = "would let its ripples leak through"
                if stuck.any():
                    outcome = "sees none of the mobility in between, so nothing would move"
                return Cause(
                    f"The mobility {system.model.mobility_text(field)} vanishes on both sides of a jump of "
                    f"{system.field_name(field)} {place}, and a spectral grid {outcome}.",
                    FINITE_VOLUMES,
                    spatial=True,
                )
    return None


def mobility_jump(system: System, values: np.ndarray) -> Cause | None:
    """A conserved field's mobility that falls to almost nothing from one point to the next, as at a wall."""
    for field in system.varying_fields(conserved=True):
        mobility = system.evaluate(values, system.form.mobility_entries[field, field])
        if mobility.min() < JUMP * mobility.max():
            beside = mobility[system.space.mesh.neighbours].max(axis=(0, 1))
            if (jumps := (beside > mobility.max() / 4) & (mobility < JUMP * beside)).any():
                text, place = system.model.mobility_text(field), system.place(int(jumps.argmax()), values)
                what = f"The mobility {text} has a jump {place}, through which ripples would leak."
                return Cause(what, FINITE_VOLUMES, spatial=True)
    return None
