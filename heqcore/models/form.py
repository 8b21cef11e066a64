"""The pointwise part of a quadratized model, and its evaluation inside kernels."""

import functools
from dataclasses import dataclass

import numpy as np
import sympy

from heqcore.kernels import Evaluator, Number, Sums, Value
from heqcore.models.auxiliary import OFFSET
from heqcore.models.channels import POSITIONS, Channel, channels_in, partial


@dataclass(frozen=True)
class Form:
    """The free energy is ½(Φ, LΦ) + ∫ ``remainder``, and the modified energy ½(Φ, LΦ) + ∫ ``density``.

    ``density`` is quadratic in the ``variables``: the channels, then the auxiliary fields with their
    ``definitions``. With a ``scalar`` auxiliary variable there are none, and it stands for the whole
    remainder. ``radicand`` is what the offset A must keep positive, if anything. ``mobilities`` are
    those of the ``varying`` fields, and ``cross_mobilities`` the entries of a matrix between two of them.
    """

    channels: tuple[Channel, ...]
    variables: tuple[sympy.Symbol, ...]
    definitions: tuple[sympy.Expr, ...]
    remainder: sympy.Expr
    density: sympy.Expr
    radicand: sympy.Expr | None
    scalar: bool
    varying: tuple[int, ...]
    mobilities: tuple[sympy.Expr, ...]
    cross_mobilities: tuple[tuple[int, int, sympy.Expr], ...]

    def __hash__(self) -> int:
        return hash(self.remainder)  # Taken at every kernel call; SymPy keeps this one.

    @functools.cached_property
    def axes(self) -> tuple[int, ...]:
        """The axes whose coordinate appears."""
        parts = (self.remainder, self.density, *self.definitions, *self.mobility_entries.values())
        return tuple(axis for axis, x in enumerate(POSITIONS) if any(part.has(x) for part in parts))

    @functools.cached_property
    def mobility_entries(self) -> dict[tuple[int, int], sympy.Expr]:
        """The mobility between each pair of varying fields that has one."""
        entries = {(field, field): m for field, m in zip(self.varying, self.mobilities, strict=True)}
        return entries | {pair: m for i, j, m in self.cross_mobilities for pair in ((i, j), (j, i))}

    @functools.cached_property
    def mobility_channels(self) -> list[Channel]:
        return channels_in(*self.mobility_entries.values())

    def mobility_pairs(self, fields: tuple[int, ...]) -> list[tuple[int, int]]:
        """The upper triangle of those entries, between these ``fields``."""
        return [(i, j) for i, j in self.mobility_entries if i <= j and i in fields]

    def at_site(self, values: np.ndarray, positions: np.ndarray, traced: Value) -> Evaluator:
        """Evaluates mobilities on the ``values`` of their channels, in the kernel of a ``traced`` value."""
        symbols = [*(c.symbol for c in self.mobility_channels), *(POSITIONS[axis] for axis in self.axes)]
        return Evaluator({sympy.Dummy(): traced} | dict(zip(symbols, [*values, *positions], strict=True)))

    @functools.cached_property
    def jacobian(self) -> list[dict[int, sympy.Expr]]:
        """For each definition, its nonzero derivatives by the index of the variable."""
        return [
            {index: partial(g, variable) for index, variable in enumerate(self.variables) if g.has(variable)}
            for g in self.definitions
        ]

    @functools.cached_property
    def gradient(self) -> list[sympy.Expr]:
        return [partial(self.remainder if self.scalar else self.density, v) for v in self.variables]

    @functools.cached_property
    def forces(self) -> list[sympy.Expr]:
        """The remainder's derivative in each channel."""
        return [partial(self.remainder, channel.symbol) for channel in self.channels]

    @functools.cached_property
    def curvatures(self) -> list[sympy.Expr]:
        """The remainder's second derivative in each channel."""
        return [partial(force, c.symbol) for force, c in zip(self.forces, self.channels, strict=True)]

    @functools.cached_property
    def coupled_channels(self) -> frozenset[Channel]:
        """Those with a mixed second derivative, which can cancel any of their own curvature."""
        pairs = zip(self.forces, self.channels, strict=True)
        return frozenset(channel for force, channel in pairs if set(channels_in(force)) - {channel})

    @functools.cached_property
    def frozen_curvatures(self) -> list[sympy.Expr]:
        """The same for a linear scheme, which freezes the derivatives of the definitions."""
        return [
            partial(partial(self.density, channel.symbol), channel.symbol)
            + sum(row.get(index, 0) ** 2 for row in self.jacobian)
            for index, channel in enumerate(self.channels)
        ]


