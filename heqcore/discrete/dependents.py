"""What follows from the channels and the time, and must be known before a form can be evaluated.

These are a model's means, its eliminated fields, and the unknowns that are not late. The solver does not
iterate on them: they are found anew, by a few passes over the points, wherever the channels have changed.

The time and the means are the same at all points. They stand only under the root variable, whose slope has
their share, so the energy laws stay exact.
"""

from typing import Any

import numpy as np

from heqcore.discrete.arrays import Eliminated, Positions, StageChannels, StageMatrix, Values
from heqcore.discrete.roots import Roots
from heqcore.kernels import Kernel, Max, Number, Sums, larger, smaller, where_less
from heqcore.models.channels import channels_in, partial, symbols_in
from heqcore.models.domain import rooms_of_eliminated
from heqcore.models.feedback import on_numbers
from heqcore.models.form import Form
from heqcore.models.point import StagePoints, StageUniforms
from heqcore.space.interface import Space

MAX_NEWTON_STEPS = 200
# After a Newton step of this relative size, only round-off is left.
LAST_STEP = 1e-8
# A Newton step leaves at least this share of the room to the edge of a logarithm's domain.
KEPT_ROOM = 0.1


@Kernel
def _mean_sums(
    base: Values,
    slopes: StageChannels | None,
    frozen: Values | None,
    eliminated: Eliminated | None,
    positions: Positions,
    *,
    form: Form,
    offset: Number,
    a: StageMatrix,
    at_stages: StageUniforms,
    weights: bool,
) -> Sums:
    stages = StagePoints(form, (base, slopes, frozen, eliminated, positions), offset, a, at_stages)
    if weights:
        potentials = map(stages.potentials, range(len(a)))
        return {"weights": [[totals[mean.symbol] for mean in form.means] for totals in potentials]}
    return {
        "values": [[at(mean.density) for mean in form.means] for at in stages.linearised],
        "slopes": np.array([stages.slopes_of(row) for row in form.mean_jacobian], object).T,
    }


@Kernel
def _newton_step(
    base: Values,
    slopes: StageChannels | None,
    frozen: Values | None,
    eliminated: Eliminated,
    positions: Positions,
    *,
    form: Form,
    offset: Number,
    a: StageMatrix,
    at_stages: StageUniforms,
) -> Sums:
    def evaluators(values: np.ndarray) -> list[Any]:
        return StagePoints(form, (base, slopes, frozen, values, positions), offset, a, at_stages).linearised

    before = evaluators(eliminated)
    steps = np.array([[at(step) for step in form.elimination.newton_step] for at in before], object)
    excess = larger(*(abs(steps) - LAST_STEP * abs(eliminated) - 1e-30).flat)
    for step, here, there in zip(steps, before, evaluators(eliminated + steps), strict=True):
        losses = [1 - there(room) / here(room) for room in rooms_of_eliminated(form)]
        excess = larger(excess, *(abs(loss) - LAST_STEP for loss in losses))
        step *= smaller(
            1.0, *(where_less(1 - KEPT_ROOM, loss, (1 - KEPT_ROOM) / loss, 1.0) for loss in losses)
        )
    eliminated[...] = eliminated + steps
    # A maximum passes over NaN, and a sum does not.
    return {"excess": Max(excess), "total": steps.sum()}


