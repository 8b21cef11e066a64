"""The passes that end a step: they form the new state and measure it at once."""

from typing import Any

import numpy as np

from heqcore.kernels import Kernel, Max, Min, Total
from heqcore.models.form import Form, Point


def _measure_values(point: Point, values: Any) -> dict[str, Any]:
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


def _measure_coefficients(coefficients: Any, linear: Any, weights: Any) -> dict[str, Any]:
    squares = weights[()] * coefficients * coefficients
    return {"quadratic": Total((linear * squares).sum()), "fluctuations": squares}


@Kernel
def measure_values(values: Any, positions: Any, *, form: Form, offset: Any) -> dict[str, Any]:
    return _measure_values(Point(form, positions, offset), values)


@Kernel
def measure_coefficients(coefficients: Any, linear: Any, weights: Any) -> dict[str, Any]:
    return _measure_coefficients(coefficients, linear, weights)


@Kernel
def advance_values(
    out: Any,
    base: Any,
    slopes: Any,
    frozen: Any,
    positions: Any,
    *,
    form: Form,
    offset: Any,
    a: Any,
    b: Any,
    probes: Any,
    reset: bool,
) -> dict[str, Any]:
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
def advance_coefficients(
    out: Any, base: Any, slopes: Any, linear: Any, resistance: Any, weights: Any, *, b: Any, probes: Any
) -> dict[str, Any]:
    """The same for the coefficients, with (K, −G⁻¹K) of each stage and field at unit mobility."""
    out[...] = base + b @ slopes
    return {
        **_measure_coefficients(out, linear, weights),
        "probes": Total([(weights[()] * linear * (base + probe @ slopes) ** 2).sum() for probe in probes]),
        "friction": weights[()] * resistance * slopes * slopes,
        "changes": weights[()] * (b @ slopes) ** 2,
    }


@Kernel
def relax_values(out: Any, values: Any, positions: Any, *, form: Form, offset: Any, share: Any) -> None:
    """Add ``share`` of the gap g(Φ) − q in ``values`` to the auxiliary fields in ``out``."""
    channels = len(form.channels)
    gap = np.array(Point(form, positions, offset).consistent(values)) - values
    out[...] = out + share * gap[channels:]


@Kernel
def evaluate_values(out: Any, values: Any, positions: Any, *, form: Form, expressions: Any) -> None:
    at = Point(form, positions, 0.0).at(values)
    out[...] = [at(expression) for expression in expressions]
