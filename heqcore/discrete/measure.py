"""The kernels that evaluate a model's pointwise form on the values of a state."""

from typing import Annotated

import numpy as np
import sympy

from heqcore.discrete.arrays import Channels, PerStage, Positions, Probes, StageChannels, StageMatrix, Values
from heqcore.kernels import Axes, Kernel, Max, Min, Number, Sums, Total
from heqcore.models.form import Form, Point


def _measure_values(point: Point, values: Values) -> Sums:
    form, at = point.form, point.at(values)
    channels = len(form.channels)
    definitions = point.consistent(values)[channels:]
    remainder = at(form.remainder)
    spread = [at(part) for part in (*form.curvatures, *form.frozen_curvatures, *form.mobilities)]
    return {
        "remainder": Total(remainder),
        "density": Total(at(form.density)),
        "scale": abs(remainder) + sum(q * q for q in values[channels:]),
        "drift": Max([abs(q - g) for q, g in zip(values[channels:], definitions, strict=True)]),
        "auxiliary_size": Max([abs(g) for g in definitions]),
        "least_radicand": Min([] if form.radicand is None else [at(form.radicand)]),
        "least": Min(spread),
        "summed": spread,
        "largest": Max(spread),
    }


@Kernel
def measure_values(values: Values, positions: Positions, *, form: Form, offset: Number) -> Sums:
    return _measure_values(Point(form, positions, offset), values)


@Kernel
def advance_values(
    out: Values,
    base: Values,
    slopes: StageChannels,
    frozen: Values | None,
    positions: Positions,
    *,
    form: Form,
    offset: Number,
    a: StageMatrix,
    b: PerStage,
    probes: Probes,
    reset: bool,
) -> Sums:
    """out = base + b K, measured, with the modified density at base + probes K for the energy identity.

    With ``reset``, the auxiliary fields are stored as they are defined, after they are measured.
    """
    point = Point(form, positions, offset)
    all_slopes = point.all_slopes(base, slopes, frozen, a)
    new = base + b @ all_slopes
    out[...] = point.consistent(new) if reset else new
    return {
        **_measure_values(point, new),
        **point.scalar_sums(base, slopes, frozen, a),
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
    share: Number,
) -> None:
    """Add ``share`` of the gap g(Φ) − q in ``values`` to the auxiliary fields in ``out``."""
    channels = len(form.channels)
    gap = np.array(Point(form, positions, offset).consistent(values)) - values
    out[...] = out + share * gap[channels:]


@Kernel
def evaluate_values(
    out: Annotated[np.ndarray, Axes("expression", "point")],
    values: Channels,
    positions: Positions,
    *,
    form: Form,
    expressions: tuple[sympy.Expr, ...],
) -> None:
    at = Point(form, positions, 0.0).at(values)
    out[...] = [at(expression) for expression in expressions]
