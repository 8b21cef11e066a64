"""The stage equations with constant coefficients, which a Fourier transform makes diagonal.

Their Jacobian at one mode is I + z a, with z = Δt |G| (L + σ), where the shift σ stands in for the curvature
of the pointwise energy. As in a simplified Newton iteration, it is inverted through a transformation of the
tableau (Hairer and Wanner, Solving Ordinary Differential Equations II, Section IV.8).
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from heqcore.discrete.arrays import PerChannel, PerField, PerStage, StageMatrix
from heqcore.discrete.spectral import SpectralOperators, Symbols
from heqcore.discrete.system import System
from heqcore.kernels import Number, Record, Value, maximum
from heqcore.models.channels import Channel
from heqcore.solvers.stages import Problem
from heqcore.space import IDENTITY


@dataclass(frozen=True, eq=False)
class Stiffness(Record):
    """The constants in z."""

    channels: tuple[Channel, ...]
    rates: PerField
    """Δt times the mobility."""
    shifts: PerChannel
    least: Number
    """z stays above this, away from the poles of (I + z a)⁻¹."""

    def at(self, symbols: Symbols) -> list[Value]:
        """Each field's z, at the mode that a kernel is tracing."""
        shifted, squares = list(symbols.linear), iter(symbols.squared_derivatives)
        for (field, derivative), shift in zip(self.channels, self.shifts, strict=True):
            shifted[field] = shifted[field] + (shift if derivative == IDENTITY else shift * next(squares))
        factors = zip(self.rates, symbols.conductance, shifted, strict=True)
        return [maximum(rate * conductance * symbol, self.least) for rate, conductance, symbol in factors]


@dataclass(frozen=True, eq=False)
class SchurForm(Record):
    """The real Schur form a = Q T Qᵀ, with T block upper triangular.

    Unlike a matrix of eigenvectors, Q is orthogonal for every tableau, however high its order.
    """

    triangle: StageMatrix
    rotation: StageMatrix
    blocks: tuple[int, ...]
    """The sizes of T's diagonal blocks."""
    radius: Number
    """The spectral radius of a."""

    @classmethod
    def of(cls, a: np.ndarray) -> "SchurForm":
        triangle, rotation = scipy.linalg.schur(a, output="real")
        starts = [row for row in range(len(a)) if row == 0 or triangle[row, row - 1] == 0]
        blocks = tuple(int(size) for size in np.diff([*starts, len(a)]))
        return cls(triangle.copy(), rotation.copy(), blocks, float(np.abs(np.linalg.eigvals(a)).max()))

    def solve_shifted(self, right: PerStage, z: Value) -> PerStage:
        """(I + z a)⁻¹ ``right`` at one mode, by back substitution."""
        triangle, x = self.triangle, self.rotation.T @ right
        end = len(x)
        for size in reversed(self.blocks):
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
        return self.rotation @ x


class FourierPreconditioner:
    """The ``assumed`` stiffness, which preconditions, and that of the ``softest`` point, which checks it.

    ``tune`` changes both in place, so that bound kernels follow them.
    """

    def __init__(self, system: System, operators: SpectralOperators, a: np.ndarray) -> None:
        self._system, form = system, system.form
        self.schur = SchurForm.of(a)
        self.assumed, self.softest = (
            Stiffness(form.channels, np.zeros(system.fields), np.zeros(len(form.channels)), least)
            for least in (-0.5 / max(float(self.schur.radius), 0.1), 0.0)
        )
        self._tuned: Problem | None = None

        # The softest point has only the stiffness that no motion can escape. The curvature of a logarithm
        # can fall by decades within a step. Cross terms can cancel a channel's curvature, with the part
        # that L holds; those of a derivative can cancel all of L.
        self._surely_stiff = np.ones(system.fields, bool)
        self._surest_shifts = np.full(len(form.channels), np.inf if system.derivation.polynomial else 0.0)
        for channel in form.coupled_channels:
            self._surely_stiff[channel.field] &= channel.derivative == IDENTITY
            self._surest_shifts[form.channels.index(channel)] = -operators.symbols.linear[channel.field, 0]

    def tune(self, problem: Problem) -> None:
        if problem is self._tuned:
            return
        self._tuned, system, assumed, softest = problem, self._system, self.assumed, self.softest
        least, mean, _ = problem.curvatures
        assumed.shifts[:] = mean if problem.shifts is None else problem.shifts
        np.minimum(least, self._surest_shifts, out=softest.shifts)
        np.multiply(system.mobilities, problem.dt, assumed.rates)
        np.multiply(assumed.rates, self._surely_stiff, softest.rates)
        if system.varying:
            softest.rates[:] = problem.dt * self._surely_stiff * system.mobilities_of(problem.reading)[0]
            # Midway between the mean and the largest mobility
            assumed.rates[system.varying] = problem.dt * problem.reading.mobilities[1:].mean(axis=0)
