"""The split iteration's work at each point."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from heqcore.discrete.arrays import (
    PerField,
    PerStage,
    Positions,
    StageChannels,
    StageMatrix,
    Values,
)
from heqcore.kernels import (
    Changing,
    Evaluator,
    Kernel,
    Number,
    Record,
    Sums,
    larger,
    where_less,
)
from heqcore.models.form import Form
from heqcore.models.point import PerUniform, Point, StagePoints, StageUniforms
from heqcore.solvers.split.pointwise import newton_moves
from heqcore.solvers.split.sliding import StageValues


@dataclass(frozen=True, eq=False)
class Split(Record):
    """The constants of a solve."""

    shifts: PerField
    """σ"""
    curvatures: PerField
    """σ plus the least of L."""
    frictions: PerField
    """What 1/(g a) and the rest of L come to for a typical wave. It stiffens a point, as a curvature does."""
    rates: PerField
    """Δt times the mobility."""
    nudge: Number
    """A short distance, as the curvatures measure it."""
    quadrature: PerStage
    """The weights of the stages."""
    sweep: StageMatrix
    """The ``sweep_matrix``."""
    moved: Number
    """0 in the first iteration, when there are no moves yet, and then 1."""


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


def _excess(at: Evaluator, form: Form, split: Split) -> np.ndarray:
    """Each field's curvature less the split's."""
    return np.array([at(own) for own in form.curvatures]) - split.shifts


def _profile(*arguments: Any) -> np.ndarray:
    direction, softness = _softness(*arguments)
    return direction * larger(softness, 0.0)


def _forces(at: Evaluator, form: Form) -> np.ndarray:
    return np.array([at(force) for force in form.forces], object)


@Kernel
def survey(
    profiles: StageChannels | None,
    copies: StageChannels | None,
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
    at, start = Point(form, positions, offset, uniforms).at, base[: slopes.shape[1]]
    forces, assumed, actual = [], 0.0, 0.0
    if copies is not None:
        copies[...] = slopes
    for stage, change in enumerate(a @ slopes):
        fields = start + change
        if profiles is not None:
            profiles[stage] = _profile(at, fields, slopes[stage], form, split)
        forces.append(
            (_forces(at(fields), form) - _forces(at(start), form) - split.shifts * change)[[*pinned]]
        )
        if len(fields) > 1 and stage == len(a) // 2:
            squares, softness = slopes[stage] ** 2, _softness(at, fields, slopes[stage], form, split)[1]
            stiffer = [larger(excess, 0.0) for excess in _excess(at(fields), form, split)]
            assumed = (split.curvatures + stiffer) @ squares
            actual = abs(1 - softness) * (split.curvatures @ squares)
    return {"forces": forces, "assumed": assumed, "actual": actual}


def potential_changes(
    form: Form, base: Values, slopes: StageChannels, positions: Positions, *constants: Any
) -> np.ndarray:
    """By how much the pointwise part of μ at each stage differs from that at the ``base``."""
    if single := base[0].trace.single:
        slopes = np.array([[Changing(0.0, slope, slope) for slope in row] for row in slopes])
    stages = StagePoints(form, (base, slopes, None, None, positions), *constants)
    potentials = [
        [stages.potentials(i)[channel.symbol] for channel in form.channels] for i in range(len(slopes))
    ]
    if single:
        return np.array([[Changing.of(potential).change for potential in row] for row in potentials], object)
    return np.array(potentials, object) - _forces(stages.points[0].at(base[: slopes.shape[1]]), form)


@Kernel
def scaled_residuals(
    moves: StageChannels,
    products: StageValues | None,
    profiles: StageChannels | None,
    slopes: StageChannels,
    forces: StageChannels,
    base: Values,
    positions: Positions,
    *,
    form: Form,
    offset: Number,
    uniforms: StageUniforms,
    a: StageMatrix,
    split: Split,
    mixed: bool,
) -> Sums:
    """Add the ``moves`` to the slopes, and replace them by the next moves of τ.

    Those are made too, unless they are still to be ``mixed`` with earlier ones.
    """
    slopes[...] = slopes + [[where_less(0.0, split.moved, move, 0.0) for move in row] for row in moves]
    at, changes = Point(form, positions, offset, uniforms.values[0]).at, a @ slopes
    residuals = potential_changes(form, base, slopes, positions, offset, a, uniforms)
    residuals -= split.shifts * changes + forces
    stages = base[: slopes.shape[1]] + changes
    excesses = [_excess(at(stage), form, split) for stage in stages]
    moves[...] = newton_moves(residuals, excesses, split.curvatures, split.frictions, split.sweep)
    if not mixed:
        forces[...] = forces + moves
    if products is not None and profiles is not None:
        if slopes.shape[1] == 1:  # They cost so little that they can follow the iterates.
            profiles[...] = [_profile(at, *stage, form, split) for stage in zip(stages, slopes, strict=True)]
        products[...] = (profiles * residuals).sum(axis=1)
    return {
        "lag": split.quadrature @ (slopes * residuals).sum(axis=1),
        "squares": (slopes * slopes).sum(axis=0),
    }
