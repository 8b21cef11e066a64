"""A form's evaluation inside kernels, at the point that is being traced."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import sympy

from heqcore.kernels import Axes, Evaluator, Number, Record, Sums, Value
from heqcore.models.auxiliary import OFFSET
from heqcore.models.channels import TIME
from heqcore.models.form import Form

PerUniform = Annotated[np.ndarray, Axes("uniform")]
PerStageUniform = Annotated[np.ndarray, Axes("stage", "uniform")]


@dataclass(frozen=True, eq=False)
class StageUniforms(Record):
    """The means and the time at each stage. A *weight* is the modified energy's derivative in a mean."""

    values: PerStageUniform
    slopes: PerStageUniform
    weights: PerStageUniform


class Point:
    """One state. Its ``values`` have a traced value for each variable."""

    def __init__(self, form: Form, positions: np.ndarray, offset: Number, uniforms: PerUniform) -> None:
        self.form = form
        symbols = (OFFSET, *form.coordinates, *form.uniforms)
        self._fixed = dict(zip(symbols, (offset, *positions, *uniforms), strict=True))

    def at(self, values: np.ndarray | list[Value]) -> Evaluator:
        """Evaluates expressions where the leading variables have these values."""
        return Evaluator(self._fixed | dict(zip(self.form.variables, values, strict=False)))

    def at_site(self, values: np.ndarray) -> Evaluator:
        """Evaluates mobilities on the values of their own channels."""
        symbols = (channel.symbol for channel in self.form.mobility_channels)
        return Evaluator(self._fixed | dict(zip(symbols, values, strict=True)))

    def consistent(self, channels: np.ndarray) -> list[Value]:
        """The channels, followed by the auxiliary variables as they are defined."""
        form, values = self.form, list(channels[: len(self.form.channels)])
        at = self.at(values)
        for variable, definition in zip(form.variables[len(values) :], form.definitions, strict=True):
            at.known[variable] = at(definition)
        return [at.known[variable] for variable in form.variables]


class StagePoints:
    """The stages base + a × slopes of a step, given a row of the channels' slopes for each.

    The auxiliary variables have the slopes q' = ∇g · Ψ'. There ∇g is ``linearised`` at the stage, or at
    ``frozen`` if that is given. ``eliminated`` has the values of those fields there.
    """

    def __init__(
        self,
        form: Form,
        arrays: Sequence[Any],
        offset: Number,
        a: np.ndarray,
        uniforms: StageUniforms,
    ) -> None:
        """``arrays`` are the base, any slopes, ``frozen`` and ``eliminated``, and the positions."""
        base, slopes, frozen, eliminated, positions = arrays
        self.form, self._uniforms, count = form, uniforms, len(form.channels)
        slopes = np.zeros((len(a), count), object) if slopes is None else slopes
        self.points = [Point(form, positions, offset, values) for values in uniforms.values]
        channels = base[:count] + a @ slopes
        fixed = None if frozen is None else np.array([frozen] * len(a))
        for values in () if eliminated is None else (channels, fixed):
            if values is not None:
                values[:, form.eliminated_rows] = eliminated
        self.at = [point.at(values) for point, values in zip(self.points, channels, strict=True)]
        self.linearised = self.at if fixed is None else list(map(Point.at, self.points, fixed))
        symbols = (*form.variables[:count], *form.uniforms)
        self._slopes = [
            dict(zip(symbols, (*own, *shared), strict=True))
            for own, shared in zip(slopes, uniforms.slopes, strict=True)
        ]
        for variable, row, start in zip(form.variables[count:], form.jacobian, base[count:], strict=True):
            column = np.array(self.slopes_of(row), object)
            for stage, value in enumerate(start + a @ column):
                self.at[stage].known[variable], self._slopes[stage][variable] = value, column[stage]

    def slopes_of(self, gradient: dict[sympy.Symbol, sympy.Expr]) -> list[Any]:
        """At each stage, by the chain rule."""
        return [
            sum(at(derivative) * slopes[symbol] for symbol, derivative in gradient.items())
            for at, slopes in zip(self.linearised, self._slopes, strict=True)
        ]

    @property
    def slopes(self) -> np.ndarray:
        """Of every variable at each stage."""
        return np.array([[slopes[v] for v in self.form.variables] for slopes in self._slopes], object)

    def potentials(self, stage: int) -> dict[sympy.Symbol, Any]:
        """The modified density's total derivative in each channel and uniform: the paper's q ∂g/∂Φ.

        For a scalar auxiliary variable it is the remainder's, still to be scaled.
        """
        form, at, linearised = self.form, self.at[stage], self.linearised[stage]
        totals: dict[sympy.Symbol, Any] = dict.fromkeys((*form.variables, *form.uniforms), 0.0)
        if form.scalar:
            # This is 0, or NaN outside the energy's domain, where the derivative may well be finite.
            outside = linearised(form.remainder) - linearised(form.remainder)
            totals |= {symbol: linearised(part) + outside for symbol, part in form.gradient.items()}
        else:
            totals |= {symbol: at(part) for symbol, part in form.gradient.items()}

        def pull_back(weight: Any, row: dict[sympy.Symbol, sympy.Expr]) -> None:
            for symbol, derivative in row.items():
                totals[symbol] = totals[symbol] + weight * linearised(derivative)

        for variable, row in zip(reversed(form.variables), reversed(form.jacobian), strict=False):
            pull_back(totals[variable], row)
        for index, mean in enumerate(form.means):
            if mean.symbol in form.energy_uniforms:
                pull_back(self._uniforms.weights[stage, index], form.mean_jacobian[index])
        return totals

    def scalar_sums(self) -> Sums:
        """For a scalar auxiliary variable, the remainder f and its slope ∇f · K at each stage."""
        if not self.form.scalar:
            return {}
        return {
            "stage_remainders": [at(self.form.remainder) for at in self.linearised],
            "stage_changes": self.slopes_of(self.form.gradient),
        }

    def power_sums(self) -> Sums:
        """At each stage, the modified density's derivative in the time, and its change with the unknowns."""
        sums: dict[str, Any] = {}
        each = [self.potentials(stage) for stage in range(len(self.at) * bool(self.form.working_uniforms))]
        if TIME in self.form.energy_uniforms:
            sums["powers"] = [totals[TIME] for totals in each]
        if unknowns := [symbol for symbol in self.form.working_uniforms if symbol != TIME]:
            pairs = zip(each, self._slopes, strict=True)
            sums["loading"] = [sum(totals[u] * slopes[u] for u in unknowns) for totals, slopes in pairs]
        return sums
