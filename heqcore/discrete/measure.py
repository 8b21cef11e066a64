"""The kernels that evaluate a model's pointwise form on the values of a state."""

import itertools
from typing import Annotated

import numpy as np
import sympy

from heqcore.discrete.arrays import (
    Channels,
    Eliminated,
    PerStage,
    Positions,
    Probes,
    StageChannels,
    StageMatrix,
    Values,
)
from heqcore.kernels import Axes, Kernel, Max, Min, Number, Sums, Total
from heqcore.models.form import Form
from heqcore.models.point import PerUniform, Point, StagePoints, StageUniforms


def _measure_values(point: Point, values: Values) -> Sums:
    form, at = point.form, point.at(values)
    channels = len(form.channels)
    consistent = point.consistent(values)
    definitions = consistent[channels:]
    remainder = at(form.remainder)
    spread = [at(part) for part in itertools.chain(*form.spreads.values())]
    return {
        "remainder": Total(remainder),
        "density": Total(at(form.density)),
        "scale": abs(remainder) + sum(abs(at(size)) for size in form.auxiliary_energies),
        "drift": Max([abs(q - g) for q, g in zip(values[channels:], definitions, strict=True)]),
        "auxiliary_size": Max([abs(scale) for scale in map(point.at(consistent), form.auxiliary_scales)]),
        "least_radicand": Min([] if form.radicand is None else [at(form.radicand)]),
        "least": Min(spread),
        "summed": spread,
        "largest": Max(spread),
    }


@Kernel
def measure_values(
    values: Values, positions: Positions, *, form: Form, offset: Number, uniforms: PerUniform
) -> Sums:
    return _measure_values(Point(form, positions, offset, uniforms), values)


@Kernel
def advance_values(
    out: Values,
    base: Values,
    slopes: StageChannels,
    frozen: Values | None,
    eliminated: Eliminated | None,
    positions: Positions,
    *,
    form: Form,
    offset: Number,
    uniforms: PerUniform,
    at_stages: StageUniforms,
    a: StageMatrix,
    b: PerStage,
    probes: Probes,
    reset: bool,
) -> Sums:
    """out = base + b K, measured, with the modified density at base + probes K for the energy identity.

    With ``reset``, the auxiliary fields are stored as they are defined, after they are measured.
    """
    point = Point(form, positions, offset, uniforms)
    stages = StagePoints(form, (base, slopes, frozen, eliminated, positions), offset, a, at_stages)
    all_slopes = stages.slopes
    new = base + b @ all_slopes
    if eliminated is not None:
        new[form.eliminated_rows] = eliminated[-1]  # As a first guess
    out[...] = point.consistent(new) if reset else new
    return {
        **_measure_values(point, new),
        **stages.scalar_sums(),
        **stages.power_sums(),
        "probes": Total([point.at(base + probe @ all_slopes)(form.density) for probe in probes]),
    }


@Kernel
def relax_values(
    out: Annotated[np.ndarray, Axes("auxiliary", "point")],
    values: Values,
    positions: Positions,
    *,
    form: Form,
    offset: Number,
    uniforms: PerUniform,
    share: Number,
) -> None:
    """Add ``share`` of the gap g(Φ) − q in ``values`` to the auxiliary fields in ``out``."""
    channels = len(form.channels)
    gap = np.array(Point(form, positions, offset, uniforms).consistent(values)) - values
    out[...] = out + share * gap[channels:]


@Kernel
def evaluate_values(
    out: Annotated[np.ndarray, Axes("expression", "point")],
    values: Channels,
    positions: Positions,
    *,
    form: Form,
    uniforms: PerUniform,
    expressions: tuple[sympy.Expr, ...],
) -> None:
    at = Point(form, positions, 0.0, uniforms).at(values)
    out[...] = [at(expression) for expression in expressions]
