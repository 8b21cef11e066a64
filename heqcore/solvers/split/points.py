"""The split iteration's work at each point."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from heqcore.discrete.arrays import (
    PerField,
    Positions,
    StageChannels,
    StageMatrix,
    Values,
)
from heqcore.kernels import (
    Evaluator,
    Kernel,
    Number,
    Record,
    Sums,
    larger,
)
from heqcore.models.form import Form
from heqcore.models.point import PerUniform, Point, StagePoints, StageUniforms
from heqcore.solvers.split.sliding import StageValues

# A residual is enlarged where the energy is softer than the split, as if by at most this share.
LIFT = 0.3


@dataclass(frozen=True, eq=False)
class Split(Record):
    """Each field's constants."""

    shifts: PerField
    """σ"""
    curvatures: PerField
    """σ plus the least of L."""
    frictions: PerField
    """What 1/(g a) comes to for the present motion. It stiffens every point, as a curvature does."""
    nudge: Number
    """A short distance, as the curvatures measure it."""


def _softness(
    at: Callable[[np.ndarray], Evaluator], fields: np.ndarray, slopes: np.ndarray, form: Form, split: Split
) -> tuple[np.ndarray, Any]:
    """The direction of the fields' motion, and the ``sliding.softness`` along it, which may be negative."""
    if len(fields) == 1:
        direction = split.curvatures**-0.5
        curvature = at(fields)(form.curvatures[0]) * (1 / split.curvatures[0])
    else:
        direction = slopes * (1e-200 + split.curvatures @ slopes**2) ** -0.5
        before, here, after = (
            at(fields + side * split.nudge * direction)(form.remainder) for side in (-1, 0, 1)
        )
        curvature = (before + after - 2 * here) * split.nudge**-2
    return direction, split.shifts @ direction**2 - curvature


def _excess(at: Evaluator, form: Form, split: Split, lift: float) -> list[Any]:
    """Each field's curvature less the split's, down to −``lift`` times that."""
    parts = zip(form.curvatures, split.shifts, split.curvatures, strict=True)
    return [larger(at(own) - shift, -lift * assumed) for own, shift, assumed in parts]


def _profile(*arguments: Any) -> np.ndarray:
    direction, softness = _softness(*arguments)
    return direction * larger(softness, 0.0)


@Kernel
def survey(
    profiles: StageChannels,
    slopes: StageChannels,
    base: Values,
    positions: Positions,
    *,
    form: Form,
    offset: Number,
    uniforms: PerUniform,
    a: StageMatrix,
    split: Split,
    pinned: tuple[int, ...],
) -> Sums:
    """Find the interfaces, and a guess at the sum of τ for the fields whose mean is ``pinned``.

    With several fields it also sums the curvature along their motion, as the split has it and as it is.
    """
    at, forces, assumed, actual = Point(form, positions, offset, uniforms).at, [], 0.0, 0.0
    for stage, fields in enumerate(base[: slopes.shape[1]] + a @ slopes):
        profiles[stage] = _profile(at, fields, slopes[stage], form, split)
        forces.append([at(fields)(form.forces[f]) - split.shifts[f] * fields[f] for f in pinned])
        if len(fields) > 1 and stage == len(a) // 2:
            squares, softness = slopes[stage] ** 2, _softness(at, fields, slopes[stage], form, split)[1]
            assumed = (split.curvatures + _excess(at(fields), form, split, 0.0)) @ squares
            actual = abs(1 - softness) * (split.curvatures @ squares)
    return {"forces": forces, "assumed": assumed, "actual": actual}


@Kernel
def scaled_residuals(
    moves: StageChannels,
    products: StageValues,
    slopes: StageChannels,
    forces: StageChannels,
    profiles: StageChannels,
    base: Values,
    positions: Positions,
    *,
    form: Form,
    offset: Number,
    uniforms: StageUniforms,
    a: StageMatrix,
    split: Split,
) -> Sums:
    """Add the ``moves`` to the slopes, and replace them by the residual of τ over each point's stiffness."""
    slopes[...] = slopes + moves
    stages = StagePoints(form, (base, slopes, None, None, positions), offset, a, uniforms)
    lags, assumed = [], split.curvatures + split.frictions
    # One stage's curvature serves all, to save divisions.
    shares = assumed / (assumed + _excess(stages.at[len(a) // 2], form, split, LIFT))
    for stage, at in enumerate(stages.at):
        potentials, symbols = stages.potentials(stage), [channel.symbol for channel in form.channels]
        fields = np.array([at(symbol) for symbol in symbols])
        residuals = [potentials[symbol] for symbol in symbols] - split.shifts * fields - forces[stage]
        moves[stage] = residuals * shares
        if len(fields) == 1:  # It costs so little that it can follow the iterates.
            profiles[stage] = _profile(stages.points[stage].at, fields, slopes[stage], form, split)
        products[stage] = profiles[stage] @ residuals
        lags.append(slopes[stage] @ residuals)
    return {"lags": lags}
