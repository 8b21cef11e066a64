"""The constant-coefficient part of the stage equations, inverted mode by mode."""

from typing import Any

import numpy as np
import scipy.linalg

from heqcore.kernels import maximum
from heqcore.models.channels import Channel
from heqcore.schemes.system import System
from heqcore.space import IDENTITY


def stiffness(
    channels: tuple[Channel, ...],
    linear: Any,
    conductance: Any,
    gains: Any,
    shifts: Any,
    rates: Any,
    least: Any,
) -> list[Any]:
    """For each field z = Δt |G| (L + σ), where σ stands in for the curvature of the pointwise energy.

    ``rates`` is Δt times the mobility. z stays above ``least``, away from the poles of (I + z a)⁻¹.
    """
    shifted, gain = list(linear), iter(gains)
    for (field, derivative), shift in zip(channels, shifts, strict=True):
        shifted[field] = shifted[field] + (shift if derivative == IDENTITY else shift * next(gain))
    return [
        maximum(rate * g * symbol, least) for rate, g, symbol in zip(rates, conductance, shifted, strict=True)
    ]


def certain_stiffness(system: System) -> tuple[np.ndarray, np.ndarray]:
    """How much stiffness no motion can escape: which fields have any, and the most of each channel's shift.

    The curvature of a logarithm can fall by decades within a step. Cross terms can cancel a channel's
    curvature, with the part that L holds; those of a derivative can cancel all of L.
    """
    form, fields = system.form, np.ones(system.fields, bool)
    shifts = np.full(len(form.channels), np.inf if system.derivation.polynomial else 0.0)
    for channel in form.coupled_channels:
        fields[channel.field] &= channel.derivative == IDENTITY
        shifts[form.channels.index(channel)] = -system.linear[channel.field, 0]
    return fields, shifts


def real_schur(a: np.ndarray) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """a = Q T Qᵀ with T block upper triangular: T, Q and the sizes of the blocks.

    Unlike eigenvectors, Q is orthogonal for every tableau, however high its order.
    """
    triangle, rotation = scipy.linalg.schur(a, output="real")
    starts = [row for row in range(len(a)) if row == 0 or triangle[row, row - 1] == 0]
    return triangle, rotation, tuple(int(size) for size in np.diff([*starts, len(a)]))


def solve_shifted(right: Any, z: Any, triangle: Any, rotation: Any, blocks: tuple[int, ...]) -> Any:
    """(I + z a)⁻¹ ``right`` at one mode, by back substitution."""
    x = rotation.T @ right
    end = len(x)
    for size in reversed(blocks):
        i, j = end - size, end - 1
        known = [x[row] - z * sum(triangle[row, end:] * x[end:]) for row in range(i, end)]
        first, last = 1 + z * triangle[i, i], 1 + z * triangle[j, j]
        if size == 1:
            x[i] = known[0] / first
        else:
            upper, lower = z * triangle[i, j], z * triangle[j, i]
            scale = 1 / (first * last - upper * lower)
            x[i] = scale * (last * known[0] - upper * known[1])
            x[j] = scale * (first * known[1] - lower * known[0])
        end = i
    return rotation @ x
