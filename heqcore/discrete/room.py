"""The room that the constant A leaves under a square root, in the model's own units."""

import numpy as np

from heqcore.discrete import measure
from heqcore.discrete.state import Reading, State
from heqcore.discrete.system import System
from heqcore.kernels import HOST
from heqcore.models.polynomials import total

# Less room than this share of the radicand would be lost in its round-off.
LEAST_SHARE = 1e-6
# The moves that are tried, in units of a channel's size
_LADDER = 2.0 ** np.arange(-170, 171)


def make_room(system: System, stack: State, reading: Reading) -> None:
    """Raise A before a radicand nears 0. Each q² rises with it, so the modified energy stays."""
    constants = system.constants
    room = reading.least_radicand + float(constants.offset)
    if system.form.radicand is not None and room < constants.margin / 2:
        constants.margin *= 2
        raise_offset(system, stack, constants.margin - room)


def raise_offset(system: System, stack: State, rise: float) -> None:
    system.constants.offset += rise
    follow_offset(system, stack, rise)


def follow_offset(system: System, stack: State, rise: float) -> None:
    """Keep the modified energy of these states, after A has risen."""
    if rise:
        with system.device.on_host(stack.values[:, -1]) as last_values:
            roots = stack.scalar if system.form.scalar else last_values
            roots[...] = np.copysign(np.sqrt(roots**2 + 2 * rise), roots)


def first_room(system: System, state: State, reading: Reading) -> float:
    """Some times the change of the radicand, if the fields move as far as their model lets one expect."""
    form = system.form
    assert form.radicand is not None
    radicands = system.evaluate(state.values, form.radicand)
    size = np.abs(radicands).max()
    # A mean or the time may change it everywhere at once.
    spread = np.ptp(radicands) + bool(form.energy_uniforms) * size / 2
    channels = system.device.download(state.values[: len(form.channels)])
    curvatures, reaches = _curvatures_and_reaches(system, channels)
    # The curvature in a logarithm's tail would make A so large that it drowned the energy.
    limits = (1e2 if system.space.keeps_tails else 1e6) * np.maximum(curvatures * reaches**2, spread)
    expected = np.minimum(np.abs(reading.curvatures[1]) * reaches**2, limits).max()
    if max(spread, expected) < LEAST_SHARE * size:  # Each point of a sharp start may lie in an equal well.
        expected = (curvatures * np.ptp(channels, axis=1) ** 2).max()
    return float(4 * max(spread, expected, LEAST_SHARE * size)) or 1.0


def _curvatures_and_reaches(system: System, channels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The size of each channel's curvature in the mean state, and how far it may move from there."""
    form, means, count = system.form, channels.mean(axis=1), 1 + 2 * len(_LADDER)
    inner = system.walls.away(np.arange(channels.shape[-1]))
    values, positions = HOST.rows((len(means),), count), HOST.rows((len(system.positions),), count)
    values[...], positions[...] = (
        means[:, None],
        system.device.take(system.positions, inner[[len(inner) // 2]]),
    )
    # What the remainder has lent to L says nothing of how far a field moves.
    lent = {c.symbol**2: system.derivation.energy.stabiliser.get(c.symbol**2, 0) for c in form.channels}
    own = (entry + 2 * value for entry, value in zip(form.curvatures, lent.values(), strict=True))
    out, expressions = HOST.rows((len(means) + 1,), count), (*own, form.remainder + total(lent))
    curvatures, reaches = np.zeros((2, len(means)))
    for row, (channel, size) in enumerate(zip(form.channels, np.abs(channels).max(axis=1), strict=True)):
        moves = (size or 1.0) * _LADDER
        values[row, 1:] += np.append(moves, -moves)
        measure.evaluate_values(
            out, values, positions, form=form, uniforms=system.uniforms, expressions=expressions
        )
        values[row], curvatures[row] = means[row], abs(out[row, 0])
        changed = abs(out[row, 1:] - out[row, 0]) > curvatures[row] / 2
        keeps_mass = system.keeps_mass[channel.field]
        reach = _reach(moves, out[-1, 1:].reshape(2, -1), changed.reshape(2, -1), keeps_mass)
        reaches[row] = np.clip(size, 2 * reach, 8 * reach) if reach else size
    return np.nan_to_num(curvatures, posinf=0.0), reaches


def _reach(moves: np.ndarray, densities: np.ndarray, changed: np.ndarray, keeps_mass: bool) -> float:
    """The longer way, up or down, to the edge of the domain or else to where the curvature has ``changed``.

    Beside a single edge, as in c log c, a field that may gain mass can also go as far as the density's well.
    """
    outside = np.isnan(densities) & ~np.logical_or.accumulate(np.isinf(densities), axis=1)
    steps = []
    for side in range(2):
        found = outside[side] if outside[side].any() else changed[side]
        steps += [found.argmax()] if found.any() else []
        if outside[1 - side].any() and not keeps_mass:
            finite = densities[side][np.logical_and.accumulate(np.isfinite(densities[side]))]
            steps += [finite.argmin()] if finite.size and finite.min() < finite[-1] else []
    return float(moves[max(steps)]) if steps else 0.0
