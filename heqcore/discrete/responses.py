"""The second pass of an evaluation, for the terms that use μ, the rates, the inflows or a late unknown."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any

import numpy as np
import sympy

from heqcore.discrete.roots import Roots
from heqcore.discrete.sources import Sources
from heqcore.discrete.system import System
from heqcore.kernels import Axes, Call, Evaluator, Kernel, Max, Operation, Sums, finite_or, perform
from heqcore.models.channels import MU, RATE, Mean, means_behind, symbols_in
from heqcore.models.feedback import inflow_symbol, on_numbers, rates_behind
from heqcore.models.form import Form
from heqcore.models.point import PerStageUniform, Point

Late = Annotated[np.ndarray, Axes("stage", "late_number")]


def _evaluator(form: Form, values: np.ndarray, positions: np.ndarray, uniforms: Any, late: Any) -> Evaluator:
    assert form.feedback
    at = Point(form, positions, 0.0, uniforms).at(values[: len(form.channels)])
    symbols = *(channel.symbol for channel in form.responses), *form.feedback.symbols
    at.known.update(zip(symbols, (*values[len(form.channels) :], *late), strict=True))
    return at


@Kernel
def _evaluate(
    out: Annotated[np.ndarray, Axes("stage", "expression", "point")] | None,
    values: Annotated[np.ndarray, Axes("stage", "value", "point")],
    positions: Annotated[np.ndarray, Axes("coordinate", "point")],
    *,
    form: Form,
    uniforms: PerStageUniform,
    late: Late,
    expressions: tuple[sympy.Expr, ...],
) -> Sums:
    """Write the expressions, or else sum them."""
    stages = (_evaluator(form, v, positions, *rest) for v, *rest in zip(values, uniforms, late, strict=True))
    found = [list(map(at, expressions)) for at in stages]
    if out is None:
        return {"totals": found}
    out[...] = found
    return {}


@Kernel
def _in_cells(
    out: Annotated[np.ndarray, Axes("stage", "expression", "point")],
    values: Annotated[np.ndarray, Axes("stage", "value", "block", "point")],
    positions: Annotated[np.ndarray, Axes("coordinate", "block", "point")],
    *,
    form: Form,
    uniforms: PerStageUniform,
    late: Late,
    expressions: tuple[sympy.Expr, ...],
) -> Sums:
    for row, own, *rest in zip(out, values, uniforms, late, strict=True):
        blocks = [_evaluator(form, v, p, *rest) for v, p in zip(own.T, positions.T, strict=True)]
        row[...] = [finite_or(sum(at(e) for at in blocks) / len(blocks), 0.0) for e in expressions]
    return {"totals": abs(out[-1]), "largest": Max(abs(out[-1]))}


class Responses:
    """Whoever evaluates μ fills in the ``channels`` at each stage. The ``numbers`` are the late symbols'."""

    def __init__(
        self,
        system: System,
        sources: Sources,
        potentials: np.ndarray,
        drains: np.ndarray,
        uniforms: np.ndarray,
    ) -> None:
        """``drains`` has the coefficients of −Gμ, from which the sources are to be taken."""
        form, space, device, stages = system.form, system.space, system.device, len(potentials)
        feedback = form.feedback
        assert feedback
        self._system, self._feedback, self._drains, self._uniforms = system, feedback, drains, uniforms
        self._values = device.rows((stages, len(form.channels) + len(form.responses)), space.points)
        self.channels, self.numbers = (
            self._values[:, : len(form.channels)],
            np.zeros((stages, len(feedback.symbols))),
        )
        self.rates, self._unfed = device.rows((2, stages, system.fields), space.size)
        """The coefficients of what ``rate`` stands for."""
        count = len(feedback.unknowns)
        known = system.constants.unknowns
        self.roots = (
            Roots(self.numbers[:, :count], known[:, len(form.unknowns) :])
            if known is not None and count
            else None
        )
        self._keywords: dict[str, Any] = {
            "form": form,
            "uniforms": uniforms,
            "late": self.numbers,
            "device": device,
        }
        self._fill: dict[int, list[Operation]] = {MU: [], RATE: []}
        for row, (index, derivative) in enumerate(form.responses, len(form.channels)):
            kind, source = (RATE, self.rates) if index >= RATE else (MU, potentials)
            self._fill[kind] += space.bind_inverse(
                source[:, index - kind], self._values[:, row], space.of_field(index, derivative)
            )
        gaps, self._symbols = tuple(unknown.gap for unknown in feedback.unknowns), feedback.symbols
        self._gaps_of = on_numbers(gaps, (*self._symbols, *form.uniforms))
        self._gaps_use_rates = bool(rates_behind(feedback.means, *gaps))
        self._inflows = {inflow_symbol(field): field for field in range(system.fields)}
        metered = [
            self._inflows[m.symbol] for m in means_behind(feedback.means, *gaps) if m.symbol in self._inflows
        ]
        self._gaps_use_inflows = bool(metered)
        self.steered = sorted({*metered, *rates_behind(feedback.means, *gaps)})
        """The fields whose rates or inflows the unknowns' equations use."""
        self._fed, self._gains = np.zeros((2, stages, system.fields))
        """The totals of the rates by their formulas, and what is added to each inflow."""
        self._feeding = self._bind_means(means_behind(feedback.means, *form.drives))
        if form.drives:
            self._feeding.append(self._bind(sources.values, form.drives).run)
        self._feeding += [partial(device.copy, drains, self._unfed), *sources.bind(drains, potentials)]
        self._gap_means = self._bind_means(means_behind(feedback.means, *gaps))
        self.all_means = self._fill[RATE] + self._bind_means(feedback.means[::-1])
        self._slopes: tuple[np.ndarray, float] | None = None

    def _bind(self, out: np.ndarray | None, expressions: Sequence[sympy.Expr]) -> Call:
        arrays, volumes = (out, self._values, self._system.positions), self._system.space.source_volumes
        return _evaluate.bind(*arrays, weighted_by=volumes, expressions=tuple(expressions), **self._keywords)

    def bind_in_cells(self, out: np.ndarray, expressions: tuple[sympy.Expr, ...]) -> Call:
        """At each stage as last evaluated, and 0 where they are not finite. It measures the last's sizes."""
        blocks = self._system.space.blocks
        arrays = out, blocks(self._values), blocks(self._system.positions)
        return _in_cells.bind(*arrays, expressions=expressions, **self._keywords)

    def _bind_means(self, outer_first: Sequence[Mean]) -> list[Operation]:
        operations, left = list[Operation](), list(outer_first)
        while left:
            ready = [m for m in left if symbols_in(m.density).isdisjoint(other.symbol for other in left)]
            left = [mean for mean in left if mean not in ready]
            operations.append(partial(self._average, ready, self._bind(None, [m.density for m in ready])))
        return operations

    def _average(self, means: list[Mean], call: Call) -> None:
        call.run()
        space = self._system.space
        for (symbol, _, extensive), total in zip(means, call.results["totals"].T, strict=True):
            gain = self._gains[:, self._inflows[symbol]] if symbol in self._inflows else 0.0
            value = space.average(total) * (space.volume if extensive else 1.0) + gain
            self.numbers[:, self._symbols.index(symbol)] = value

    def evaluate(self, slopes: np.ndarray | None, dt: float) -> None:
        """Solve for the unknowns, and take the sources off the drains.

        Within a step, a rate is its ``slopes`` over Δt. That has the same solution as its formula, whose
        stiffness would pass to the field that it feeds.
        """
        self._system.device.copy(self._unfed, self._drains)
        self._slopes = (slopes, dt) if slopes is not None and self._feedback.by_slopes else None
        perform(self._fill[MU])
        if self.roots:
            self.roots.solve(self._present_gaps)
        if not self._gaps_use_rates:
            self.feed()

    def feed(self) -> None:
        """The same for the present unknowns."""
        device, uses_rates = self._system.device, bool(self._fill[RATE])
        for index in range(self._feedback.passes if uses_rates and not self._slopes else 1):
            if uses_rates:
                source, scale = self._slopes or (self._drains if index else self._unfed, -1.0)
                device.map(np.divide, self.rates, source, scale)
                perform(self._fill[RATE])
            perform(self._feeding)
        if self._gaps_use_inflows:
            self._fed = -self._totals(self._drains)

    def _present_gaps(self) -> np.ndarray:
        if self._gaps_use_rates:
            self.feed()
            self._system.device.map(np.divide, self.rates, self._drains, -1.0)
        return self._gaps()

    def _gaps(self) -> np.ndarray:
        perform(self._fill[RATE] * self._gaps_use_rates + self._gap_means)
        return self._gaps_of(np.hstack([self.numbers, self._uniforms]))

    def _totals(self, coefficients: np.ndarray) -> np.ndarray:
        """The integral of each of the model's fields, at each stage."""
        space = self._system.space
        return space.volume * self._system.in_model_basis(space.means(coefficients).T).T

    def gaps_at_rates(self) -> np.ndarray:
        """The equations' gaps if the fields had these ``rates``.

        What they gain beyond their formulas comes through the walls. So a current fixes the mass, however
        stiff the wall.
        """
        if self._gaps_use_inflows:
            self._gains[...] = self._totals(self.rates) - self._fed
        gaps = self._gaps()
        self._gains.fill(0)
        return gaps