class Dependents:
    """The ``uniforms`` and the ``eliminated`` fields at each of some stages."""

    def __init__(
        self, form: Form, space: Space, positions: np.ndarray, stages: int, known: Any = None
    ) -> None:
        """The unknowns are solved for from the values and scales that are ``known``."""
        self._form, self._space, self._positions = form, space, positions
        self.uniforms = StageUniforms(*np.zeros((3, stages, len(form.uniforms))))
        self.eliminated = (
            space.device.rows((stages, len(form.eliminated)), space.points) if form.eliminated else None
        )
        self._unknowns = columns = slice(len(form.means), len(form.means) + len(form.unknowns))
        self.roots = (
            Roots(self.uniforms.values[:, columns], known[:, : len(form.unknowns)]) if form.unknowns else None
        )
        self._gaps = tuple(unknown.gap for unknown in form.unknowns)
        self._gradients = tuple(partial(gap, symbol) for gap in self._gaps for symbol in form.uniforms)
        self._factors = (
            np.array([space.volume if mean.extensive else 1.0 for mean in form.means]) / space.points
        )
        depths: dict[Any, int] = {}
        for mean in form.means:
            depths[mean.symbol] = 1 + max((depths.get(s, 0) for s in symbols_in(mean.density)), default=0)
        self._passes = max(depths.values(), default=0)
        """One for each mean that lies within another."""
        self.held_weights: Any = None
        """If given, these stand in for the ``wanted_weights`` of the penalised means."""
        self.wanted_weights = np.zeros((stages, len(form.penalised)))
        self._weighted = any(mean.symbol in form.energy_uniforms for mean in form.means)
        averaged = channels_in(*(mean.density for mean in form.means))
        self._averages_eliminated = any(channel.field in form.eliminated for channel in averaged)

    def set_times(self, times: np.ndarray | float, dt: float) -> None:
        if self._form.timed:
            self.uniforms.values[:, -1], self.uniforms.slopes[:, -1] = times, dt

    def guess(self, values: np.ndarray) -> None:
        """Start Newton's method from the eliminated fields among these values, and the known unknowns."""
        if self.roots:
            self.roots.restart()
            self.uniforms.slopes[:, self._unknowns] = 0
        if self.eliminated is not None:
            for index, row in enumerate(self._form.eliminated_rows):
                self._space.device.copy(self.eliminated[:, index], values[row])

    def update(
        self, arrays: tuple[Any, Any, Any], a: np.ndarray, offset: np.ndarray, eliminate: bool = True
    ) -> None:
        """At the stages of ``arrays``: the values of the base, and any slopes and frozen state."""
        arguments = (*arrays, self.eliminated, self._positions)
        keywords: dict[str, Any] = {"form": self._form, "offset": offset, "a": a, "at_stages": self.uniforms}
        keywords["device"], volumes = self._space.device, self._space.point_volumes

        def average(weights: bool) -> None:
            for _ in range(self._passes):
                for name, sums in _mean_sums(
                    *arguments, weights=weights, weighted_by=volumes, **keywords
                ).items():
                    getattr(self.uniforms, name)[:, : len(self._factors)] = self._factors * sums
                if weights and self.held_weights is not None:
                    self.wanted_weights[...] = self.uniforms.weights[:, self._form.penalised]
                    self.uniforms.weights[:, self._form.penalised] = self.held_weights

        def gaps() -> np.ndarray:
            average(weights=False)
            return on_numbers(self._gaps, self._form.uniforms)(self.uniforms.values)

        if self.roots:
            self.roots.solve(gaps)
        if self.roots and arrays[1] is not None:  # Their slopes keep the gaps at 0.
            gradients = on_numbers(self._gradients, self._form.uniforms)(self.uniforms.values)
            changes = np.einsum(
                "sgu,su->sg", gradients.reshape(len(a), len(self._gaps), -1), self.uniforms.slopes
            )
            self.uniforms.slopes[:, self._unknowns] += self.roots.step_for(changes)
        if not self.roots or arrays[1] is not None:
            average(weights=False)
        if self.eliminated is not None and eliminate:
            for _ in range(MAX_NEWTON_STEPS):
                sums = _newton_step(*arguments, **keywords)
                if not (sums["excess"] > 0 and np.isfinite(sums["total"])):
                    break
            else:
                self._space.device.copy(self.eliminated, np.nan)
            if self._averages_eliminated:
                average(weights=False)
        if self._weighted and arrays[1] is not None:
            average(weights=True)
