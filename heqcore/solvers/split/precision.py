"""When single precision is enough for a whole solve."""

import functools
import math
from collections.abc import Iterable

import numpy as np
import sympy

from heqcore.discrete.arrays import Positions, StageChannels, Values
from heqcore.discrete.system import System
from heqcore.kernels import HOST, Kernel, Number, Operation, Sums
from heqcore.models.form import Form
from heqcore.models.point import StageUniforms
from heqcore.models.polynomials import degree
from heqcore.solvers.split.points import potential_changes
from heqcore.solvers.stages import Problem

# Numbers within this factor of 1 leave room in single precision for their products, three at a time.
RANGE = 1e10
# Δt M and |k|² are only multiplied by each other. In metres and seconds they need this range.
WHOLE_RANGE = 1e35
# The round-off of the force is at least this share of the motion times the curvature.
NOISE = 2e-7
# The share of that noise which falls on interfaces that slide, where the stiffness z amplifies it.
ON_INTERFACES = 0.02
# The noise may be this share of the error that a solve may have.
SHARE_OF_TARGET = 0.1
# It is measured at so many points.
SAMPLES = 128


def _in_range(numbers: Iterable[float], factor: float = RANGE) -> bool:
    return all(1 / factor < abs(number) < factor for number in numbers)


@Kernel
def _force_changes(
    out: StageChannels,
    moves: StageChannels,
    base: Values,
    positions: Positions,
    *,
    form: Form,
    offset: Number,
) -> None:
    no_uniforms = StageUniforms(*np.zeros((3, 1, 0)))
    out[...] = potential_changes(form, base, moves, positions, offset, np.ones((1, 1)), no_uniforms)


@Kernel
def _gaps(first: StageChannels, second: StageChannels) -> Sums:
    return {"squares": ((first - second) ** 2).sum(axis=0)}


class Precision:
    """Single precision has no elementary functions, and little range for a model in physical units.

    Nor has it the digits for a field that varies little about a large mean, or for terms that cancel. An
    iteration would converge all the same, to the solution of other equations. So the force is tried in both
    precisions on a sample of the points.
    """

    def __init__(self, system: System, largest_linear: np.ndarray) -> None:
        self._system, self._largest_linear, form = system, largest_linear.tolist(), system.form
        self._norms = system.operators.mobility_norms.tolist()
        self._degree = max(degree(part, form.variables) for part in (form.remainder, *form.definitions))
        numbers = [float(number) for number in form.remainder.atoms(sympy.Number) if number]
        self._possible = self._degree < math.inf and not form.coordinates and _in_range(numbers)
        self._places = np.random.default_rng(0).integers(system.space.points, size=SAMPLES)
        self._sample = HOST.rows((len(form.variables),), SAMPLES)
        self._moves, self._in_single, self._in_double = HOST.rows((3, 1, system.fields), SAMPLES)

    def suits(
        self,
        problem: Problem,
        motions: list[float],
        curvatures: list[float],
        rates: list[float],
        z: float,
        allowed: list[float],
    ) -> bool:
        """For a step of the stiffness ``z`` that moves each field by about its ``motions``."""
        if not self._has_range(
            problem.reading.sizes.max(), list(map(max, motions, allowed)), curvatures, rates
        ):
            return False
        share = SHARE_OF_TARGET / (1 + ON_INTERFACES * z)
        parts = zip(self._noises(problem.base.values, motions), curvatures, motions, allowed, strict=True)
        return all(max(noise / own, NOISE * motion) <= share * most for noise, own, motion, most in parts)

    def _has_range(
        self, size: float, motions: list[float], curvatures: list[float], rates: list[float]
    ) -> bool:
        if not self._possible or not self._degree * abs(math.log(size)) < 2 * math.log(RANGE):
            return False
        numbers, by_field = [max(motions)], (motions, curvatures, rates, self._norms, self._largest_linear)
        for motion, own, rate, norm, linear in zip(*by_field, strict=True):
            numbers += own, motion * own, rate * norm * (linear + own)
        return _in_range(numbers) and _in_range([*rates, *self._norms], WHOLE_RANGE)

    @functools.cached_property
    def _trial(self) -> tuple[Operation, np.ndarray]:
        """It sums the squares of each field's gap between the two precisions."""
        arrays, system = (self._moves, self._sample, HOST.rows((0,), SAMPLES)), self._system
        calls = [
            _force_changes.bind(out, *arrays, form=system.form, offset=system.constants.offset, single=single)
            for out, single in ((self._in_single, True), (self._in_double, False))
        ]
        gaps = _gaps.bind(self._in_single, self._in_double)
        return HOST.chain(call.run for call in (*calls, gaps)), gaps.results["squares"]

    def _noises(self, values: np.ndarray, motions: list[float]) -> list[float]:
        """The round-off of each field's force, in a step from these ``values``."""
        self._sample[...], self._moves[0].T[...] = self._system.device.take(values, self._places), motions
        run, squares = self._trial
        run()
        return [math.sqrt(square / SAMPLES) for square in squares.tolist()]