class Point:
    """A form at the point that a kernel is tracing.

    Its arrays hold traced values. ``values``, ``base`` and ``frozen`` have one for each variable, and
    ``slopes`` a row of channels for each stage of the matrix ``a``.
    """

    def __init__(self, form: Form, positions: np.ndarray, offset: Number) -> None:
        self.form = form
        self._fixed = {OFFSET: offset} | {POSITIONS[a]: x for a, x in zip(form.axes, positions, strict=True)}

    def at(self, values: np.ndarray | list[Value]) -> Evaluator:
        """Evaluates expressions where the leading variables have these values."""
        return Evaluator(self._fixed | dict(zip(self.form.variables, values, strict=False)))

    def consistent(self, channels: np.ndarray) -> list[Value]:
        """The channels, followed by the auxiliary variables as they are defined."""
        values = list(channels[: len(self.form.channels)])
        for definition in self.form.definitions:
            values.append(self.at(values)(definition))
        return values

    def all_slopes(
        self, base: np.ndarray, slopes: np.ndarray, frozen: np.ndarray | None, a: np.ndarray
    ) -> np.ndarray:
        """The slopes of every variable at each stage, from those of the channels: q' = ∇g · Ψ'.

        ∇g is taken at the stage values, base + a × slopes, or at ``frozen`` if that is given.
        """
        for row in self.form.jacobian:
            values = base[: slopes.shape[1]] + a @ slopes
            column = np.empty((len(slopes), 1), dtype=object)
            for stage, slope in enumerate(slopes):
                at = self.at(values[stage] if frozen is None else frozen)
                column[stage] = sum(at(derivative) * slope[index] for index, derivative in row.items())
            slopes = np.hstack([slopes, column])
        return slopes

    def potentials(self, values: np.ndarray, frozen: np.ndarray | None) -> list[Value]:
        """The modified density's total derivative in each channel: the paper's q ∂g/∂Φ and its like.

        For a scalar auxiliary variable it is the remainder's, still to be scaled.
        """
        form = self.form
        at, linearised = self.at(values), self.at(values if frozen is None else frozen)
        if form.scalar:
            # This is 0, or NaN outside the energy's domain, where the derivative may well be finite.
            outside = linearised(form.remainder) - linearised(form.remainder)
            return [linearised(derivative) + outside for derivative in form.gradient]
        totals = [at(derivative) for derivative in form.gradient]
        for row in reversed(form.jacobian):
            weight = totals.pop()
            for index, derivative in row.items():
                totals[index] = totals[index] + weight * linearised(derivative)
        return totals

    def scalar_sums(
        self, base: np.ndarray, slopes: np.ndarray, frozen: np.ndarray | None, a: np.ndarray
    ) -> Sums:
        """For a scalar auxiliary variable, the remainder f and its slope ∇f · K at each stage."""
        if not self.form.scalar:
            return {}
        stages = [self.at(values if frozen is None else frozen) for values in base + a @ slopes]
        return {
            "stage_remainders": [at(self.form.remainder) for at in stages],
            "stage_changes": [
                sum(at(derivative) * part for derivative, part in zip(self.form.gradient, slope, strict=True))
                for at, slope in zip(stages, slopes, strict=True)
            ],
        }
