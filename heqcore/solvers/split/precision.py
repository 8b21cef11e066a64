"""When single precision is enough for a whole solve."""

import functools
import math
from collections.abc import Iterable

import numpy as np
import sympy

from heqcore.discrete.arrays import Positions, StageChannels, Values
from heqcore.discrete.system import System
from heqcore.kernels import Call, Kernel, Number, rows
from heqcore.models.form import Form
from heqcore.models.point import StageUniforms
from heqcore.models.polynomials import degree
from heqcore.solvers.split.points import potential_changes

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


class Precision:
    """Single precision has no elementary functions, and little range for a model in physical units.

    Nor has it the digits for a field that varies little about a large mean, or for terms that cancel. An
    iteration would converge all the same, to the solution of other equations. So the force is tried in both
    precisions on a sample of the points.
    """

    def __init__(self, system: System, largest_linear: np.ndarray) -> None:
        self._system, self._largest_linear, form = system, largest_linear, system.form
        self._degree = max(degree(part, form.variables) for part in (form.remainder, *form.definitions))
        numbers = [float(number) for number in form.remainder.atoms(sympy.Number) if number]
        self._possible = self._degree < math.inf and not form.coordinates and _in_range(numbers)
        self._places = np.random.default_rng(0).integers(system.space.points, size=SAMPLES)
        self._sample = rows((len(form.variables),), SAMPLES)
        self._moves, self._in_single, self._in_double = rows((3, 1, system.fields), SAMPLES)

    def has_range(self, size: float, motion: float, curvatures: np.ndarray, rates: np.ndarray) -> bool:
        """For fields of this ``size``, which a step moves by that much."""
        if not self._possible or not self._degree * abs(math.log(size)) < 2 * math.log(RANGE):
            return False
        norms = self._system.operators.mobility_norms
        parts = curvatures, motion * curvatures, rates * norms * (self._largest_linear + curvatures)
        return _in_range([motion, *np.concatenate(parts).tolist()]) and _in_range(
            [*rates.tolist(), *norms.tolist()], WHOLE_RANGE
        )

    @functools.cached_property
    def _trials(self) -> list[Call]:
        arrays = self._moves, self._sample, rows((0,), SAMPLES)
        return [
            _force_changes.bind(
                out, *arrays, form=self._system.form, offset=self._system.offset, single=single
            )
            for out, single in ((self._in_single, True), (self._in_double, False))
        ]

    def has_digits(
        self, values: np.ndarray, motions: np.ndarray, curvatures: np.ndarray, z: float, allowed: list[float]
    ) -> bool:
        """Whether the round-off of each field stays well below the error that it is ``allowed``.

        The step starts from these ``values``, and has the stiffness ``z``.
        """
        self._sample[...], self._moves[...] = values[:, self._places], motions[:, None]
        for trial in self._trials:
            trial.run()
        gaps = (self._in_single - self._in_double)[0]
        noises = np.maximum(
            NOISE * motions, np.sqrt(np.einsum("fp,fp->f", gaps, gaps) / SAMPLES) / curvatures
        )
        return bool((noises * ((1 + ON_INTERFACES * z) / SHARE_OF_TARGET) <= allowed).all())
